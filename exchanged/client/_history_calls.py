"""The methods of `AsyncClient` that read the log, and send past messages again."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable
from datetime import datetime
from typing import TypedDict, TypeVar, Unpack

from exchanged.client._connection import Connection
from exchanged.client._history import (
    KINDS,
    EntryKind,
    History,
    LogEntry,
    RedriveReport,
    ReplayReport,
    Trace,
    read_history,
    read_trace,
)
from exchanged.client._log_reader import LogReader
from exchanged.client._pages import flatten
from exchanged.client._queued import require_limit
from exchanged.client._receipts import OUTCOMES, Outcome
from exchanged.client._times import encode_time
from exchanged.v1 import history_pb2 as pb

_Number = TypeVar("_Number")
_Member = TypeVar("_Member")


class LogQuery(TypedDict, total=False):
    """The keyword arguments of `read_log`."""

    position: int | None
    since: datetime | None
    until: datetime | None
    follow: bool
    kinds: Iterable[EntryKind]
    exchange: str | None
    queue: str | None
    outcomes: Iterable[Outcome]
    bodies: bool


class HistoryCalls:
    _connection: Connection

    async def history(self) -> History:
        """How far back the log reaches, and where it ends."""
        request = pb.GetHistoryRequest(vhost=self._connection.vhost)
        return read_history(
            await self._connection.call(self._connection.history.GetHistory, request)
        )

    def read_log(self, **query: Unpack[LogQuery]) -> AsyncIterator[LogEntry]:
        """Reads the log's entries in order, from `position`, from `since`, or from the oldest.

        It ends before `until`, or at the end of the log unless `follow` is set. The filters are
        `kinds`, `exchange`, `queue` and `outcomes`. Message bodies are empty unless `bodies` is
        set.
        """
        return flatten(self._log_pages(**query))

    def _log_pages(
        self,
        *,
        position: int | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        follow: bool = False,
        kinds: Iterable[EntryKind] = (),
        exchange: str | None = None,
        queue: str | None = None,
        outcomes: Iterable[Outcome] = (),
        bodies: bool = False,
    ) -> AsyncGenerator[list[LogEntry]]:
        if position is not None and since is not None:
            raise TypeError("give position= or since=, not both")
        request = pb.ReadLogRequest(
            vhost=self._connection.vhost,
            since_time=encode_time("since", since),
            until_time=encode_time("until", until),
            follow=follow,
            kinds=_numbers(KINDS, map(EntryKind, kinds)),
            exchange=exchange,
            queue=queue,
            outcomes=_numbers(OUTCOMES, map(Outcome, outcomes)),
            bodies=bodies,
        )
        if position is not None:
            request.position = position
        return LogReader(self._connection, request).pages()

    async def trace(self, sequence: int | None = None, *, message_id: str | None = None) -> Trace:
        """Traces the message that has had this sequence, or all messages with this id."""
        if (sequence is None) == (message_id is None):
            raise TypeError("give one of sequence and message_id=")
        request = pb.TraceRequest(vhost=self._connection.vhost)
        if sequence is not None:
            request.sequence = sequence
        if message_id is not None:
            request.message_id = message_id
        return read_trace(await self._connection.call(self._connection.history.Trace, request))

    async def replay(
        self,
        *,
        since: datetime | None = None,
        until: datetime | None = None,
        exchange: str | None = None,
        pattern: str | None = None,
        outcomes: Iterable[Outcome] = (),
        reached_queue: str | None = None,
        to_queue: str | None = None,
        dry_run: bool = False,
        progress: Callable[[int, int], object] | None = None,
    ) -> ReplayReport:
        """Sends the past messages that match every filter again.

        They go into `to_queue`, or else through the current bindings. `progress` is called with the
        number of log records read so far, and the total.
        """
        if to_queue == "":
            raise ValueError("the queue to replay into has an empty name")
        request = pb.ReplayRequest(
            vhost=self._connection.vhost,
            since_time=encode_time("since", since),
            until_time=encode_time("until", until),
            exchange=exchange,
            pattern=pattern,
            outcomes=_numbers(OUTCOMES, map(Outcome, outcomes)),
            reached_queue=reached_queue,
            to_queue=to_queue or "",
            dry_run=dry_run,
        )
        totals = pb.ReplayResponse()
        async with self._connection.stream_once(self._connection.history.Replay, request) as stream:
            while response := await stream.receive():
                totals = response
                if progress:
                    progress(totals.done, totals.total)
        return ReplayReport(
            chosen=totals.chosen,
            routed=totals.routed,
            unrouted=totals.unrouted,
            delayed=totals.delayed,
            refused=totals.refused,
            refusal=totals.refusal or None,
        )

    async def redrive(
        self,
        queue: str,
        *,
        limit: int | None = None,
        dry_run: bool = False,
        progress: Callable[[int, int], object] | None = None,
    ) -> RedriveReport:
        """Moves the dead letters in a queue back to the queues that last dead-lettered them.

        `progress` is called with the number of messages examined so far, and the number that were
        ready at the start.
        """
        if limit is not None:
            require_limit(limit)
        request = pb.RedriveRequest(
            vhost=self._connection.vhost, queue=queue, limit=limit or 0, dry_run=dry_run
        )
        totals = pb.RedriveResponse()
        method = self._connection.history.Redrive
        async with self._connection.stream_once(method, request) as stream:
            while response := await stream.receive():
                totals = response
                if progress:
                    progress(totals.moved + totals.skipped, totals.total)
        return RedriveReport(
            moved=totals.moved, skipped=totals.skipped, refusal=totals.refusal or None
        )


def _numbers(table: dict[_Number, _Member], members: Iterable[_Member]) -> list[_Number]:
    wanted = set(members)
    return [number for number, member in table.items() if member in wanted]
