"""What the kinds of event have in common.

A `Pass` records how a batch of messages was routed, and a `Portion` is some messages of a queue.
"""

from exchanged.v1.event_pb2 import Event, Pass, Portion

_WITH_A_PASS = ("released", "dead_lettered", "replayed", "redriven")
_WITH_A_PORTION = ("delivered", "settled", "dropped", "dead_lettered", "redriven")


def pass_of(event: Event) -> Pass | None:
    kind = event.WhichOneof("kind")
    if kind == "published":
        return event.published
    routed: Pass | None = getattr(event, kind).routed if kind and kind in _WITH_A_PASS else None
    return routed


def portion_of(event: Event) -> Portion | None:
    """The messages that it moves within one queue, or out of it."""
    kind = event.WhichOneof("kind")
    if kind == "woken":
        return event.woken
    moved: Portion | None = (
        getattr(event, kind).messages if kind and kind in _WITH_A_PORTION else None
    )
    return moved


def queues_of(portion: Portion) -> list[str]:
    """All the queues that got the messages of a pass's portion."""
    return [portion.queue, *portion.other_queues]
