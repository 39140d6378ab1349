"""State as parts of a snapshot, and back again."""

from collections.abc import Iterator
from itertools import chain

from exchanged.errors import quote
from exchanged.routing.values import canonical_table
from exchanged.state import runs
from exchanged.state.queue import Lease, Queue
from exchanged.state.sequence_set import SequenceSet
from exchanged.state.topology import flags
from exchanged.state.vhost import BUILT_IN, State
from exchanged.v1 import event_pb2
from exchanged.v1.event_pb2 import Delivered, Event, Portion
from exchanged.v1.snapshot_pb2 import Mark, QueueImage, SnapshotPart

# What an item costs to encode beyond its bytes, in the time of so many bytes.
_ITEM_WORK = 1024
_CHUNKS_TO_AN_IMAGE = 512


def capture(state: State, mark: Mark, part_work: int) -> Iterator[SnapshotPart]:
    """The state as it is now, though it may change while the parts are being drawn.

    The call itself only copies references. A queue is copied when it first changes.
    """
    declarations = [e.declaration for e in state.exchanges.values() if e.name not in BUILT_IN]
    bindings = [list(exchange.bindings) for exchange in state.exchanges.values()]
    queues = list(state.queues.values())
    unsaved = state.unsaved = dict(state.queues)
    end = SnapshotPart(end=mark, held=state.held, epochs=state.epochs, last_lease=state.last_lease)
    items: Iterator[Event | QueueImage] = chain(
        (Event(exchange_declared=declaration) for declaration in declarations),
        (Event(queue_declared=queue.declaration) for queue in queues),
        (image for queue in queues for image in _images(unsaved.pop(queue.name))),
        (Event(bound=binding.to_proto()) for binding in chain.from_iterable(bindings)),
    )
    return _parts(items, end, part_work)


def _parts(
    items: Iterator[Event | QueueImage], end: SnapshotPart, part_work: int
) -> Iterator[SnapshotPart]:
    part, work = SnapshotPart(), 0
    for item in items:
        if isinstance(item, Event):
            part.topology.append(item)
        else:
            part.queues.append(item)
            work += 4 * _ITEM_WORK
        work += _ITEM_WORK + item.ByteSize()
        if work >= part_work:
            yield part
            part, work = SnapshotPart(), 0
    part.MergeFrom(end)
    yield part


def _images(queue: Queue) -> Iterator[QueueImage]:
    """All that it needs of the queue is taken before the first image."""
    if not (queue.delivered_below or queue.has_own_ttls or len(queue)):
        return
    chunks, starts = queue.ready.dump()
    last = QueueImage(
        name=queue.name,
        last=True,
        ready=len(queue.ready),
        ready_bytes=queue.ready_bytes,
        unacked=_encoded(queue.unacked),
        waiting=_encoded(queue.waiting),
        dying={why: runs.to_proto(each.between()) for why, each in queue.dying.items()},
        leases=[
            Delivered(messages=Portion(sequences=runs.to_proto(held)), lease=number, until=until)
            for number, (until, held) in queue.leases.items()
        ],
        has_own_ttls=queue.has_own_ttls,
        delivered_below=queue.delivered_below,
        returns={count: runs.to_proto(each.between()) for count, each in queue.returns.items()},
    )
    cuts = range(0, len(chunks) or 1, _CHUNKS_TO_AN_IMAGE)
    for cut in cuts:
        image = last if cut == cuts[-1] else QueueImage(name=queue.name)
        image.chunks.extend(chunks[cut : cut + _CHUNKS_TO_AN_IMAGE])
        image.starts.extend(starts[cut : cut + _CHUNKS_TO_AN_IMAGE])
        yield image


def _encoded(sequences: SequenceSet) -> event_pb2.Runs | None:
    return runs.to_proto(sequences.between()) if sequences else None


def restore(state: State, part: SnapshotPart) -> None:
    for event in part.topology:
        state.apply(event)
    for image in part.queues:
        queue = state.queues[image.name]
        queue.ready.load(image.chunks, image.starts, image.ready if image.last else None)
        if image.last:
            _restore_the_rest(queue, image)
    if part.HasField("end"):
        state.next_sequence = part.end.next_sequence
        state.held.update(part.held)
        state.epochs.update(part.epochs)
        state.last_lease = part.last_lease


def _restore_the_rest(queue: Queue, image: QueueImage) -> None:
    queue.ready_bytes = image.ready_bytes
    queue.delivered_below = image.delivered_below
    queue.has_own_ttls = image.has_own_ttls
    if image.HasField("unacked"):
        queue.unacked.add(runs.from_proto(image.unacked))
    if image.HasField("waiting"):
        queue.waiting.add(runs.from_proto(image.waiting))
    for why in image.dying:
        queue.dying.setdefault(why, SequenceSet()).add(runs.from_proto(image.dying[why]))
    for count in image.returns:
        queue.returns.put(count, runs.from_proto(image.returns[count]))
    for each in image.leases:
        queue.leases[each.lease] = Lease(each.until, runs.from_proto(each.messages.sequences))


def differences(a: State, b: State) -> list[str]:
    """Names what is not the same in the two."""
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
    return (
        canonical_table(queue.declaration.arguments),
        flags(queue.declaration),
        [each.between() for each in (queue.ready, queue.unacked, queue.waiting)],
        [{n: each.between() for n, each in sets.items()} for sets in (queue.dying, queue.returns)],
        (len(queue), queue.ready_bytes, queue.delivered_below, queue.leases, queue.has_own_ttls),
    )
