"""Explains the route that a message would take, by observing the same walk that a publish uses."""

from collections.abc import Collection, Mapping, Sequence
from itertools import compress, islice
from operator import not_

from exchanged import limits
from exchanged.errors import quote
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Binding, Destination, Envelope, Explainer
from exchanged.routing.steps import Steps, map_in_steps, slices
from exchanged.routing.walk import Walk
from exchanged.v1.topology_pb2 import ExplainRouteResponse, RouteStep

_MATCHES_SHOWN = 100
_MISSES_SHOWN = 5
_STEPS_WITH_MISSES = 20
# The total size of the bindings shown, so that a response stays under 4 MiB.
_BINDING_BYTES = 2 * limits.MIB


class _WatchedWalk(Walk):
    """Records a step for each exchange. The base class makes every decision."""

    def __init__(
        self,
        exchanges: Mapping[str, Exchange],
        start: Exchange,
        message: Envelope,
        after_delay: bool,
    ) -> None:
        self.steps = {start.name: _step(start, "due" if after_delay else "published")}
        self._from = start.name
        self._via = "binding"
        self._visiting = False
        self._tried_alternate: set[str] = set()
        super().__init__(exchanges, start, message, after_delay)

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
        # Trying an alternate a second time changes nothing, so it gets no second note.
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
) -> Steps[ExplainRouteResponse]:
    """The first step routes the message, refuses what a publish would refuse, and copies the lists
    of bindings. The response describes that moment, whatever changes between the later steps."""
    first = _WatchedWalk(exchanges, start, message, after_delay=False)
    later = [
        _WatchedWalk(exchanges, exchanges[name], message, after_delay=True)
        for name in first.delayed_exchanges
    ]
    steps = [step for walk in (first, *later) for step in walk.steps.values()]
    reached = first.queues.union(*[walk.queues for walk in later])
    names = {step.exchange for step in steps if not step.held}
    explainers = {name: exchanges[name].router.explainer(message) for name in names}
    bindings = {name: list(exchanges[name].bindings) for name in names}
    # The default exchange has an implicit binding for each queue.
    queue_names = list(queues) if "" in names else []
    copied = sum(map(len, bindings.values())) + len(queue_names)
    yield message.work + 10 * len(steps) + len(reached) // 8 + copied // 50

    for some in slices(queue_names):
        bindings[""] += [Binding("", Destination("queue", name), name) for name in some]
        yield len(some)
    response = ExplainRouteResponse(queues=sorted(reached))
    if first.delayed_exchanges:
        response.delay.FromNanoseconds(first.delay)
    yield len(reached) // 2
    room = _BINDING_BYTES
    for index, step in enumerate(step for step in steps if not step.held):
        misses = 0 if reached or index >= _STEPS_WITH_MISSES else _MISSES_SHOWN
        name = step.exchange
        room = yield from _add_bindings(step, explainers[name], bindings[name], misses, room)
    response.steps.extend(steps)
    return response


def _step(exchange: Exchange, via: str) -> RouteStep:
    return RouteStep(exchange=exchange.name, type=exchange.declaration.type, via=via)


def _add_bindings(
    step: RouteStep, explainer: Explainer, bindings: Sequence[Binding], misses: int, room: int
) -> Steps[int]:
    """Shows bindings in up to `room` bytes, and returns the bytes that are left."""
    step.notes.extend(explainer.notes if bindings else ["it has no bindings"])
    others: list[Binding] = []
    for some in slices(bindings):
        verdicts = yield from map_in_steps(explainer.matches, some, explainer.cost)
        step.matched_count += sum(verdicts)
        for binding in islice(compress(some, verdicts), _MATCHES_SHOWN - len(step.matched)):
            if room > 0:
                step.matched.append(binding.to_proto())
                room -= step.matched[-1].ByteSize()
        if misses:
            others += compress(some, map(not_, verdicts))
    if others:
        for binding, why in (yield from explainer.misses(others, misses)):
            if room > 0:
                room -= step.misses.add(binding=binding.to_proto(), why=why).ByteSize()
    yield 5 * (1 + len(step.matched))
    return room
