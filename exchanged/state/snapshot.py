"""State as parts of a snapshot, and back again."""

from collections.abc import Iterator
from itertools import chain

from exchanged.errors import quote
from exchanged.routing.values import canonical_table
from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.state.vhost import BUILT_IN, State
from exchanged.v1.event_pb2 import Event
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
    end = SnapshotPart(end=mark, held=state.held)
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
    if not queue.delivered_below and not queue.ready:
        return
    chunks, starts = queue.ready.dump()
    last = QueueImage(
        name=queue.name,
        last=True,
        ready=len(queue.ready),
        unacked=runs.to_proto(queue.unacked.between()) if queue.unacked else None,
        delivered_below=queue.delivered_below,
        returns=queue.returns,
    )
    cuts = range(0, len(chunks) or 1, _CHUNKS_TO_AN_IMAGE)
    for cut in cuts:
        image = last if cut == cuts[-1] else QueueImage(name=queue.name)
        image.chunks.extend(chunks[cut : cut + _CHUNKS_TO_AN_IMAGE])
        image.starts.extend(starts[cut : cut + _CHUNKS_TO_AN_IMAGE])
        yield image


def restore(state: State, part: SnapshotPart) -> None:
    for event in part.topology:
        state.apply(event)
    for image in part.queues:
        queue = state.queues[image.name]
        queue.ready.load(image.chunks, image.starts, image.ready if image.last else None)
        if image.last:
            if image.HasField("unacked"):
                queue.unacked.add(runs.from_proto(image.unacked))
            queue.delivered_below = image.delivered_below
            queue.returns = dict(image.returns)
    if part.HasField("end"):
        state.next_sequence = part.end.next_sequence
        state.held.update(part.held)


def differences(a: State, b: State) -> list[str]:
    """Names what is not the same in the two."""
    found = ["the next sequence"] * (a.next_sequence != b.next_sequence)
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
    return exchange.declaration.type, arguments, list(exchange.bindings), state.held.get(name)


def _queue_facts(state: State, name: str) -> object:
    if (queue := state.queues.get(name)) is None:
        return None
    content = queue.ready.between(), queue.unacked.between(), len(queue)
    arguments = canonical_table(queue.declaration.arguments)
    return arguments, content, queue.delivered_below, queue.returns
