"""Remembers where walks led, by the parts of the message that each one read."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from exchanged.errors import Refused
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Envelope
from exchanged.routing.walk import Route, Walk
from exchanged.v1.message_pb2 import Message

# In entries of about 200 bytes. Past it, the cache starts again.
_CAPACITY = 16_384


class Lookups(NamedTuple):
    """For each message of a batch, two parts of it. Each is an encoded Message itself."""

    # Its exchange and its routing key.
    addresses: list[bytes]
    # Its exchange and its headers, which are seldom needed. Empty if no message has a header.
    headings: Callable[[], list[bytes]]


class Routes:
    def __init__(self, exchanges: Mapping[str, Exchange], served: bool) -> None:
        self._exchanges = exchanges
        self._served = served
        self._by_address: dict[bytes, Route] = {}
        self._by_heading: dict[bytes, Route] = {}
        self._by_both: dict[tuple[bytes, bytes], Route] = {}
        self._shared: dict[tuple[object, ...], Route] = {}
        self._load = 0

    def __len__(self) -> int:
        return len(self._by_address) + len(self._by_heading) + len(self._by_both)

    def find(self, start: Exchange, routing_key: str, encoded: bytes) -> Route:
        address = Message(exchange=start.name, routing_key=routing_key).SerializeToString()
        if route := self._by_address.get(address):
            return route
        message = Envelope(routing_key, encoded)
        route = self._walk(start, message)
        if not message.headers_were_read:
            self._by_address[address] = route
            self._load += 1
        return route

    def find_all(
        self, lookups: Lookups, exchange: Callable[[str], Exchange], refusals: dict[int, Refused]
    ) -> list[Route | None]:
        """None for the indexes in `refusals`, to which it adds those that it cannot route."""
        routes = list(map(self._by_address.get, lookups.addresses))
        if headings := [] if all(routes) else lookups.headings():
            routes = list(map(self._by_heading.get, headings, routes))
        if not all(routes):
            for index, address in enumerate(lookups.addresses):
                if not routes[index] and index not in refusals:
                    heading = headings[index] if headings else b""
                    try:
                        routes[index] = self._find_one(address, heading, exchange)
                    except Refused as refusal:
                        refusals[index] = refusal.fresh()
        for index in refusals:
            routes[index] = None
        return routes

    def _find_one(
        self, address: bytes, heading: bytes, exchange: Callable[[str], Exchange]
    ) -> Route:
        if route := (
            self._by_address.get(address)
            or self._by_heading.get(heading)
            or self._by_both.get((address, heading))
        ):
            return route
        decoded = Message.FromString(address)
        message = Envelope(decoded.routing_key, heading)
        route = self._walk(exchange(decoded.exchange), message)
        if not message.headers_were_read:
            self._by_address[address] = route
            self._load += 1
            return route
        if heading and not message.key_was_read:
            self._by_heading[heading] = route
        else:
            self._by_both[address, heading] = route
        self._load += 1 + len(heading) // 200
        return route

    def _walk(self, start: Exchange, message: Envelope) -> Route:
        if self._load > _CAPACITY:
            self.forget()
        walk = Walk(self._exchanges, start, message, self._served)
        fields = (
            start.name,
            tuple(sorted(walk.queues)),
            tuple(walk.holders),
            walk.delay,
            tuple(walk.missing_alternates),
        )
        route = self._shared.get(fields)
        if route is None:
            route = self._shared[fields] = Route(*fields)
            self._load += 2 + len(route.queues) // 16
        return route

    def forget(self) -> None:
        for table in (self._by_address, self._by_heading, self._by_both, self._shared):
            table.clear()
        self._load = 0
