"""Implements ReadLog, which streams the entries that match a request's filters."""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterator
from contextlib import suppress

from exchanged import limits
from exchanged.engine.driver import Driver
from exchanged.errors import Reason, Refused
from exchanged.history import reach, search
from exchanged.history.entries import ROUTING_KINDS, add_message, entries_of, may_have, shared_part
from exchanged.history.scan import Scan, pause
from exchanged.log.tables import Tables
from exchanged.v1.event_pb2 import Event, Record
from exchanged.v1.history_pb2 import EntryKind, LogEntry, ReadLogRequest, ReadLogResponse
from exchanged.v1.messaging_pb2 import Outcome

_RESPONSE_BYTES = limits.MIB
# While no entry matches, the client is sent the current position at this interval.
_PROGRESS_SECONDS = 1.0


class _Filter:
    def __init__(self, request: ReadLogRequest, since: int | None) -> None:
        self._kinds = set(request.kinds)
        self._outcomes = set(request.outcomes)
        self._exchange = request.exchange if request.HasField("exchange") else None
        self._queue = request.queue if request.HasField("queue") else None
        self._bodies = request.bodies
        self._since = since
        limits.check_name("the exchange name", request.exchange)
        limits.check_name("the queue name", request.queue)
        for what, given, known in (
            ("kind", self._kinds, EntryKind.values()),
            ("outcome", self._outcomes, Outcome.values()),
        ):
            for number in sorted({*given} - {*known[1:]}):
                detail = f"there is no {what} with the number {number}; leave it out"
                raise Refused(Reason.MALFORMED_REQUEST, detail)

    def expand(self, position: int, record: Record) -> Iterator[LogEntry]:
        # A request that follows the log may have a start time in the future.
        if self._since is not None and record.time < self._since:
            return
        self._since = None
        for event in record.events:
            if self._may_match(event):
                yield from entries_of(position, record.time, event)

    def _may_match(self, event: Event) -> bool:
        """Returns False if no entry of the event can match, which saves building the entries."""
        if (kind := event.WhichOneof("kind")) in ROUTING_KINDS:
            wanted = not self._kinds or ROUTING_KINDS[kind] in self._kinds
            return wanted and may_have(event, self._outcomes, self._queue)
        if kind == "reheld":
            return True
        shared = shared_part(event)
        return self._matches_without_message(shared) and self._has_exchange(shared)

    def complete(self, tables: Tables, entry: LogEntry) -> bool:
        """Adds the stored message to the entry, and returns whether the entry matches."""
        if not self._matches_without_message(entry):
            return False
        add_message(tables, entry, self._bodies)
        return self._has_exchange(entry)

    def _matches_without_message(self, entry: LogEntry) -> bool:
        if self._kinds and entry.kind not in self._kinds:
            return False
        if self._outcomes and entry.outcome not in self._outcomes:
            return False
        queue = self._queue
        return queue is None or (
            queue != "" and (queue in (entry.queue, entry.binding.queue) or queue in entry.queues)
        )

    def _has_exchange(self, entry: LogEntry) -> bool:
        if (name := self._exchange) is None:
            return True
        if entry.HasField("binding"):
            return name != "" and name in (entry.binding.source, entry.binding.exchange)
        return (entry.HasField("exchange") and entry.exchange == name) or name in entry.holders


async def read_log(
    driver: Driver, request: ReadLogRequest
) -> AsyncGenerator[ReadLogResponse, None]:
    since, until = reach.period(request)
    wanted = _Filter(request, since)
    last = (await reach.head(driver)).position
    if request.HasField("position"):
        start = max(1, request.position)
    elif request.end:
        start = last + 1
    else:
        start = search.start_of_period(driver, since, until, last)
    scan = Scan(start, wanted.expand, None if request.follow else last, until)
    reported, reported_at = 0, 0.0
    while True:
        entries = _step(driver, scan, wanted)
        stale = reported != scan.position and time.monotonic() > reported_at + _PROGRESS_SECONDS
        if entries or not reported or stale or (scan.finished and reported != scan.position):
            for response in _responses(entries, scan.position):
                yield response
            reported, reported_at = scan.position, time.monotonic()
        elif scan.caught_up:
            # Nothing has been awaited since the step, so no commit can have been missed.
            if until is not None and time.time_ns() >= until:
                scan.last = (await reach.head(driver)).position
            else:
                await _next_commit(driver, until)
        if scan.finished:
            return
        await pause()


def _step(driver: Driver, scan: Scan[LogEntry], wanted: _Filter) -> list[LogEntry]:
    entries, size = [], 0
    with driver.reading() as tables:
        for entry in scan.step(tables):
            if wanted.complete(tables, entry):
                entries.append(entry)
                size += entry.ByteSize()
                if size >= _RESPONSE_BYTES:
                    break
    return entries


def _responses(entries: list[LogEntry], next_position: int) -> Iterator[ReadLogResponse]:
    """Yields one response, or two if the last entry is large. No other entry can be large."""
    if len(entries) > 1 and entries[-1].ByteSize() > _RESPONSE_BYTES:
        yield ReadLogResponse(entries=entries[:-1], next_position=entries[-1].position)
        entries = entries[-1:]
    yield ReadLogResponse(entries=entries, next_position=next_position)


async def _next_commit(driver: Driver, until: int | None) -> None:
    """Waits for a commit. With `until`, it also wakes to check the wall clock, which can jump."""
    seconds = None if until is None else min((until - time.time_ns()) / 1e9, _PROGRESS_SECONDS)
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await driver.next_commit()
