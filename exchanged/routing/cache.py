"""Caches routes by the parts of a message that the routers read: its key, its headers, or both."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from itertools import compress, count
from operator import not_
from typing import NamedTuple

from exchanged.errors import Refused
from exchanged.routing.destinations import Destination
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Envelope
from exchanged.routing.walk import Route, Walk
from exchanged.v1.message_pb2 import Message

# In units of about 200 bytes. A cache that passes this drops its keys and its narrow routes.
_CAPACITY = 32_768
# A route to this many queues is wide. Wide routes are slow to build, so they have a budget of
# their own, counted in queues of 8 bytes each. The oldest are dropped first.
_WIDE = 256
_WIDE_CAPACITY = 2_000_000
# The cost of a cache miss, apart from what the routers do.
_MISS_COST = 6


class Lookups(NamedTuple):
    """Two parts of each message of a batch. Each part is itself an encoded Message."""

    # The exchange and the routing key.
    addresses: list[bytes]
    # The exchange and the headers, which are seldom needed. Empty if no message has a header.
    headers: Callable[[], list[bytes]]


class _Unfinished(list[Route | None]):
    """A result of `find_all` that keeps the headers, so that the next call need not cut them out
    of the batch again."""

    headers: list[bytes]


@dataclass(slots=True)
class _Entry:
    route: Route
    # The names of the exchanges that the route depends on. For the default exchange it also has
    # the queue that the routing key names.
    dependencies: tuple[Hashable, ...]
    # The keys under which the route is cached, and their size.
    keys: list[Hashable]
    size: int = 0


class Routes:
    """The routes of one virtual host. With `after_delay`, delayed exchanges delay nothing."""

    def __init__(self, exchanges: Mapping[str, Exchange], after_delay: bool) -> None:
        self._exchanges = exchanges
        self._after_delay = after_delay
        # The estimated cost of all the walks so far, in microseconds of CPU.
        self.work = 0
        # Routes for which no header was read, by address. If the routing key was not read either,
        # the route is also here under the name of its exchange.
        self._by_address: dict[Hashable, Route] = {}
        # Routes for which headers were read, by the headers or by (address, headers).
        self._by_headers: dict[Hashable, Route] = {}
        # Walks with the same outcome share an entry, and so they share one Route.
        self._entries: dict[Hashable, _Entry] = {}
        self._dependents: dict[Hashable, dict[int, Hashable]] = {}
        # The outcomes of the wide entries, by the entry's id, oldest first.
        self._wide: dict[int, Hashable] = {}
        self._size = 0
        self._wide_size = 0

    def __len__(self) -> int:
        return len(self._by_address) + len(self._by_headers)

    def find(self, start: Exchange, routing_key: str, encoded: bytes) -> Route:
        """Routes one whole message. A route that depends on its headers gets no key."""
        address = Message(exchange=start.name, routing_key=routing_key).SerializeToString()
        if route := self._by_address.get(address) or self._by_address.get(start.name):
            return route
        return self._walk_from(start, address, Envelope(routing_key, encoded)).route

    def find_all(
        self,
        lookups: Lookups,
        exchange: Callable[[str], Exchange],
        refusals: dict[int, Refused],
        known: list[Route | None] | None = None,
        limit: int | None = None,
    ) -> list[Route | None]:
        """Routes a batch. A message that cannot be routed is added to `refusals`, and the result
        has None for every index in `refusals`.

        With a `limit`, no walk begins after this call has added more than that to `work`. The
        messages that are left have None too. To go on, pass the result back as `known`.
        """
        routes = list(map(self._by_address.get, lookups.addresses) if known is None else known)
        if not all(routes):
            headers = known.headers if isinstance(known, _Unfinished) else lookups.headers()
            if headers and known is None:
                routes = list(map(self._by_headers.get, headers, routes))
            stop = None if limit is None else self.work + max(limit, 0)
            if not self._fill(routes, lookups.addresses, headers, exchange, refusals, stop):
                routes = _Unfinished(routes)
                routes.headers = headers
        for index in refusals:
            routes[index] = None
        return routes

    def forget_exchange(self, name: str) -> None:
        """Call this when the exchange is declared or deleted, or one of its bindings changes."""
        self._drop_dependents(name)

    def forget_queue(self, name: str) -> None:
        """Call this when the queue is declared or deleted, which changes the default exchange."""
        self._drop_dependents(Destination("queue", name))

    def forget(self) -> None:
        self._by_address.clear()
        self._by_headers.clear()
        self._entries.clear()
        self._dependents.clear()
        self._wide.clear()
        self._size = self._wide_size = 0

    def _fill(
        self,
        routes: list[Route | None],
        addresses: list[bytes],
        all_headers: list[bytes],
        exchange: Callable[[str], Exchange],
        refusals: dict[int, Refused],
        stop: int | None,
    ) -> bool:
        """Fills in the missing routes until `work` passes `stop`. Returns whether it finished."""
        for index in compress(count(), map(not_, routes)):
            if index in refusals:
                continue
            address, headers = addresses[index], all_headers[index] if all_headers else b""
            route = (
                self._by_address.get(address)
                or self._by_headers.get(headers)
                or self._by_headers.get((address, headers))
            )
            if route:
                routes[index] = route
            elif stop is not None and self.work > stop:
                return False
            else:
                try:
                    routes[index] = self._find_missing(address, headers, exchange)
                except Refused as refusal:
                    self.work += _MISS_COST
                    refusals[index] = refusal.fresh()
        return True

    def _find_missing(
        self, address: bytes, headers: bytes, exchange: Callable[[str], Exchange]
    ) -> Route:
        decoded = Message.FromString(address)
        start = exchange(decoded.exchange)
        if route := self._by_address.get(start.name):
            self.work += 1
            return route
        message = Envelope(decoded.routing_key, headers)
        entry = self._walk_from(start, address, message)
        if not message.headers_were_read:
            return entry.route
        key = headers if headers and not message.key_was_read else (address, headers)
        self._by_headers[key] = entry.route
        entry.keys.append(key)
        size = 1 + len(headers) // 200
        entry.size += size
        self._size += size
        return entry.route

    def _walk_from(self, start: Exchange, address: bytes, message: Envelope) -> _Entry:
        """Also caches the route by its address, unless it depends on the headers."""
        entry = self._walk(start, message)
        if not message.headers_were_read:
            self._store_by_address(entry, address)
            if not message.key_was_read:
                self._store_by_address(entry, start.name)
        return entry

    def _walk(self, start: Exchange, message: Envelope) -> _Entry:
        if self._size > _CAPACITY:
            self._keep_only_wide_routes()
        try:
            walk = Walk(self._exchanges, start, message, self._after_delay)
        finally:
            self.work += _MISS_COST + message.work
        outcome = walk.outcome()
        if entry := self._entries.get(outcome):
            return entry
        entry = _Entry(walk.route(), walk.dependencies(), [])
        self.work += _MISS_COST + len(entry.route.queues) // 2
        self._add(outcome, entry)
        while self._wide_size > _WIDE_CAPACITY and len(self._wide) > 1:
            self._drop(next(iter(self._wide.values())))
        return entry

    def _store_by_address(self, entry: _Entry, key: bytes | str) -> None:
        self._by_address[key] = entry.route
        entry.keys.append(key)
        entry.size += 1
        self._size += 1

    def _add(self, outcome: Hashable, entry: _Entry) -> None:
        self._entries[outcome] = entry
        for dependency in entry.dependencies:
            self._dependents.setdefault(dependency, {})[id(entry)] = outcome
        if len(entry.route.queues) >= _WIDE:
            self._wide[id(entry)] = outcome
        self._count(entry, +1)

    def _drop(self, outcome: Hashable) -> None:
        entry = self._entries.pop(outcome)
        for key in entry.keys:
            for table in (self._by_address, self._by_headers):
                if table.get(key) is entry.route:
                    del table[key]
        self._size -= entry.size
        for dependency in entry.dependencies:
            del self._dependents[dependency][id(entry)]
            if not self._dependents[dependency]:
                del self._dependents[dependency]
        self._wide.pop(id(entry), None)
        self._count(entry, -1)

    def _count(self, entry: _Entry, sign: int) -> None:
        queues, dependencies = len(entry.route.queues), len(entry.dependencies)
        if queues >= _WIDE:
            self._wide_size += sign * (queues + 25 * dependencies)
        else:
            self._size += sign * (4 + queues // 8 + dependencies // 3)

    def _drop_dependents(self, dependency: Hashable) -> None:
        if dependents := self._dependents.get(dependency):
            for outcome in list(dependents.values()):
                self._drop(outcome)

    def _keep_only_wide_routes(self) -> None:
        wide = [(outcome, self._entries[outcome]) for outcome in self._wide.values()]
        self.forget()
        for outcome, entry in wide:
            entry.keys, entry.size = [], 0
            self._add(outcome, entry)
