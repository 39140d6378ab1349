from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exchanged.routing import nearness, topic
from exchanged.routing.exchange import Exchange
from exchanged.routing.explain import explain as explain_in_steps
from exchanged.routing.router import Binding, Destination, Envelope
from exchanged.routing.steps import finish
from exchanged.v1 import topology_pb2
from tests.harness import wait_until
from tests.wire import Wire, message, refused, table


def explain(wire, *args, **kwargs):
    return wire.call("ExplainRoute", message=message(*args, **kwargs))


def way(explained):
    return [(step.exchange, step.via, step.from_exchange) for step in explained.steps]


def test_the_way_is_told_and_nothing_is_published(wire):
    wire.queue()
    wire.exchange("spare", "fanout")
    wire.exchange("inner", "direct", {"alternate-exchange": "spare"})
    wire.bind("spare", queue="q")
    for pattern in ("a.*", "#", "b.*", "b.a"):
        wire.bind("amq.topic", pattern, exchange="inner")
    explained = explain(wire, "amq.topic", "a.b")
    assert way(explained) == [
        ("amq.topic", "published", ""),
        ("inner", "binding", "amq.topic"),
        ("spare", "alternate", "inner"),
    ]
    assert [each.key for each in explained.steps[0].matched] == ["a.*", "#"]
    assert explained.queues == ["q"]
    assert not explained.HasField("delay")
    assert not explained.steps[0].misses
    assert wire.publish(message(key="none")).first_sequence == 1


def test_a_last_resort_a_cycle_and_a_missing_alternate_are_told(wire):
    wire.exchange("outer", "fanout", {"alternate-exchange": "spare"})
    wire.exchange("inner", "fanout")
    wire.exchange("spare", "fanout", {"alternate-exchange": "gone"})
    wire.bind("outer", exchange="inner")
    wire.bind("inner", exchange="outer")
    explained = explain(wire, "outer")
    assert way(explained)[2] == ("spare", "last-resort", "outer")
    assert [step.notes for step in explained.steps] == [
        [],
        ['a binding leads to exchange "outer", which this pass visits only once'],
        ['its alternate exchange "gone" does not exist', "it has no bindings"],
    ]


def test_a_delay_is_told_with_the_way_after_it(wire):
    wire.queue()
    wire.exchange("later", "x-delayed-message", {"x-delayed-type": "direct"})
    wire.bind("later", "q", queue="q")
    explained = explain(wire, "later", headers={"x-delay": 1500})
    assert [(s.via, s.held, s.matched_count) for s in explained.steps] == [
        ("published", True, 0),
        ("due", False, 1),
    ]
    assert (explained.queues, explained.delay.ToMilliseconds()) == (["q"], 1500)
    assert explain(wire, "later", "k", headers={"x-delay": 1500}).steps[1].misses
    assert "no x-delay" in explain(wire, "later").steps[0].notes[0]


def test_a_hash_tells_what_it_hashed_and_picked(wire):
    wire.exchange("e", "x-consistent-hash", {"hash-header": "user"})
    for name, weight in (("a", "1"), ("b", "2")):
        wire.queue(name)
        wire.bind("e", weight, queue=name)
    explained = explain(wire, "e", headers={"user": 7})
    (pick,) = explained.steps[0].matched
    assert explained.queues == [pick.queue]
    assert explained.steps[0].notes == [
        f'it hashed the header "user", which is 7, and picked queue "{pick.queue}", whose weight '
        f"is {pick.key} of 3"
    ]


@pytest.mark.parametrize(
    ("kind", "key", "bound", "why"),
    [
        ("topic", "order.paid", "oder.*", 'the pattern has "oder" where the key has "order"'),
        ("topic", "order.paid.eu", "order.*", "the pattern has no place for the key's word"),
        ("topic", "order", "order.*", 'the key has no word for the pattern\'s "*"'),
        ("topic", "a.b.order.paid", "#.order.payed", '"payed" where the key has "paid"'),
        ("topic", "order.paid", "order.pa*", "wildcards only as whole words"),
        ("direct", "order.paid", "order.piad", 'its key is "order.piad", not "order.paid"'),
        ("direct", "order.paid", "Order.Paid", "only in case"),
        ("direct", "order.paid", "order.paid ", "only in white space"),
        ("direct", "order.paid", "order.*", "wildcards only in a topic exchange"),
    ],
)
def test_the_nearest_binding_comes_first_and_says_why_it_missed(wire, kind, key, bound, why):
    wire.queue()
    for each in ("invoice.sent.us", bound, "user.new"):
        wire.bind(f"amq.{kind}", each, queue="q")
    first, *others = explain(wire, f"amq.{kind}", key).steps[0].misses
    assert (first.binding.key, len(others)) == (bound, 2)
    assert why in first.why


def test_a_headers_exchange_names_the_headers_that_missed(wire):
    wire.queue()
    wire.bind("amq.headers", "", {"x": 1, "y": 1}, queue="q")
    wire.bind("amq.headers", "", {"x-match": "any", "z": None}, queue="q")
    wire.bind("amq.headers", "", {"type": "read", "size": 1}, queue="q")
    explained = explain(wire, "amq.headers", headers={"type": "read", "size": "1"})
    assert [miss.why for miss in explained.steps[0].misses] == [
        'the header "size" is "1", not 1',
        'it needs any one attribute, but the header "z" is missing',
        'the header "x" is missing; the header "y" is missing',
    ]


def test_the_default_exchange_has_the_queues_for_bindings(wire):
    wire.queue("invoices")
    wire.queue("orders")
    assert explain(wire, "", "orders").steps[0].matched[0].queue == "orders"
    assert explain(wire, "", "odrers").steps[0].misses[0].binding.queue == "orders"


def test_only_the_first_hundred_matches_are_shown(wire):
    wire.queue()
    for number in range(101):
        wire.bind("amq.fanout", str(number), queue="q")
    (step,) = explain(wire, "amq.fanout").steps
    assert (len(step.matched), step.matched_count) == (100, 101)


@pytest.mark.parametrize(
    ("wrong", "code", "reason"),
    [
        (message("missing"), "NOT_FOUND", "EXCHANGE_NOT_FOUND"),
        (message(key="k" * 256), "INVALID_ARGUMENT", "NAME_TOO_LONG"),
        (message("later", headers={"x-delay": "soon"}), "INVALID_ARGUMENT", "INVALID_DELAY"),
        (message(ttl={"seconds": -1}), "INVALID_ARGUMENT", "INVALID_DURATION"),
        (message(body=bytes((16 << 20) + 1)), "INVALID_ARGUMENT", "MESSAGE_TOO_LARGE"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_a_publish_would_refuse_is_refused(wire, wrong, code, reason):
    wire.exchange("later", "x-delayed-message", {"x-delayed-type": "direct"})
    with refused(code, reason):
        wire.publish(wrong)
    with refused(code, reason):
        wire.call("ExplainRoute", message=wrong)


@pytest.mark.parametrize(
    "key",
    ["tenant.5123.order.craeted", "tneant.5123.order.created", "tenant.5123.oder.created.late"],
)
def test_among_100_000_bindings_few_get_a_close_look(key):
    queue = Destination("queue", "q")
    bindings = [Binding("e", queue, f"tenant.{n}.*.created") for n in range(50_000)]
    bindings += [Binding("e", queue, f"tenant.{n}.order.deleted") for n in range(50_000)]
    misses = finish(topic.TopicRouter({}).explainer(Envelope(key, b"")).misses(bindings, 5))
    assert misses[0].binding.key == "tenant.5123.*.created"
    looks = count()
    finish(nearness.nearest(key, bindings, lambda _: (next(looks), ""), len, 5))
    assert next(looks) <= 120


@pytest.mark.parametrize("kind", ["direct", "topic", "fanout", "headers", "x-consistent-hash"])
@pytest.mark.parametrize("number", [7, 0])
def test_steps_are_short_and_changes_between_them_do_not_show(kind, number):
    exchange = Exchange(topology_pb2.Exchange(name="e", type=kind))
    for n in range(1, 10_000):
        wanted = topology_pb2.Binding(source="e", queue=f"q{n}", key=str(n))
        wanted.MergeFrom(topology_pb2.Binding(arguments=table({"h": n})))
        exchange.bind(Binding.from_proto(wanted))
    exchanges = {"e": exchange}
    encoded = message(headers={"h": number}).SerializeToString()
    expected = finish(explain_in_steps(exchanges, [], exchange, Envelope(str(number), encoded)))
    assert expected.steps[0].matched or expected.steps[0].misses

    costs = list(explain_in_steps(exchanges, [], exchange, Envelope(str(number), encoded)))
    assert max(costs) <= 5000 < sum(costs)
    steps = explain_in_steps(exchanges, [], exchange, Envelope(str(number), encoded))
    next(steps)
    for binding in list(exchanges.pop("e").bindings):
        exchange.unbind(binding)
    assert finish(steps) == expected


EXCHANGES = st.sampled_from(["e0", "e1", "e2", "e3"])
QUEUES = ["q0", "q1", "q2"]
KEYS = st.sampled_from(["1", "2", "1.2"])
TABLES = st.dictionaries(st.sampled_from("hi"), st.integers(1, 2))
TYPES = st.sampled_from(["direct", "topic", "fanout", "headers", "x-consistent-hash"])
_vhosts = count()


@settings(max_examples=40)
@given(
    exchanges=st.lists(
        st.tuples(TYPES, st.booleans(), st.none() | EXCHANGES), min_size=4, max_size=4
    ),
    bindings=st.lists(
        st.tuples(EXCHANGES, EXCHANGES | st.sampled_from(QUEUES), KEYS | st.just("#.2"), TABLES),
        min_size=4,
        max_size=12,
    ),
    sent=st.lists(st.tuples(EXCHANGES, KEYS, TABLES, st.integers(0, 1)), min_size=4, max_size=8),
)
def test_the_queues_are_those_that_a_publish_reaches(daemon, exchanges, bindings, sent):
    with Wire(daemon.address, f"explain-{next(_vhosts)}") as wire:
        wire.call("DeclareVhost", name=wire.vhost)
        for name in QUEUES:
            wire.queue(name)
        for number, (kind, delays, alternate) in enumerate(exchanges):
            arguments = {"alternate-exchange": alternate} if alternate else {}
            if delays:
                kind, arguments["x-delayed-type"] = "x-delayed-message", kind
            wire.exchange(f"e{number}", kind, arguments)
        for source, target, key, attributes in bindings:
            hashes = exchanges[int(source[1])][0] == "x-consistent-hash"
            destination = {"queue" if target in QUEUES else "exchange": target}
            wire.bind(source, key[-1] if hashes else key, attributes, **destination)
        messages = [
            message(exchange, key, b"%d" % number, {**headers, "x-delay": delay})
            for number, (exchange, key, headers, delay) in enumerate(sent)
        ]
        explained = [wire.call("ExplainRoute", message=each) for each in messages]
        wire.publish(*messages)
        wait_until(lambda: not any(e.stats.delayed for e in wire.call("ListExchanges").exchanges))
        arrived = {name: {d.message.body for d in wire.drain(name)} for name in QUEUES}
        wire.call("DeleteVhost", name=wire.vhost)
    for each, told in zip(messages, explained, strict=True):
        assert told.queues == [name for name in QUEUES if each.body in arrived[name]]
        shown = {binding.queue for step in told.steps for binding in step.matched}
        assert shown - {""} == set(told.queues)
