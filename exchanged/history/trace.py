"""Implements Trace, which finds a message's first publish and reports all that followed it."""

from exchanged import limits
from exchanged.engine.commands import Command, Steps
from exchanged.engine.driver import Driver
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused, quote
from exchanged.history import reach, search
from exchanged.history.entries import Sequences, add_message, entries_of, stored
from exchanged.history.lineage import Lineage
from exchanged.history.scan import Scan, parts, pause
from exchanged.log.tables import Tables
from exchanged.state import snapshot
from exchanged.state.vhost import State
from exchanged.v1.history_pb2 import LogEntry, TraceRequest, TraceResponse, Whereabouts
from exchanged.v1.snapshot_pb2 import Mark, Snapshot

_MOST_ENTRIES = 5000
_ENTRY_BYTES = 2 * limits.MIB
_WHEREABOUTS_BYTES = limits.MIB
# The most attempts to catch up, either with a message that keeps getting new entries, or with a
# start of history that retention keeps moving.
_ROUNDS = 3


async def trace(driver: Driver, request: TraceRequest) -> TraceResponse:
    """Traces a message. If retention drops records that are being read, the trace starts again."""
    for _ in range(_ROUNDS - 1):
        began_at = reach.base(driver).position
        try:
            return await _trace(driver, request)
        except Refused as refusal:
            if refusal.reason != Reason.HISTORY_DROPPED or reach.base(driver).position == began_at:
                raise
    return await _trace(driver, request)


async def _trace(driver: Driver, request: TraceRequest) -> TraceResponse:
    head = await reach.head(driver)
    subject, named = await _requested(driver, request, head)
    sequences = await _with_ancestors(driver, named, head.position)
    with driver.reading() as tables:
        oldest = tables.history().snapshots[0]
    lineage, response = Lineage(sequences), TraceResponse()
    if old := [each for each in sequences if each < oldest.mark.next_sequence]:
        response.MergeFrom(TraceResponse(incomplete_before=reach.since(oldest.mark)))
        await _locate_at_snapshot(driver, lineage, old, oldest)
        start = oldest.mark.position + 1
    else:
        start = await search.position_of_sequence(driver, min(sequences), head.position)
    await _fill_response(driver, lineage, Scan(start, lineage.expand, head.position), response)
    if not response.entries and not response.now and not response.truncated:
        raise reach.dropped(f"the history of {subject}", oldest.mark)
    return response


async def _requested(driver: Driver, request: TraceRequest, head: Mark) -> tuple[str, list[int]]:
    """Returns a description of the requested messages for use in errors, and their sequences."""
    end = head.next_sequence
    if request.HasField("sequence"):
        if not 0 < request.sequence < end:
            raise Refused(
                Reason.MESSAGE_NOT_FOUND,
                f"no message has had the sequence {request.sequence} in virtual host "
                f"{quote(driver.name)}; sequences count from 1, and the next is {end}",
            )
        return f"sequence {request.sequence}", [request.sequence]
    if not request.message_id:
        raise Refused(
            Reason.MALFORMED_REQUEST, "the request names no message; give a sequence or an id"
        )
    limits.check_name("the message id", request.message_id)
    subject = f"the id {quote(request.message_id)}"
    # Ask for one more than fits, so that the response is marked as truncated.
    if found := await search.sequences_with_id(driver, request.message_id, end, _MOST_ENTRIES + 1):
        return subject, found
    raise Refused(
        Reason.MESSAGE_NOT_FOUND,
        f"no retained message in virtual host {quote(driver.name)} has {subject}; "
        f"{reach.extent(reach.base(driver))}",
    )


async def _with_ancestors(driver: Driver, named: list[int], last: int) -> set[int]:
    """Adds the sequence under which each message was first published.

    If that is older than the retained history, it also adds the later sequences of the message,
    going back to the one that it had when history began.
    """
    found = set(named)
    for count, sequence in enumerate(named, 1):
        while True:
            with driver.reading() as tables:
                horizon = reach.base_of(tables).next_sequence
                delivery = stored(tables, sequence)
            origin = (delivery.origin or sequence) if delivery else None
            if origin:
                found.add(origin)
            if sequence < horizon or (origin and origin >= horizon):
                break
            source = await _source(driver, sequence, last)
            if not source or source in found:
                break
            found.add(sequence := source)
            await pause()
        if count % 32 == 0:
            await pause()
    return found


async def _source(driver: Driver, sequence: int, last: int) -> int:
    position = await search.position_of_sequence(driver, sequence, last)
    with driver.reading() as tables:
        reach.require_position(reach.base_of(tables), position)
        events = search.record(tables, position).events
    among = Sequences([sequence])
    entries = (entry for event in events for entry in entries_of(position, 0, event, among))
    return next((entry.source for entry in entries if entry.sequence == sequence), 0)


async def _locate_at_snapshot(
    driver: Driver, lineage: Lineage, old: list[int], oldest: Snapshot
) -> None:
    """Tells the lineage where the sequences in `old` were at the start of the retained history."""
    state = State(driver.name)
    async for part in parts(driver, oldest):
        declared = [event for event in part.topology if not event.HasField("bound")]
        del part.topology[:]
        part.topology.extend(declared)
        snapshot.restore(state, part)
    among = Sequences(old)
    for count, queue in enumerate(state.queues.values(), 1):
        for sequence in among.within(queue.between(min(old), max(old) + 1)):
            lineage.found_in_queue(sequence, queue.name, queue.state_of(sequence) == "unacked")
        if count % 100 == 0:
            await pause()

    # A snapshot does not list delayed messages, so only those that are still pending can be found.
    for sequence, exchange in await driver.submit(_FindDelayed(old)):
        lineage.found_delayed(sequence, exchange)


class _FindDelayed(Command[list[tuple[int, str]]]):
    sequences: list[int]

    def execute(self, vhost: VirtualHost) -> Steps[list[tuple[int, str]]]:
        found = []
        for exchange in [name for name, count in vhost.state.held.items() if count]:
            for sequence in self.sequences:
                if exchange in vhost.state.epochs and vhost.turn.delays.pending(exchange, sequence):
                    found.append((sequence, exchange))
                yield 50
        return found


class _Locate(Command[tuple[list[Whereabouts], int]]):
    """Returns where the lineage's messages are now, and the log's position at that moment."""

    lineage: Lineage

    def execute(self, vhost: VirtualHost) -> tuple[list[Whereabouts], int]:
        position = vhost.housekeeper.mark.position + bool(vhost.turn.events)
        return list(self.lineage.whereabouts(vhost.turn)), position


async def _fill_response(
    driver: Driver, lineage: Lineage, scan: Scan[LogEntry], response: TraceResponse
) -> None:
    room = _ENTRY_BYTES

    def take(tables: Tables, entry: LogEntry) -> None:
        nonlocal room
        add_message(tables, entry, body=False)
        room -= entry.ByteSize()
        if room < 0 or len(response.entries) == _MOST_ENTRIES:
            response.truncated = scan.finished = True
        else:
            response.entries.append(entry)

    await scan.run(driver, take)
    # The log has grown during the scan. Catch up, so that the entries agree with the locations.
    for _ in range(_ROUNDS):
        now, scan.last = await driver.submit(_Locate(lineage))
        reported = len(response.entries)
        scan.finished = response.truncated
        await scan.run(driver, take)
        if len(response.entries) == reported:
            break
    room = _WHEREABOUTS_BYTES
    for place in now:
        room -= place.ByteSize()
        if room < 0:
            response.truncated = True
            break
        response.now.append(place)
