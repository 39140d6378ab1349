import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exchanged.errors import Reason, Refused
from exchanged.routing import cache, destinations
from exchanged.routing.cache import Routes
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Binding, Destination, Envelope
from exchanged.routing.walk import Walk
from exchanged.state.projection import FrameLookups, frame_of
from exchanged.v1 import topology_pb2
from tests.wire import message, table


class Topology:
    """Changes exchanges and queues, and tells the cache as a virtual host does."""

    def __init__(self):
        self.exchanges = {}
        self.queues = set()
        self.routes = Routes(self.exchanges, after_delay=False)
        self.declare("", "direct")

    def declare(self, name, kind, alternate=None):
        arguments = {} if alternate is None else {"alternate-exchange": alternate}
        if kind == "x-delayed-message":
            arguments["x-delayed-type"] = "direct"
        declaration = topology_pb2.Exchange(name=name, type=kind, arguments=table(arguments))
        self.exchanges[name] = Exchange(declaration)
        self.routes.forget_exchange(name)

    def toggle_exchange(self, name, kind, alternate):
        if name not in self.exchanges:
            self.declare(name, kind, alternate)
            return
        for source in self.exchanges.values():
            for binding in [b for b in source.bindings if b.destination == ("exchange", name)]:
                source.unbind(binding)
                self.routes.forget_exchange(source.name)
        del self.exchanges[name]
        self.routes.forget_exchange(name)

    def toggle_queue(self, name):
        router = self.exchanges[""].router
        change = router.remove if name in self.queues else router.add
        change(Binding("", Destination("queue", name), name))
        self.queues ^= {name}
        self.routes.forget_queue(name)

    def toggle_binding(self, source, target, key="", arguments=None):
        """A target in capitals is an exchange."""
        if source not in self.exchanges or (target.isupper() and target not in self.exchanges):
            return
        wanted = topology_pb2.Binding(source=source, key=key, arguments=table(arguments))
        setattr(wanted, "exchange" if target.isupper() else "queue", target)
        binding, exchange = Binding.from_proto(wanted), self.exchanges[source]
        (exchange.unbind if binding in exchange.bindings else exchange.bind)(binding)
        self.routes.forget_exchange(source)

    def exchange(self, name):
        if name not in self.exchanges:
            raise Refused(Reason.EXCHANGE_NOT_FOUND, name)
        return self.exchanges[name]

    def find(self, *sent):
        return self.routes.find_all(lookups_of(sent), self.exchange, {})

    def cost(self, *sent):
        before = self.routes.work
        self.find(*sent)
        return self.routes.work - before


class CountingLookups(FrameLookups):
    cuts = 0

    def _read_headers(self):
        self.cuts += 1
        return super()._read_headers()


def lookups_of(sent):
    return CountingLookups(frame_of([each.SerializeToString() for each in sent]))


def wide(kind, key="", queues=1000):
    topology = Topology()
    topology.declare("W", kind)
    for number in range(queues):
        topology.toggle_binding("W", f"q{number}", key)
    return topology


NAMES = st.sampled_from("ABC")
KEYS = st.sampled_from(["1", "2"])
TABLES = st.dictionaries(st.sampled_from(["h", "x-delay"]), st.integers(0, 1), max_size=1)
TYPES = st.sampled_from(
    ["direct", "topic", "fanout", "headers", "x-consistent-hash", "x-delayed-message"]
)
EXCHANGES = st.tuples(st.just("toggle_exchange"), NAMES, TYPES, st.sampled_from([None, "", *"ABC"]))
BINDINGS = st.tuples(st.just("toggle_binding"), NAMES, st.sampled_from("ABCpqr"), KEYS, TABLES)
CHANGES = EXCHANGES | BINDINGS | BINDINGS | st.tuples(st.just("toggle_queue"), KEYS)
EVERY_MESSAGE = [
    message(exchange, key, headers=headers)
    for exchange in ["", *"ABC"]
    for key in ["", "1", "2"]
    for headers in ({}, {"h": 1}, {"x-delay": 1}, {"x-delay": 2, "h": 1}, {"x-delay": 0})
]


@settings(max_examples=150)
@given(st.lists(EXCHANGES, max_size=3), st.lists(CHANGES, min_size=5, max_size=25), st.booleans())
def test_a_cached_route_is_what_a_new_walk_finds_as_the_topology_changes(first, changes, small):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(destinations, "_MOST_IN_A_TUPLE", 1)
        patch.setattr(cache, "_WIDE", 2)
        if small:
            patch.setattr(cache, "_CAPACITY", 60)
            patch.setattr(cache, "_WIDE_CAPACITY", 60)
        topology = Topology()
        for method, *arguments in first + changes:
            getattr(topology, method)(*arguments)
            for sent, route in zip(EVERY_MESSAGE, topology.find(*EVERY_MESSAGE), strict=True):
                if not (start := topology.exchanges.get(sent.exchange)):
                    assert route is None
                    continue
                encoded = sent.SerializeToString()
                walk = Walk(topology.exchanges, start, Envelope(sent.routing_key, encoded), False)
                assert fields(route) == fields(walk.route())
                assert fields(topology.routes.find(start, sent.routing_key, encoded)) == fields(
                    route
                )
        for name in ["", *"ABC"]:
            topology.routes.forget_exchange(name)
        routes = topology.routes
        assert (len(routes), routes._size, routes._wide_size, routes._dependents) == (0, 0, 0, {})


def fields(route):
    return [getattr(route, name) for name in route.__slots__]


def test_a_change_drops_only_the_routes_that_it_can_affect():
    topology = Topology()
    topology.declare("A", "direct", alternate="")
    topology.declare("B", "direct", alternate="C")
    sent = [message("", "p"), message("", "q"), message("A", "p"), message("B", "p")]

    def walked_again():
        return [index for index, each in enumerate(sent) if topology.cost(each)]

    topology.find(*sent)
    topology.toggle_queue("other")
    topology.declare("D", "fanout")
    assert walked_again() == []
    topology.toggle_queue("p")
    assert walked_again() == [0, 2]
    topology.declare("C", "fanout")
    assert walked_again() == [3]
    topology.toggle_binding("A", "q", "q")
    assert walked_again() == [2]


@pytest.mark.parametrize("limit", [0, 50, 500])
def test_a_limited_call_makes_progress_and_goes_on_where_it_stopped(limit):
    topology = wide("headers", queues=0)
    topology.toggle_binding("W", "q", "", {"h": 7})
    sent = [message("gone" if n == 5 else "W", str(n), headers={"h": n}) for n in range(200)]
    lookups, refusals, known, calls = lookups_of(sent), {}, None, 0
    while known is None or known.count(None) > len(refusals):
        before, earlier = topology.routes.work, known or [None] * 200
        known = topology.routes.find_all(lookups, topology.exchange, refusals, known, limit)
        assert 0 < topology.routes.work - before <= limit + 20
        assert all(old in (None, new) for old, new in zip(earlier, known, strict=True))
        topology.routes.forget()
        calls += 1
    assert (calls > 1, lookups.cuts, list(refusals)) == (True, 1, [5])
    assert [index for index, route in enumerate(known) if route and route.queues] == [7]


def test_headers_are_cut_out_only_for_a_router_that_reads_them():
    topology = wide("headers", queues=0)
    topology.toggle_binding("W", "q", "", {"h": 1})
    for exchange, cuts in (("W", 1), ("", 0), ("W", 1)):
        lookups = lookups_of([message(exchange, str(n), headers={"h": n}) for n in range(5)])
        assert all(topology.routes.find_all(lookups, topology.exchange, {}))
        assert lookups.cuts == cuts


def test_all_delays_share_a_route_and_an_invalid_one_is_still_refused():
    topology = wide("x-delayed-message", "q", queues=1)
    first, *others = topology.find(*(message("W", headers={"x-delay": n}) for n in range(1, 500)))
    assert (set(others), len(topology.routes)) == ({first}, 2)
    delays = [7, 0.5, "8", 0, -1, "soon", None, 10**15]
    routes = topology.find(*(message("W", headers={"x-delay": each}) for each in delays))
    assert [route and route.queues for route in routes] == [()] * 3 + [("q0",)] * 2 + [None] * 3


@pytest.mark.parametrize(("kind", "key"), [("fanout", ""), ("topic", "#")])
def test_distinct_keys_share_a_wide_route_and_do_not_pay_for_its_width(kind, key):
    topology = wide(kind, key)
    assert topology.cost(message("W", "first")) >= 500
    sent = [message("W", str(number)) for number in range(100)]
    assert topology.cost(*sent) < 100 * 20
    assert len(set(topology.find(*sent))) == 1


def test_a_wide_route_outlasts_a_flood_of_keys(monkeypatch):
    monkeypatch.setattr(cache, "_CAPACITY", 100)
    topology = wide("fanout")
    (before,) = topology.find(message("W"))
    topology.find(*[message("", str(number)) for number in range(500)])
    assert topology.find(message("W")) == [before]


def test_wide_routes_are_bounded_too(monkeypatch):
    monkeypatch.setattr(cache, "_WIDE_CAPACITY", 3000)
    topology = wide("topic", "#")
    for number in range(10):
        topology.toggle_binding("W", f"only{number}", str(number))
    topology.find(*[message("W", str(number)) for number in range(10)])
    assert len(topology.routes) == 2
