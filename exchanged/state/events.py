"""What the kinds of event have in common.

A `Pass` records how a batch of messages was routed, and a `Portion` is some messages of a queue.
"""

from exchanged.v1.event_pb2 import Event, Pass, Portion

_THAT_ROUTE = ("released", "dead_lettered", "replayed", "redriven")
_THAT_MOVE = ("delivered", "settled", "dropped", "dead_lettered", "redriven")


def routing_of(event: Event) -> Pass | None:
    kind = event.WhichOneof("kind")
    if kind == "published":
        return event.published
    routed: Pass | None = getattr(event, kind).routed if kind and kind in _THAT_ROUTE else None
    return routed


def moved_by(event: Event) -> Portion | None:
    """The messages that it moves within one queue, or out of it."""
    kind = event.WhichOneof("kind")
    if kind == "woken":
        return event.woken
    moved: Portion | None = getattr(event, kind).messages if kind and kind in _THAT_MOVE else None
    return moved


def queues_of(queue_slice: Portion) -> list[str]:
    """All the queues that got the messages of a pass's portion."""
    return [queue_slice.queue, *queue_slice.other_queues]
