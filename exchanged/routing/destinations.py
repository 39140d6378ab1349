"""The destinations of the bindings that share a key, a pattern or a set of headers.

A few destinations are kept in a tuple, which is small. Many are kept in a `DestinationSet`, which
adds and removes in constant time, and which a walk takes whole without reading its queues.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Literal, NamedTuple

from exchanged.errors import quote

_MOST_IN_A_TUPLE = 16


class Destination(NamedTuple):
    kind: Literal["queue", "exchange"]
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {quote(self.name)}"


class DestinationSet:
    """Counts the bindings to each queue and to each exchange. It is compared by identity."""

    __slots__ = ("exchanges", "queues")

    def __init__(self) -> None:
        self.queues: dict[str, int] = {}
        self.exchanges: dict[str, int] = {}

    def count(self, destination: Destination, change: int) -> None:
        kind, name = destination
        counts = self.queues if kind == "queue" else self.exchanges
        counts[name] = counts.get(name, 0) + change
        if not counts[name]:
            del counts[name]


Destinations = tuple[Destination, ...] | tuple[DestinationSet]
Matches = Iterable[Destination | DestinationSet]


def added(destinations: Destinations, destination: Destination) -> Destinations:
    """Returns the destinations with one more. The caller must replace its own with the result."""
    if not destinations:
        return _single(destination)
    if isinstance(destinations[0], DestinationSet):
        destinations[0].count(destination, +1)
        return destinations
    few = (*_listed(destinations), destination)
    if len(few) <= _MOST_IN_A_TUPLE:
        return few
    many = DestinationSet()
    for each in few:
        many.count(each, +1)
    return (many,)


def removed(destinations: Destinations, destination: Destination) -> Destinations:
    """The reverse of `added`. The result is empty when no binding is left."""
    if isinstance(many := destinations[0], DestinationSet):
        many.count(destination, -1)
        return destinations if many.queues or many.exchanges else ()
    few = _listed(destinations)
    few.remove(destination)
    return tuple(few)


def _listed(destinations: Destinations) -> list[Destination]:
    return [each for each in destinations if isinstance(each, Destination)]


@lru_cache(maxsize=16_384)
def _single(destination: Destination) -> tuple[Destination, ...]:
    """The many keys that lead only to one destination share this tuple."""
    return (destination,)
