"""Tells the way that a message would take, by watching the walk that routes."""

from collections.abc import Collection, Mapping, Sequence

from exchanged import limits
from exchanged.errors import quote
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Binding, Destination, Envelope
from exchanged.routing.walk import Walk
from exchanged.v1.topology_pb2 import ExplainRouteResponse, RouteStep

_MATCHES_SHOWN = 100
_MISSES_SHOWN = 5
_STEPS_WITH_MISSES = 20
# Of all the bindings shown, so that a response stays under 4 MiB.
_BINDING_BYTES = 2 * limits.MIB


class _WatchedWalk(Walk):
    """It only takes notes. Every decision is the base class's."""

    def __init__(
        self, exchanges: Mapping[str, Exchange], start: Exchange, message: Envelope, served: bool
    ) -> None:
        self.steps = {start.name: _step(start, "due" if served else "published")}
        self._from = start.name
        self._via = "binding"
        self._visiting = False
        self._tried_alternate: set[str] = set()
        super().__init__(exchanges, start, message, served)

    def _visit(self, exchange: Exchange) -> None:
        self._from, self._via, self._visiting = exchange.name, "binding", True
        super()._visit(exchange)
        self._visiting = False
        step = self.steps[exchange.name]
        step.held = self.delayed_exchanges[-1:] == [exchange.name]
        if exchange.delays and not step.held and step.via != "due":
            why = "has served its delay" if self._after_delay else "has no x-delay above zero"
            step.notes.append(f"the message {why}, so it is not held here")

    def _go_to_alternate(self, exchange: Exchange) -> None:
        # The second try, as a last resort, can change nothing and is not worth a second note.
        again = exchange.name in self._tried_alternate
        self._tried_alternate.add(exchange.name)
        self._from = exchange.name
        self._via = "" if again else "alternate" if self._visiting else "last-resort"
        super()._go_to_alternate(exchange)
        if not again and exchange.name in self.missing_alternates:
            note = f"its alternate exchange {quote(exchange.alternate or '')} does not exist"
            self.steps[exchange.name].notes.append(note)

    def _go_to(self, name: str) -> None:
        super()._go_to(name)
        if name not in self.steps:
            self.steps[name] = _step(self._exchanges[name], self._via)
            self.steps[name].from_exchange = self._from
        elif self._via:
            way = "a binding" if self._via == "binding" else "its alternate"
            note = f"{way} leads to exchange {quote(name)}, which this pass visits only once"
            if len(notes := self.steps[self._from].notes) < _MISSES_SHOWN and note not in notes:
                notes.append(note)


def explain(
    exchanges: Mapping[str, Exchange], queues: Collection[str], start: Exchange, message: Envelope
) -> ExplainRouteResponse:
    """Refuses what the walk refuses."""
    first = _WatchedWalk(exchanges, start, message, served=False)
    later = [
        _WatchedWalk(exchanges, exchanges[name], message, True) for name in first.delayed_exchanges
    ]
    walks = [first, *later]
    response = ExplainRouteResponse(
        queues=sorted({queue for walk in walks for queue in walk.queues}),
        steps=[step for walk in walks for step in walk.steps.values()],
    )
    if first.delayed_exchanges:
        response.delay.FromNanoseconds(first.delay)
    room = _BINDING_BYTES
    for index, step in enumerate(step for step in response.steps if not step.held):
        exchange = exchanges[step.exchange]
        with_misses = not response.queues and index < _STEPS_WITH_MISSES
        room = _add_bindings(
            step, exchange, _bindings(exchange, queues), message, with_misses, room
        )
    return response


def _step(exchange: Exchange, via: str) -> RouteStep:
    return RouteStep(exchange=exchange.name, type=exchange.declaration.type, via=via)


def _bindings(exchange: Exchange, queues: Collection[str]) -> Sequence[Binding]:
    if exchange.name:
        return list(exchange.bindings)
    return [Binding("", Destination("queue", name), name) for name in queues]


def _add_bindings(
    step: RouteStep,
    exchange: Exchange,
    bindings: Sequence[Binding],
    message: Envelope,
    with_misses: bool,
    room: int,
) -> int:
    """Returns the room that is left."""
    router = exchange.router
    step.notes.extend(router.notes(message) if bindings else ["it has no bindings"])
    matched = router.matching(message, bindings)
    step.matched_count = len(matched)
    for binding in matched[:_MATCHES_SHOWN]:
        if room > 0:
            step.matched.append(binding.to_proto())
            room -= step.matched[-1].ByteSize()
    if with_misses:
        taken = set(matched)
        others = [each for each in bindings if each not in taken] if taken else bindings
        for binding, why in router.misses(message, others, _MISSES_SHOWN):
            if room > 0:
                room -= step.misses.add(binding=binding.to_proto(), why=why).ByteSize()
    return room
