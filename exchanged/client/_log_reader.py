"""Reads the log over a ReadLog stream, and resumes at the next entry if the stream breaks."""

import asyncio
from collections.abc import AsyncGenerator
from datetime import datetime

from exchanged.client._connection import Connection, Responses, log
from exchanged.client._errors import Unavailable
from exchanged.client._history import LogEntry, read_entry
from exchanged.client._times import read_time
from exchanged.client._waiting import backoff
from exchanged.v1.history_pb2 import ReadLogRequest, ReadLogResponse


class LogReader:
    """A stream can start only at a record, but may break in the middle of one. So the reader tracks
    the request's position and how many entries it has yielded from that position on.
    """

    def __init__(self, connection: Connection, request: ReadLogRequest) -> None:
        self._connection = connection
        self._request = request
        self._given = 0
        # Resuming replaces the request's start time with a position. The time may be in the future,
        # so keep it and filter by it here.
        self._since: datetime | None = (
            read_time(request.since_time) if request.HasField("since_time") else None
        )

    async def pages(self) -> AsyncGenerator[list[LogEntry]]:
        while True:
            stream, response = await self._connection.retry(self._open)
            received = 0
            try:
                while response is not None:
                    entries = response.entries[max(self._given - received, 0) :]
                    if response.next_position > self._request.position:
                        received = self._move_on(response)
                    else:
                        received += len(response.entries)
                        self._given = max(self._given, received)
                    if page := [entry for entry in map(read_entry, entries) if self._wants(entry)]:
                        yield page
                    response = await stream.receive()
                return
            except Unavailable as error:
                log.info("reading the log of %s broke off: %s", self._connection.address, error)
            finally:
                stream.cancel()
            await asyncio.sleep(next(backoff()))

    def _move_on(self, response: ReadLogResponse) -> int:
        self._request.position = response.next_position
        self._given = sum(entry.position >= response.next_position for entry in response.entries)
        return self._given

    def _wants(self, entry: LogEntry) -> bool:
        return self._since is None or entry.time >= self._since

    async def _open(self) -> tuple[Responses[ReadLogResponse], ReadLogResponse | None]:
        stream = Responses(self._connection, self._connection.history.ReadLog(self._request))
        try:
            return stream, await stream.receive()
        except BaseException:
            stream.cancel()
            raise
