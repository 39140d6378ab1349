"""Expands events, which each cover many messages, into log entries, which each cover one."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Collection, Iterable, Iterator

from exchanged.history.reach import timestamp
from exchanged.log.tables import Tables
from exchanged.state import runs
from exchanged.state.dead_letters import CAUSES
from exchanged.state.delayed_batches import span
from exchanged.state.events import moved_by, queues_of, routing_of
from exchanged.state.runs import Runs
from exchanged.v1 import event_pb2, messaging_pb2
from exchanged.v1 import history_pb2 as api
from exchanged.v1.event_pb2 import Event, Hold, Pass, Portion, Reheld
from exchanged.v1.history_pb2 import LogEntry
from exchanged.v1.messaging_pb2 import ConsumeResponse, Delivery

ROUTING_KINDS = {
    "published": api.ENTRY_KIND_PUBLISHED,
    "released": api.ENTRY_KIND_RELEASED,
    "dead_lettered": api.ENTRY_KIND_DEAD_LETTERED,
    "replayed": api.ENTRY_KIND_REPLAYED,
    "redriven": api.ENTRY_KIND_REDRIVEN,
}
_SETTLED = {
    event_pb2.SETTLEMENT_ACKED: api.ENTRY_KIND_ACKED,
    event_pb2.SETTLEMENT_REJECTED: api.ENTRY_KIND_REJECTED,
}


class Sequences:
    """A small set of sequences that can quickly be intersected with long runs."""

    def __init__(self, sequences: Iterable[int]) -> None:
        self.members = set(sequences)
        self._ordered = sorted(self.members)

    def add(self, sequence: int) -> None:
        if sequence not in self.members:
            self.members.add(sequence)
            insort(self._ordered, sequence)

    def within(self, edges: Runs) -> list[int]:
        if not edges:
            return []
        low, high = bisect_left(self._ordered, edges[0]), bisect_left(self._ordered, edges[-1])
        return [each for each in self._ordered[low:high] if bisect_right(edges, each) % 2]


def shared_part(event: Event) -> LogEntry:
    """Returns the fields that all the entries of the event have in common."""
    match kind := event.WhichOneof("kind"):
        case "dead_lettered":
            dead = event.dead_lettered
            return LogEntry(
                kind=ROUTING_KINDS[kind], queue=dead.messages.queue, cause=CAUSES[dead.why]
            )
        case "redriven":
            return LogEntry(kind=ROUTING_KINDS[kind], queue=event.redriven.messages.queue)
        case "published" | "released" | "replayed":
            return LogEntry(kind=ROUTING_KINDS[kind])
        case "delivered":
            entry = LogEntry(kind=api.ENTRY_KIND_DELIVERED, queue=event.delivered.messages.queue)
            return _due(entry, event.delivered.until)
        case "settled":
            settled = event.settled
            how = _SETTLED.get(settled.how, api.ENTRY_KIND_RETURNED)
            entry = LogEntry(kind=how, queue=settled.messages.queue)
            if how == api.ENTRY_KIND_RETURNED:
                entry.cause = event_pb2.Settlement.Name(settled.how).split("_", 1)[1].lower()
            return _due(entry, settled.until)
        case "woken":
            return LogEntry(kind=api.ENTRY_KIND_WOKEN, queue=event.woken.queue)
        case "dropped":
            queue, why = event.dropped.messages.queue, event.dropped.why
            return LogEntry(kind=api.ENTRY_KIND_DROPPED, queue=queue, cause=CAUSES[why])
        case "exchange_declared":
            exchange = event.exchange_declared
            declared = api.ENTRY_KIND_EXCHANGE_DECLARED
            return LogEntry(kind=declared, exchange=exchange.name, declared_exchange=exchange)
        case "exchange_deleted":
            return LogEntry(kind=api.ENTRY_KIND_EXCHANGE_DELETED, exchange=event.exchange_deleted)
        case "queue_declared":
            made = event.queue_declared
            return LogEntry(
                kind=api.ENTRY_KIND_QUEUE_DECLARED, queue=made.name, declared_queue=made
            )
        case "queue_deleted":
            return LogEntry(kind=api.ENTRY_KIND_QUEUE_DELETED, queue=event.queue_deleted)
        case "queue_purged":
            return LogEntry(kind=api.ENTRY_KIND_QUEUE_PURGED, queue=event.queue_purged)
        case "bound":
            return LogEntry(kind=api.ENTRY_KIND_BOUND, binding=event.bound)
        case "unbound":
            return LogEntry(kind=api.ENTRY_KIND_UNBOUND, binding=event.unbound)
        case "delays_cleared":
            return LogEntry(kind=api.ENTRY_KIND_CANCELLED, exchange=event.delays_cleared)
    # The entries of a `Reheld` event share nothing, since each is either a cancel or a reschedule.
    return LogEntry()


def entries_of(
    position: int, time: int, event: Event, among: Sequences | None = None
) -> Iterator[LogEntry]:
    """Yields the event's entries, without their messages.

    With `among`, it skips the entries for other sequences, except where a message in `among` was
    routed again under that sequence.
    """
    shared = None
    for entry in _own_parts(event, among):
        if shared is None:
            shared = shared_part(event)
            shared.MergeFrom(LogEntry(position=position, time=timestamp(time)))
        entry.MergeFrom(shared)
        yield entry


def may_have(event: Event, outcomes: Collection[int], queue: str | None) -> bool:
    """Returns False if the event, which must be one that routes messages, cannot match a filter.

    That is so if none of its messages has one of the outcomes, or if none of them enters or leaves
    the queue. It saves a search for rare messages from building an entry for every other message.
    """
    routed, left = routing_of(event), moved_by(event)
    assert routed is not None
    absent: dict[int, bool] = {
        messaging_pb2.OUTCOME_ROUTED: not routed.queued,
        messaging_pb2.OUTCOME_DELAYED: not routed.held,
        messaging_pb2.OUTCOME_UNROUTED: not routed.unrouted.steps,
        messaging_pb2.OUTCOME_DUPLICATE: not routed.duplicates,
    }
    if outcomes and all(map(absent.get, outcomes)):
        return False
    return queue is None or any(
        each and queue in queues_of(each) for each in (left, *routed.queued)
    )


def stored(tables: Tables, sequence: int) -> Delivery | None:
    if not tables.messages.has(sequence):
        return None
    return ConsumeResponse.FromString(tables.messages.entry(sequence)).deliveries[0]


def add_message(tables: Tables, entry: LogEntry, body: bool) -> None:
    """Adds the stored message to an entry that records its routing.

    It also fills in the entry's exchange, which the log omits if the message itself names it.
    """
    if entry.outcome and (delivery := stored(tables, entry.sequence)):
        if not body:
            delivery.message.ClearField("body")
        entry.message.CopyFrom(delivery.message)
        entry.message.SetInParent()
        if not entry.HasField("exchange") and entry.kind != api.ENTRY_KIND_REDRIVEN:
            entry.exchange = entry.message.exchange


def _own_parts(event: Event, among: Sequences | None) -> Iterable[LogEntry]:
    if (routed := routing_of(event)) is not None:
        return _routing_entries(event, routed, among)
    if (queue_slice := moved_by(event)) is not None:
        return (LogEntry(sequence=each) for each in _each(_edges(queue_slice), among))
    if event.HasField("flagged"):
        return ()
    return _reschedule_entries(event.reheld, among) if event.HasField("reheld") else [LogEntry()]


def _routing_entries(event: Event, routed: Pass, among: Sequences | None) -> Iterator[LogEntry]:
    first = routed.first_sequence
    sources = dict(enumerate(_sources(event), first)) | dict(routed.duplicates)
    chosen = _each([first, first + routed.count], among)
    if among is not None:
        if sources:
            successors = (each for each, source in sources.items() if source in among.members)
            chosen = sorted({*chosen, *successors})
        if not chosen:
            return
    starts = [batch.exchange for batch in event.released.holds for _ in runs.each(span(batch))]
    unrouted = runs.from_proto(routed.unrouted)
    batches: dict[int, list[Hold]] = {}
    for batch in routed.held:
        for sequence in runs.each(span(batch)):
            batches.setdefault(sequence, []).append(batch)
    cycles = [(queue_slice.queue, _edges(queue_slice)) for queue_slice in routed.cycles]
    for sequence, queues in _queues_reached(routed, chosen):
        entry = LogEntry(sequence=sequence, source=sources.get(sequence, 0), queues=queues)
        if cycles:
            entry.cycle_queues.extend(q for q, edges in cycles if bisect_right(edges, sequence) % 2)
        if starts:
            entry.exchange = starts[sequence - first]
        for batch in batches.get(sequence, ()):
            _due(entry, batch.due).holders.append(batch.exchange)
        if queues:
            entry.outcome = messaging_pb2.OUTCOME_ROUTED
        elif sequence in batches:
            entry.outcome = messaging_pb2.OUTCOME_DELAYED
        elif bisect_right(unrouted, sequence) % 2:
            entry.outcome = messaging_pb2.OUTCOME_UNROUTED
        elif sequence in routed.duplicates:
            entry.outcome = messaging_pb2.OUTCOME_DUPLICATE
        else:
            entry.outcome = messaging_pb2.OUTCOME_REFUSED
        yield entry


def _sources(event: Event) -> Iterable[int]:
    """Returns the previous sequence of each message that the event routes again, in order."""
    match kind := event.WhichOneof("kind"):
        case "released":
            return (each for batch in event.released.holds for each in runs.each(span(batch)))
        case "dead_lettered" | "redriven":
            return runs.each(_edges(getattr(event, kind).messages))
        case "replayed":
            return event.replayed.sources
    return ()


def _queues_reached(routed: Pass, ascending: Iterable[int]) -> Iterator[tuple[int, list[str]]]:
    """Yields each sequence with the queues that it was routed to.

    It makes a single sweep over the edges of all runs, since a batch may be spread over as many
    queues as it has messages.
    """
    names = list(map(queues_of, routed.queued))
    edges = [(edge, index) for index, each in enumerate(routed.queued) for edge in _edges(each)]
    edges.sort(reverse=True)
    reached: set[int] = set()
    for sequence in ascending:
        while edges and edges[-1][0] <= sequence:
            reached ^= {edges.pop()[1]}
        yield sequence, sorted(name for index in reached for name in names[index])


def _reschedule_entries(reheld: Reheld, among: Sequences | None) -> Iterator[LogEntry]:
    chosen = runs.from_proto(reheld.chosen)
    dues = {
        (batch.exchange, each): batch.due for batch in reheld.new for each in runs.each(span(batch))
    }
    for batch in reheld.old:
        for sequence in _each(runs.common(span(batch), chosen), among):
            due = dues.get((batch.exchange, sequence))
            kind = api.ENTRY_KIND_CANCELLED if due is None else api.ENTRY_KIND_RESCHEDULED
            yield _due(LogEntry(kind=kind, sequence=sequence, exchange=batch.exchange), due)


def _each(edges: Runs, among: Sequences | None) -> Iterable[int]:
    return runs.each(edges) if among is None else among.within(edges)


def _edges(queue_slice: Portion) -> Runs:
    return runs.from_proto(queue_slice.sequences)


def _due(entry: LogEntry, time: int | None) -> LogEntry:
    if time:
        entry.due_time.CopyFrom(timestamp(time))
    return entry
