import pytest

from exchanged.routing.cache import Routes
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Binding, Destination
from exchanged.v1 import topology_pb2
from tests.wire import message, table


def exchanges_of(bindings, alternates):
    """Capitals are direct exchanges, except that D and E delay. Small letters are queues."""
    exchanges = {}
    for name in "ABCDEXYZ":
        arguments = {"alternate-exchange": alternates[name]} if name in alternates else {}
        if name in "DE":
            arguments["x-delayed-type"] = "direct"
        kind = "x-delayed-message" if name in "DE" else "direct"
        declaration = topology_pb2.Exchange(name=name, type=kind, arguments=table(arguments))
        exchanges[name] = Exchange(declaration)
    for source, target in bindings.split():
        kind = "exchange" if target.isupper() else "queue"
        exchanges[source].bind(Binding(source, Destination(kind, target), "k"))
    return exchanges


def route(bindings, alternates, start="A", after_delay=False):
    exchanges = exchanges_of(bindings, alternates)
    encoded = message(headers={"x-delay": 5}).SerializeToString()
    return Routes(exchanges, after_delay).find(exchanges[start], "k", encoded)


@pytest.mark.parametrize(
    ("bindings", "alternates", "expected"),
    [
        pytest.param("AB BC Cq", {}, "q", id="a chain"),
        pytest.param("AB AC Bq Cq Aq", {}, "q", id="one copy a queue"),
        pytest.param("AA AB BA Bq", {}, "q", id="cycles end"),
        pytest.param("Xq", {"A": "X"}, "q", id="an alternate"),
        pytest.param("Ap Xq", {"A": "X"}, "p", id="no alternate after a match"),
        pytest.param("Yq", {"A": "X", "X": "Y"}, "q", id="an alternate's alternate"),
        pytest.param("", {"A": "X", "X": "A"}, "", id="a cycle of alternates"),
        pytest.param("Ap AB Xq", {"B": "X"}, "pq", id="each exchange has its own alternate"),
        pytest.param("AB Xq", {"A": "X"}, "q", id="a match that leads nowhere"),
        pytest.param("AB BA Xq", {"B": "X"}, "q", id="a match that leads in a circle"),
        pytest.param("AB BC Xp Yq", {"A": "X", "B": "Y"}, "p", id="only until it lands"),
        pytest.param("AB BC Yq", {"A": "X", "B": "Y"}, "q", id="until none is left"),
        pytest.param("AB XC Zq", {"A": "X", "X": "Z"}, "q", id="a late alternate's alternate"),
        pytest.param("AB Xp Yq", {"A": "X", "B": "Y"}, "q", id="an unmatched exchange first"),
        pytest.param("AD Dq", {}, "D", id="held through a binding"),
        pytest.param("Dq", {"A": "D"}, "D", id="held as an alternate"),
        pytest.param("AD Xq", {"A": "X", "D": "X"}, "D", id="held is not unrouted"),
        pytest.param("Aq AD AE", {}, "qDE", id="queued and held twice"),
    ],
)
def test_a_pass_reaches(bindings, alternates, expected):
    found = route(bindings, alternates)
    assert "".join(found.queues + found.delayed_exchanges) == expected


def test_a_served_delay_is_not_served_again():
    found = route("DE ED Eq", {}, start="D", after_delay=True)
    assert (found.queues, found.delayed_exchanges) == (("q",), ())


def test_a_missing_alternate_is_skipped_and_noted_once():
    found = route("AB Xq", {"A": "X", "B": "nowhere"})
    assert (found.queues, found.missing_alternates) == (("q",), ("B",))


def test_a_route_that_depended_on_headers_is_not_remembered_by_its_address():
    exchanges = exchanges_of("AD Dq Bq", {})
    routes = Routes(exchanges, after_delay=False)
    for start in "AB":
        routes.find(exchanges[start], "k", b"")
    assert len(routes) == 1


def test_the_cache_is_bounded():
    exchanges = exchanges_of("Aq", {})
    routes = Routes(exchanges, after_delay=False)
    for n in range(70_000):
        routes.find(exchanges["A"], str(n), b"")
    assert 0 < len(routes) < 40_000
