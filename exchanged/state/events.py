"""Accessors for the parts that several kinds of event have in common.

In the log's schema, a `Pass` records how a batch of messages was routed, and a `Portion` names some
of the messages of one queue.
"""

from exchanged.v1.event_pb2 import Event, Pass, Portion

_THAT_ROUTE = ("released", "dead_lettered", "replayed", "redriven")
_THAT_MOVE = ("delivered", "settled", "dropped", "dead_lettered", "redriven")


def routing_of(event: Event) -> Pass | None:
    """Returns the record of how the event's messages were routed, if it routed any."""
    kind = event.WhichOneof("kind")
    if kind == "published":
        return event.published
    routed: Pass | None = getattr(event, kind).routed if kind and kind in _THAT_ROUTE else None
    return routed


def moved_by(event: Event) -> Portion | None:
    """Returns the messages that the event moves to another state in their queue, or out of it."""
    kind = event.WhichOneof("kind")
    if kind == "woken":
        return event.woken
    moved: Portion | None = getattr(event, kind).messages if kind and kind in _THAT_MOVE else None
    return moved


def queues_of(queue_slice: Portion) -> list[str]:
    """Returns every queue that received the messages of this item of `Pass.queued`."""
    return [queue_slice.queue, *queue_slice.other_queues[:]]
