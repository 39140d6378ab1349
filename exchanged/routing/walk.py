"""Follows one message through the exchanges, by their bindings and their alternates."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from exchanged.routing.destinations import Destination, DestinationSet
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Envelope

_DEFAULT_EXCHANGE = ""
_VISIT_COST = 2


@dataclass(frozen=True, slots=True, eq=False)
class Route:
    """Where a message goes. Routes are compared by identity, which is quick, and the cache gives
    the same object to messages that go the same way."""

    exchange: str
    queues: tuple[str, ...]
    # The delayed exchanges that hold the message, for as long as its x-delay says.
    delayed_exchanges: tuple[str, ...]
    # The exchanges whose alternate was needed and does not exist.
    missing_alternates: tuple[str, ...]
    # The queues that a dead letter is kept out of, to end a cycle.
    cycles: tuple[str, ...] = ()


class Walk:
    """Routes one message, and adds the cost to `message.work`. `after_delay` says that the message
    has already waited for its delay. Each exchange is visited at most once."""

    def __init__(
        self,
        exchanges: Mapping[str, Exchange],
        start: Exchange,
        message: Envelope,
        after_delay: bool,
    ) -> None:
        self._exchanges = exchanges
        self._message = message
        self._after_delay = after_delay
        # The names of the exchanges that were reached, as an ordered set.
        self._seen = {start.name: None}
        # In the order of their visits. The list grows while it is being read.
        self._visits = [start]
        self._visited = 1
        self._queues: set[str] = set()
        # Large sets of queues are not read until a new Route is needed.
        self._queue_sets: list[DestinationSet] = []
        self.delayed_exchanges: list[str] = []
        self.delay = 0
        # The exchanges whose alternate does not exist, each with the name of that alternate.
        self.missing_alternates: dict[str, str] = {}

        self._visit(start)
        if self._queues and len(self._visits) == 1:
            return
        self._visit_the_rest()
        # If bindings to exchanges matched but led to no queue, the alternates are tried in turn.
        for exchange in self._visits:
            if self._queues or self._queue_sets or self.delayed_exchanges:
                break
            self._go_to_alternate(exchange)
            self._visit_the_rest()

    @property
    def queues(self) -> set[str]:
        return self._queues.union(*[each.queues for each in self._queue_sets])

    def outcome(self) -> Hashable:
        """Two walks with equal outcomes have the same route and the same dependencies, provided
        that no exchange which they visited has changed between them."""
        name, is_unusual = self._visits[0].name, self._queue_sets or self.missing_alternates
        if name and len(self._visits) == 1 and not (is_unusual or self.delayed_exchanges):
            return name, frozenset(self._queues)
        return (
            tuple(sorted(self._queues)),
            frozenset(self._queue_sets) if self._queue_sets else None,
            tuple(self.delayed_exchanges),
            tuple(self.missing_alternates),
            self._message.routing_key if _DEFAULT_EXCHANGE in self._seen else None,
            tuple(self._seen),
        )

    def route(self) -> Route:
        return Route(
            self._visits[0].name,
            tuple(sorted(self.queues)),
            tuple(self.delayed_exchanges),
            tuple(self.missing_alternates),
        )

    def dependencies(self) -> tuple[Hashable, ...]:
        """The exchanges, existing or not, whose change could change the route. If the default
        exchange was visited, the queue that the routing key names is one more."""
        names = {*self._seen, *self.missing_alternates.values()}
        if _DEFAULT_EXCHANGE in self._seen:
            return (*names, Destination("queue", self._message.routing_key))
        return tuple(names)

    def _visit_the_rest(self) -> None:
        while self._visited < len(self._visits):
            self._visit(self._visits[self._visited])
            self._visited += 1

    def _visit(self, exchange: Exchange) -> None:
        message = self._message
        if exchange.delays and not self._after_delay:
            self.delay = message.delay()
            if self.delay:
                self.delayed_exchanges.append(exchange.name)
                return
        matches = 0
        onward: list[str] = []
        for match in exchange.router.match(message):
            matches += 1
            if isinstance(match, DestinationSet):
                onward += match.exchanges
                if match.queues:
                    self._queue_sets.append(match)
            elif match.kind == "queue":
                self._queues.add(match.name)
            else:
                onward.append(match.name)
        message.work += _VISIT_COST + (matches + len(onward)) // 3
        if onward:
            # Sorted, so that the order of the alternates never depends on a router's inner order.
            for name in sorted(onward):
                self._go_to(name)
        elif not matches:
            self._go_to_alternate(exchange)

    def _go_to_alternate(self, exchange: Exchange) -> None:
        if exchange.alternate is None:
            return
        if exchange.alternate in self._exchanges:
            self._go_to(exchange.alternate)
        else:
            self.missing_alternates[exchange.name] = exchange.alternate

    def _go_to(self, name: str) -> None:
        if name not in self._seen:
            self._seen[name] = None
            self._visits.append(self._exchanges[name])
