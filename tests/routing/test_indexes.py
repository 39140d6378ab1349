"""Each router's index, against a plain look at every binding."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exchanged.routing import destinations
from exchanged.routing import headers as headers_type
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Binding, Envelope
from exchanged.routing.walk import Walk
from exchanged.v1 import topology_pb2
from tests.routing.test_topic import plainly_matches, words
from tests.wire import message, table


def bound(queue, key="", arguments=None):
    wanted = topology_pb2.Binding(source="e", queue=queue, key=key, arguments=table(arguments))
    return Binding.from_proto(wanted)


def exchange_of(kind, bindings=()):
    exchange = Exchange(topology_pb2.Exchange(name="e", type=kind))
    for binding in bindings:
        exchange.bind(binding)
    return exchange


def envelope(key="", headers=None):
    return Envelope(key, message(headers=headers).SerializeToString())


def reached(exchange, sent):
    return Walk({"e": exchange}, exchange, sent, after_delay=False).queues


def headers_match(arguments, headers):
    found = [
        name in headers and value in (None, "", headers[name])
        for name, value in arguments.items()
        if name != "x-match"
    ]
    return any(found) if arguments.get("x-match") == "any" else all(found)


PLAIN = {
    "direct": lambda key, arguments, sent, headers: key == sent,
    "fanout": lambda key, arguments, sent, headers: True,
    "topic": lambda key, arguments, sent, headers: plainly_matches(words(key), words(sent)),
    "headers": lambda key, arguments, sent, headers: headers_match(arguments, headers),
}
KEYS = st.sampled_from(["a", "a.b", "a.#", "*"])
TABLES = st.dictionaries(
    st.sampled_from(["a", "as", "é", "z"]), st.sampled_from([1, 2, "1", "", None]), max_size=3
)
MODES = st.sampled_from([{}, {"x-match": "all"}, {"x-match": "any"}])
BINDINGS = st.tuples(st.sampled_from("pqrstu"), KEYS, st.builds(dict.__or__, TABLES, MODES))


@pytest.mark.parametrize("kind", PLAIN)
@settings(max_examples=120)
@given(
    pool=st.lists(BINDINGS, min_size=8, max_size=8),
    toggles=st.lists(st.integers(0, 7), min_size=4, max_size=24),
    sent=st.lists(st.tuples(KEYS, TABLES), min_size=3, max_size=3),
    few=st.sampled_from([1, 3, 16]),
)
def test_an_index_agrees_with_the_plain_rule_as_bindings_come_and_go(
    kind, pool, toggles, sent, few
):
    exchange, present = exchange_of(kind), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(destinations, "_MOST_IN_A_TUPLE", few)
        patch.setattr(headers_type, "_FEW_NAMES", few)
        for queue, *rule in map(pool.__getitem__, toggles):
            binding = bound(queue, *rule)
            if present.pop(binding, None):
                exchange.unbind(binding)
            else:
                present[binding] = rule
                exchange.bind(binding)
            for each in sent:
                matching = [b for b, rule in present.items() if PLAIN[kind](*rule, *each)]
                assert reached(exchange, envelope(*each)) == {b.destination.name for b in matching}
                explainer = exchange.router.explainer(envelope(*each))
                assert list(filter(explainer.matches, present)) == matching


@pytest.mark.parametrize(
    ("arguments", "headers"),
    [
        (lambda n: {"region": "eu", "tenant": n}, {"region": "eu", "tenant": 7}),
        (lambda n: {"tenant": n, "zone": "eu"}, {"zone": "eu", "tenant": 7}),
        (lambda n: {"x-match": "any", "a": n, "b": -n}, {"a": 7, "b": 1}),
        (lambda n: {"all": 1, f"h{n}": None}, {"all": 1, "h7": 1}),
        (lambda n: {"a": n // 100, "b": n // 10 % 10, "c": n % 10}, {"a": 0, "b": 0, "c": 7}),
    ],
)
def test_the_cost_of_headers_does_not_grow_with_bindings_that_do_not_match(arguments, headers):
    costs = []
    for count in (700, 2800):
        exchange = exchange_of("headers", [bound(f"q{n}", "", arguments(n)) for n in range(count)])
        sent = envelope(headers=headers)
        assert reached(exchange, sent) == {"q7"}
        costs.append(sent.work)
    assert costs[0] == costs[1] < 25


def test_unbinding_headers_leaves_nothing_behind():
    tables = [{}, {"a": 1}, {"a": 1, "b": 2, "c": 3}, {"x-match": "any", "a": 1, "c": None}]
    bindings = [bound(f"q{n}", "", each) for n in range(20) for each in tables]
    exchange = exchange_of("headers", bindings)
    for binding in bindings:
        exchange.unbind(binding)
    router = exchange.router
    assert (router._root.children, router._root.destinations, router._names) == ({}, (), {})
