"""Changes that remove bindings, and the auto-delete exchanges that go with their last one."""

from exchanged.engine.turn import Turn
from exchanged.routing.router import Destination
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event


def remove(turn: Turn, event: Event | None) -> None:
    """Emits an unbinding or a deletion, and the deletions that follow from it."""
    state = turn.state
    bereft: list[str] = []
    while event:
        bereft += _sources(state, event)
        turn.emit(event)
        event = None
        while bereft and not event:
            source = state.exchanges.get(bereft.pop())
            if source and source.declaration.auto_delete and not source.bindings:
                event = Event(exchange_deleted=source.name)


def remove_transient_exchanges(turn: Turn) -> None:
    for name in transient_exchanges(turn.state):
        if name in turn.state.exchanges:
            remove(turn, Event(exchange_deleted=name))


def transient_exchanges(state: State) -> list[str]:
    return [name for name, each in state.exchanges.items() if each.declaration.transient]


def _sources(state: State, event: Event) -> list[str]:
    if event.HasField("unbound"):
        return [event.unbound.source]
    gone = Destination("exchange", event.exchange_deleted)
    if event.HasField("queue_deleted"):
        gone = Destination("queue", event.queue_deleted)
    return list(dict.fromkeys(binding.source for binding in state.bindings_to(gone)))
