"""The one walk through the exchanges."""

from collections.abc import Mapping
from dataclasses import dataclass

from exchanged.routing.delayed import delay_of
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Envelope


@dataclass(frozen=True, slots=True, eq=False)
class Route:
    """Where a pass led. Compared by identity, which is quick: `Routes` shares equal ones."""

    exchange: str
    queues: tuple[str, ...]
    # The delayed exchanges that hold the message, for `delay` nanoseconds.
    holders: tuple[str, ...]
    delay: int
    # The exchanges whose alternate was called for and does not exist.
    missing_alternates: tuple[str, ...]
    # The queues that a dead letter is kept out of, to end a cycle.
    cycles: tuple[str, ...] = ()


class Walk:
    """One message's pass. `served` says that it has waited out its delay already."""

    def __init__(
        self, exchanges: Mapping[str, Exchange], start: Exchange, message: Envelope, served: bool
    ) -> None:
        self._exchanges = exchanges
        self._message = message
        self._served = served
        self._seen = {start.name}
        # In the order of their visits. It grows while it is being read.
        self._visits = [start]
        self._visited = 0
        self.queues: set[str] = set()
        self.holders: list[str] = []
        self.delay = 0
        self.missing_alternates: list[str] = []

        self._visit_the_rest()
        # A binding to an exchange matched, but led nowhere: the alternates get their chance.
        for exchange in self._visits:
            if self.queues or self.holders:
                break
            self._go_to_alternate(exchange)
            self._visit_the_rest()

    def _visit_the_rest(self) -> None:
        while self._visited < len(self._visits):
            self._visit(self._visits[self._visited])
            self._visited += 1

    def _visit(self, exchange: Exchange) -> None:
        if exchange.delays and not self._served:
            self.delay = delay_of(self._message)
            if self.delay:
                self.holders.append(exchange.name)
                return
        matched = False
        onward = []
        for kind, name in exchange.router.match(self._message):
            matched = True
            if kind == "queue":
                self.queues.add(name)
            else:
                onward.append(name)
        # Sorted, so that which alternate comes first never depends on a router's inner order.
        for name in sorted(onward):
            self._go_to(name)
        if not matched:
            self._go_to_alternate(exchange)

    def _go_to_alternate(self, exchange: Exchange) -> None:
        if exchange.alternate is None:
            return
        if exchange.alternate in self._exchanges:
            self._go_to(exchange.alternate)
        elif exchange.name not in self.missing_alternates:
            self.missing_alternates.append(exchange.name)

    def _go_to(self, name: str) -> None:
        if name not in self._seen:
            self._seen.add(name)
            self._visits.append(self._exchanges[name])
