"""Converts a virtual host's state to the parts of a snapshot, and back."""

from collections.abc import Iterator
from itertools import chain

from exchanged.errors import quote
from exchanged.routing.values import canonical_table
from exchanged.state.topology import flags
from exchanged.state.vhost import BUILT_IN, State
from exchanged.v1.event_pb2 import Event
from exchanged.v1.snapshot_pb2 import Mark, QueueImage, SnapshotPart

# The fixed cost of encoding an item, expressed as the number of bytes that take as long to encode.
_ITEM_WORK = 1024


def capture(state: State, mark: Mark, part_work: int) -> Iterator[SnapshotPart]:
    """Returns a snapshot of the state as it is now. The state may change while the parts are read.

    The call itself only copies references. A queue that is not yet saved is copied just before it
    first changes.
    """
    declarations = [e.declaration for e in state.exchanges.values() if e.name not in BUILT_IN]
    bindings = [list(exchange.bindings) for exchange in state.exchanges.values()]
    queues = list(state.queues.values())
    unsaved = state.unsaved = dict(state.queues)
    end = SnapshotPart(end=mark, held=state.held, epochs=state.epochs, last_lease=state.last_lease)
    # None marks the end of a queue. An empty queue has no image, but takes time to look at.
    items: Iterator[Event | QueueImage | None] = chain(
        (Event(exchange_declared=declaration) for declaration in declarations),
        (Event(queue_declared=q.declaration, queue_settings=q.settings.to_proto()) for q in queues),
        (image for queue in queues for image in chain(unsaved.pop(queue.name).save(), [None])),
        (Event(bound=binding.to_proto()) for binding in chain.from_iterable(bindings)),
    )
    return _parts(items, end, part_work)


def _parts(
    items: Iterator[Event | QueueImage | None], end: SnapshotPart, part_work: int
) -> Iterator[SnapshotPart]:
    part, work = SnapshotPart(), 0
    for item in items:
        if isinstance(item, Event):
            part.topology.append(item)
        elif item:
            part.queues.append(item)
            work += 3 * _ITEM_WORK
        work += _ITEM_WORK + (item.ByteSize() if item else 0)
        if work >= part_work:
            yield part
            part, work = SnapshotPart(), 0
    part.MergeFrom(end)
    yield part


def restore(state: State, part: SnapshotPart) -> None:
    for event in part.topology:
        state.apply(event)
    for image in part.queues:
        state.queues[image.name].restore(image)
    if part.HasField("end"):
        state.next_sequence = part.end.next_sequence
        state.held.update(part.held)
        state.epochs.update(part.epochs)
        state.last_lease = part.last_lease


def differences(a: State, b: State) -> list[str]:
    """Names what differs between two states."""
    found = ["the next sequence"] * (a.next_sequence != b.next_sequence)
    found += ["the last lease"] * (a.last_lease != b.last_lease)
    for name in sorted(a.exchanges.keys() | b.exchanges.keys()):
        if _exchange_facts(a, name) != _exchange_facts(b, name):
            found.append(f"exchange {quote(name)}")
    for name in sorted(a.queues.keys() | b.queues.keys()):
        if _queue_facts(a, name) != _queue_facts(b, name):
            found.append(f"queue {quote(name)}")
    return found


def _exchange_facts(state: State, name: str) -> object:
    if (exchange := state.exchanges.get(name)) is None:
        return None
    arguments = canonical_table(exchange.declaration.arguments)
    held = state.held.get(name), state.epochs.get(name)
    kind = exchange.declaration.type, flags(exchange.declaration)
    return kind, arguments, list(exchange.bindings), held


def _queue_facts(state: State, name: str) -> object:
    if (queue := state.queues.get(name)) is None:
        return None
    everything = [0, state.next_sequence]
    return (
        (canonical_table(queue.declaration.arguments), flags(queue.declaration), queue.settings),
        (queue.ready_among(everything), queue.delivered_among(everything)),
        (queue.unacked.between(), queue.waiting.between()),
        {why: each.between() for why, each in queue.pending_dead_letters.items()},
        {count: each.between() for count, each in queue.returns.items()},
        (len(queue), queue.ready_bytes, queue.leases, queue.has_own_ttls),
    )
