"""Implements Replay and Redrive: selects messages, submits them in batches, and counts them."""

import time
from collections.abc import AsyncGenerator, Iterator

from exchanged import limits
from exchanged.engine.commands import Command, resending
from exchanged.engine.commands.inspection import GetQueue
from exchanged.engine.driver import Driver
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused
from exchanged.history import reach, search
from exchanged.history.entries import entries_of, may_have, stored
from exchanged.history.scan import Scan, pause
from exchanged.log.tables import Tables
from exchanged.routing import topic
from exchanged.v1 import history_pb2 as api
from exchanged.v1.event_pb2 import Record
from exchanged.v1.messaging_pb2 import (
    OUTCOME_DELAYED,
    OUTCOME_REFUSED,
    OUTCOME_ROUTED,
    OUTCOME_UNROUTED,
)

_BATCH = 1000
_PROGRESS_SECONDS = 0.1
_CHOSEN_FROM = ("published", "released", "dead_lettered")


class _ReplayFilter:
    def __init__(self, request: api.ReplayRequest) -> None:
        allowed = {OUTCOME_ROUTED, OUTCOME_UNROUTED}
        self._outcomes = set(request.outcomes) or allowed
        if not self._outcomes <= allowed:
            raise Refused(
                Reason.MALFORMED_REQUEST,
                "a replay chooses among routed and unrouted messages only: a delayed one counts as "
                "what it became when it was due, and the others were never stored",
            )
        limits.check_name("the exchange name", request.exchange)
        limits.check_name("the pattern", request.pattern)
        limits.check_name("the queue name", request.reached_queue)
        self._exchange = request.exchange if request.HasField("exchange") else None
        self._fits = topic.fits(request.pattern) if request.HasField("pattern") else None
        self._reached = request.reached_queue if request.HasField("reached_queue") else None
        # The original sequences of the messages selected so far, so that none is replayed twice. It
        # is a bitmap, stored as integers of 1,024 bits each.
        self._taken: dict[int, int] = {}

    def expand(self, position: int, record: Record) -> Iterator[api.LogEntry]:
        for event in record.events:
            kind = event.WhichOneof("kind")
            if kind in _CHOSEN_FROM and may_have(event, self._outcomes, self._reached):
                yield from entries_of(position, record.time, event)

    def choose(self, tables: Tables, entry: api.LogEntry) -> resending.Source | None:
        if entry.outcome not in self._outcomes:
            return None
        if self._reached is not None and self._reached not in entry.queues:
            return None
        if (delivery := stored(tables, entry.sequence)) is None:
            return None
        after_delay = entry.kind == api.ENTRY_KIND_RELEASED
        exchange = entry.exchange if after_delay else delivery.message.exchange
        if self._exchange is not None and self._exchange not in (
            exchange,
            delivery.message.exchange,
        ):
            return None
        if self._fits and not self._fits(delivery.message.routing_key):
            return None
        index, bit = divmod(delivery.origin or entry.sequence, 1024)
        bits = self._taken.get(index, 0)
        if bits >> bit & 1:
            return None
        self._taken[index] = bits | 1 << bit
        return resending.Source(entry.sequence, exchange, after_delay)


async def replay(
    driver: Driver, request: api.ReplayRequest
) -> AsyncGenerator[api.ReplayResponse, None]:
    choice = _ReplayFilter(request)
    since, until = reach.period(request)
    if request.to_queue:
        await driver.submit(GetQueue(request.to_queue))
    with driver.serving().housekeeper.retention.bookmark() as bookmark:
        # The replay's own output is logged after this position, so it is never read again.
        last = (await reach.head(driver)).position
        start = search.start_of_period(driver, since, until, last)
        if until is not None:
            last = search.position_of_time(driver, until, last) - 1
        scan = Scan(start, choice.expand, last)
        totals = api.ReplayResponse(total=max(0, last + 1 - start))
        while not scan.finished:
            bookmark.position = scan.position
            sources = await _gather(driver, scan, choice)
            while True:
                if sources:
                    del sources[: await _send(driver, request, sources, totals)]
                if not sources:
                    totals.done = scan.position - start
                yield api.ReplayResponse.FromString(totals.SerializeToString())
                if not sources:
                    break


async def _gather(
    driver: Driver, scan: Scan[api.LogEntry], choice: _ReplayFilter
) -> list[resending.Source]:
    """Returns a full batch of messages, or fewer if the scan ends or a progress report is due."""
    sources: list[resending.Source] = []
    deadline = time.monotonic() + _PROGRESS_SECONDS
    while True:
        with driver.reading() as tables:
            for entry in scan.step(tables):
                if source := choice.choose(tables, entry):
                    sources.append(source)
                    if len(sources) == _BATCH:
                        return sources
        if scan.finished or time.monotonic() > deadline:
            return sources
        await pause()


async def _send(
    driver: Driver,
    request: api.ReplayRequest,
    sources: list[resending.Source],
    totals: api.ReplayResponse,
) -> int:
    """Replays as many of the sources as fit into one turn, and returns their number."""
    command = resending.ReplayMessages(list(sources), request.to_queue, request.dry_run)
    try:
        routed = await driver.submit(command)
    except Refused as refusal:
        if refusal.reason != Reason.HISTORY_DROPPED:
            raise
        what = f"messages from sequence {sources[0].sequence} on before the replay came to them"
        raise reach.dropped(what, reach.base(driver)) from None
    outcomes = routed.outcomes
    totals.chosen += len(outcomes)
    totals.routed += outcomes.count(OUTCOME_ROUTED)
    totals.unrouted += outcomes.count(OUTCOME_UNROUTED)
    totals.delayed += outcomes.count(OUTCOME_DELAYED)
    totals.refused += outcomes.count(OUTCOME_REFUSED)
    if routed.refusals and not totals.refusal:
        totals.refusal = routed.refusals[min(routed.refusals)].detail
    return len(outcomes)


class _ReadQueueExtent(Command[tuple[int, int]]):
    """Returns the number of ready messages in a queue, and the virtual host's next sequence."""

    queue: str

    def execute(self, vhost: VirtualHost) -> tuple[int, int]:
        return vhost.state.queue(self.queue).ready_count, vhost.state.next_sequence


async def redrive(
    driver: Driver, request: api.RedriveRequest, barred: resending.Barred
) -> AsyncGenerator[api.RedriveResponse, None]:
    # A message that is dead-lettered again gets a sequence from `end` on, so it is not moved twice.
    total, end = await driver.submit(_ReadQueueExtent(request.queue))
    moved, skipped, refusal = 0, 0, ""
    limit = request.limit or end
    start: int | None = 0
    while start is not None and moved < limit:
        most = min(_BATCH, limit - moved)
        command = resending.Redrive(request.queue, start, end, most, request.dry_run, barred)
        done = await driver.submit(command)
        moved, skipped, start = moved + done.moved, skipped + done.skipped, done.next_start
        refusal = refusal or done.refusal
        yield api.RedriveResponse(moved=moved, skipped=skipped, refusal=refusal, total=total)
