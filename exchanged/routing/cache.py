"""Caches routes by the parts of a message that the routers read: its key, its headers, or both."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from itertools import compress, count
from operator import not_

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

_Table = dict[Hashable, Route]


class Lookups:
    """The parts of each message of a batch by which routes are cached. Headers and delays are
    seldom needed, so a subclass reads them from the batch only when they are first asked for."""

    # The exchange and the routing key, as an encoded Message.
    addresses: list[bytes]
    _headers: list[bytes] | None = None
    _delays: list[int] | None = None

    def headers(self) -> list[bytes]:
        """The exchange and the headers, as an encoded Message."""
        if self._headers is None:
            self._headers = self._read_headers()
        return self._headers

    def delays(self) -> list[int]:
        """The x-delay in nanoseconds, or 0 if there is no valid one."""
        if self._delays is None:
            self._delays = self._read_delays()
        return self._delays

    def _read_headers(self) -> list[bytes]:
        raise NotImplementedError

    def _read_delays(self) -> list[int]:
        raise NotImplementedError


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
        self._by_address: _Table = {}
        # Likewise, the routes that hold for any message with a delay, however long that is.
        self._if_delayed: _Table = {}
        # Routes for which headers were read, by the headers or by (address, headers).
        self._by_headers: _Table = {}
        # The exchanges from which such routes start. For others, no header is cut out of a batch.
        self._reading_headers: set[str] = set()
        # Walks with the same outcome share an entry, and so they share one Route.
        self._entries: dict[Hashable, _Entry] = {}
        self._dependents: dict[Hashable, dict[int, Hashable]] = {}
        # The outcomes of the wide entries, by the entry's id, oldest first.
        self._wide: dict[int, Hashable] = {}
        self._size = 0
        self._wide_size = 0

    def __len__(self) -> int:
        return len(self._by_address) + len(self._if_delayed) + len(self._by_headers)

    def find(self, start: Exchange, routing_key: str, encoded: bytes) -> Route:
        """Routes one whole message. A route that depends on its headers gets no key."""
        address = Message(exchange=start.name, routing_key=routing_key).SerializeToString()
        if route := self._by_address.get(address) or self._by_address.get(start.name):
            return route
        entry = self._walk(start, message := Envelope(routing_key, encoded))
        if not (message.headers_were_read or message.delay_was_read):
            self._store_by_address(self._by_address, entry, start, address, message)
        return entry.route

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
            if known is None:
                routes = self._look_up_by_headers(routes, lookups)
            stop = None if limit is None else self.work + max(limit, 0)
            self._fill(routes, lookups, exchange, refusals, stop)
        for index in refusals:
            routes[index] = None
        return routes

    def forget_exchange(self, name: str) -> None:
        """Call this when the exchange is declared or deleted, or one of its bindings changes."""
        self._drop_dependents(name)
        self._reading_headers.discard(name)

    def forget_queue(self, name: str) -> None:
        """Call this when the queue is declared or deleted, which changes the default exchange."""
        self._drop_dependents(Destination("queue", name))

    def forget(self) -> None:
        self._by_address.clear()
        self._if_delayed.clear()
        self._by_headers.clear()
        self._reading_headers.clear()
        self._entries.clear()
        self._dependents.clear()
        self._wide.clear()
        self._size = self._wide_size = 0

    def _look_up_by_headers(
        self, routes: list[Route | None], lookups: Lookups
    ) -> list[Route | None]:
        """Adds all the cached routes at once that are of the same kind as the first missing one."""
        addresses = lookups.addresses
        first = addresses[routes.index(None)]
        if first in self._if_delayed:
            pairs = zip(addresses, lookups.delays(), strict=True)
            routes = list(map(self._if_delayed.get, [delay and at for at, delay in pairs], routes))
        elif self._reading_headers and Message.FromString(first).exchange in self._reading_headers:
            headers = lookups.headers()
            routes = list(map(self._by_headers.get, headers, routes))
            if not all(routes):
                both = zip(addresses, headers, strict=True)
                routes = list(map(self._by_headers.get, both, routes))
        return routes

    def _fill(
        self,
        routes: list[Route | None],
        lookups: Lookups,
        exchange: Callable[[str], Exchange],
        refusals: dict[int, Refused],
        stop: int | None,
    ) -> None:
        """Fills in the missing routes until `work` passes `stop`."""
        for index in compress(count(), map(not_, routes)):
            if index in refusals:
                continue
            address = lookups.addresses[index]
            if route := self._by_address.get(address) or self._delayed(address, lookups, index):
                routes[index] = route
            elif stop is not None and self.work > stop:
                return
            else:
                try:
                    routes[index] = self._find_missing(lookups, index, exchange)
                except Refused as refusal:
                    self.work += _MISS_COST
                    refusals[index] = refusal.fresh()

    def _find_missing(
        self, lookups: Lookups, index: int, exchange: Callable[[str], Exchange]
    ) -> Route:
        decoded = Message.FromString(address := lookups.addresses[index])
        start = exchange(decoded.exchange)
        if route := self._look_up(start.name, lookups, index):
            self.work += 1
            return route
        message = Envelope(decoded.routing_key, lambda: lookups.headers()[index])
        entry = self._walk(start, message)
        if not (message.headers_were_read or message.delay_was_read):
            self._store_by_address(self._by_address, entry, start, address, message)
        elif entry.route.delayed_exchanges and not message.headers_were_read:
            self._store_by_address(self._if_delayed, entry, start, address, message)
        else:
            headers = lookups.headers()[index]
            key = (address, headers) if message.key_was_read else headers
            self._store(self._by_headers, key, entry, 1 + len(headers) // 200)
            self._reading_headers.add(start.name)
        return entry.route

    def _delayed(self, key: bytes | str, lookups: Lookups, index: int) -> Route | None:
        route = self._if_delayed.get(key)
        return route if route and lookups.delays()[index] else None

    def _look_up(self, start: str, lookups: Lookups, index: int) -> Route | None:
        address = lookups.addresses[index]
        route = self._by_address.get(start) or self._delayed(start, lookups, index)
        if route or start not in self._reading_headers:
            return route
        headers = lookups.headers()[index]
        return self._by_headers.get(headers) or self._by_headers.get((address, headers))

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

    def _store_by_address(
        self, table: _Table, entry: _Entry, start: Exchange, address: bytes, message: Envelope
    ) -> None:
        self._store(table, address, entry)
        if not message.key_was_read:
            self._store(table, start.name, entry)

    def _store(self, table: _Table, key: Hashable, entry: _Entry, size: int = 1) -> None:
        table[key] = entry.route
        entry.keys.append(key)
        entry.size += size
        self._size += size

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
            for table in (self._by_address, self._if_delayed, self._by_headers):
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
