"""Whatever is read a batch at a time must come out as it would for each message alone."""

from hashlib import blake2b

import pytest
from hypothesis import given
from hypothesis import strategies as st

from exchanged import limits
from exchanged.errors import Refused
from exchanged.routing import delayed
from exchanged.routing.cache import Routes
from exchanged.routing.router import Envelope
from exchanged.routing.walk import Walk
from exchanged.state import batch as batches
from exchanged.state import projection, topology
from exchanged.state.batch import check_in_steps
from exchanged.state.vhost import State
from exchanged.v1 import topology_pb2
from exchanged.v1.encoded_pb2 import Labels
from exchanged.v1.message_pb2 import Message
from tests.wire import binding, message, nested, table

BODY_LIMIT = 400
names = st.sampled_from(["", "a", "é" * 127, "x" * 255, "x" * 256])
values = st.sampled_from([1, "1", None, "x" * 300, nested(3), nested(17), {"k" * 256: 1}])
values |= st.recursive(
    values, lambda each: st.lists(each) | st.dictionaries(names, each), max_leaves=3
)
whole = st.builds(
    message,
    key=names,
    body=st.sampled_from([b"", b"x" * BODY_LIMIT, b"x" * (BODY_LIMIT + 1)]),
    headers=st.none() | st.dictionaries(names, values, max_size=2),
    message_id=names,
    idempotency_key=st.sampled_from(["", "", "", "k"]),
    ttl=st.sampled_from([None, None, None, {}, {"seconds": -1}]),
).map(Message.SerializeToString)
# Cut short; two end to end, where the last of each field counts; a key that is not UTF-8.
odd = whole.map(lambda data: data[:-1]) | st.tuples(whole, whole).map(b"".join)
encoded = whole | whole | odd | st.just(b"\x12\x01\xff")


def check_batch(*arguments):
    steps = check_in_steps(*arguments)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def test_a_label_is_a_message_without_its_body():
    numbers = [
        {(field.name, field.number) for field in kind.DESCRIPTOR.fields}
        for kind in (Message, Labels.Label)
    ]
    assert numbers[0] - numbers[1] == {("body", 4)}


def looked_at_closely(data):
    try:
        batches._check_one(data, BODY_LIMIT)
        sent = Message.FromString(data)
        ttl = limits.check_duration("", sent.ttl.ToNanoseconds()) if sent.HasField("ttl") else None
    except Refused as refusal:
        return refusal.reason
    except Exception:
        return "MALFORMED_MESSAGE"
    key = sent.idempotency_key.encode()
    return ttl, blake2b(key, digest_size=16).digest() if key else None


@given(st.lists(encoded, max_size=4))
def test_the_short_cuts_miss_no_fault(messages):
    batch = check_batch(messages, BODY_LIMIT)
    for index, data in enumerate(messages):
        if refusal := batch.refusals.get(index):
            assert refusal.reason == looked_at_closely(data)
            continue
        assert (batch.ttls.get(index), batch.keys.get(index)) == looked_at_closely(data)
        address, sent = map(Message.FromString, (batch.lookups.addresses[index], data))
        assert address == Message(exchange=sent.exchange, routing_key=sent.routing_key)


def with_name(place, name):
    if place in batches._AMQP_NAMES:
        return Message(amqp={place: name})
    if place in batches._NAMES:
        return Message(**{place: name})
    return message(headers=place(name))


@pytest.mark.parametrize(
    "place",
    [
        *batches._NAMES,
        *batches._AMQP_NAMES,
        lambda name: {name: 1},
        lambda name: {"a": {name: 1}},
        lambda name: {"a": [1, [{"b": {name: 1, "c": 2}}], [{"b": 1}], "d"]},
    ],
)
def test_a_long_name_is_found_wherever_it_is(place):
    sent = [with_name(place, "x" * size).SerializeToString() for size in (1, 255, 256, 1)]
    refusals = check_batch(sent, BODY_LIMIT).refusals
    assert {index: each.reason for index, each in refusals.items()} == {2: "NAME_TOO_LONG"}


@given(st.lists(st.booleans(), min_size=14, max_size=19), st.sampled_from([[], {}, 1]))
def test_deep_nesting_is_found_whatever_it_is_made_of(levels, value):
    depth = len(levels) + (value != 1)
    for is_list in levels:
        value = [value, 1] if is_list else {"": value}
    sent = [message(headers={"a": each}).SerializeToString() for each in (value, [1])]
    assert list(check_batch(sent, BODY_LIMIT).refusals) == [0] * (depth > limits.TABLE_DEPTH)


@pytest.mark.parametrize("size", [0, 70_000])
def test_a_fault_is_found_among_intricate_headers_and_large_bodies(size):
    def tree(depth, name):
        return [[tree(depth - 1, name)], {name: tree(depth - 1, name)}] if depth else 1

    tables = [{"a": tree(5, "b")}, {"a": [tree(4, "b"), nested(16)]}, {"a": "x" * 131_072}, {}]
    sent = [message(body=bytes(size), headers=each).SerializeToString() for each in tables]
    refusals = check_batch([*sent, b"\x12\x01\xff"], limits.DEFAULT_BODY_BYTES).refusals
    reasons = {index: each.reason for index, each in refusals.items()}
    assert reasons == {1: "TABLE_TOO_DEEP", 2: "TABLE_TOO_LARGE", 4: "MALFORMED_MESSAGE"}


def test_the_messages_of_a_task_queue_are_not_decoded_one_by_one(monkeypatch):
    monkeypatch.delattr(batches, "_check_one")
    headers = {f"header-{n}": "é" * 100 for n in range(13)} | {"a": [1, 2], "b": {"c": {"d": 1}}}
    amqp = {"content_encoding": "utf-8", "user_id": "me", "encoded": b"\xff" * 500}
    sent = message(headers=headers, amqp=amqp, correlation_id="x" * 36, ttl={"seconds": 1})
    batch = check_batch([sent.SerializeToString()] * 50, limits.DEFAULT_BODY_BYTES)
    assert (batch.refusals, batch.ttls[49], batch.user_ids[49]) == ({}, 10**9, "me")


def delay_or_zero(sent):
    try:
        return delayed.delay_of(sent.headers.get("x-delay"))
    except Refused:
        return 0


delays = st.integers(-5, 5) | st.floats() | st.sampled_from(["1.5", "x" * 300, None, True, []])
delays |= st.integers(limits.DELAY_MS - 1, limits.DELAY_MS + 1)


@given(st.lists(st.dictionaries(st.sampled_from(["h", "x-delay"]), delays)))
def test_the_delays_of_a_batch_are_those_of_its_messages(tables):
    sent = [message(headers=each) for each in tables]
    frame = projection.frame_of([each.SerializeToString() for each in sent])
    assert projection.delays_in(frame) == list(map(delay_or_zero, sent))


def maze():
    """Some routes depend on the key, some on the headers, and some on both."""
    state = State("/")
    inner = {"x-delayed-type": "direct"}
    exchange = topology_pb2.Exchange(name="d", type="x-delayed-message", arguments=table(inner))
    state.apply(topology.declare_exchange(state, exchange))
    for name in "pqr":
        state.apply(topology.declare_queue(state, topology_pb2.Queue(name=name)))
    for each in (
        binding("amq.topic", "a", queue="p"),
        binding("amq.topic", "b", exchange="amq.headers"),
        binding("amq.headers", "", {"h": 1}, queue="q"),
        binding("amq.headers", "", {"h": 2}, exchange="amq.direct"),
        binding("amq.direct", "b", queue="r"),
        binding("d", "a", queue="r"),
    ):
        state.apply(topology.bind(state, each))
    return state


routable = st.builds(
    message,
    exchange=st.sampled_from(["", "amq.topic", "amq.headers", "d"]),
    key=st.sampled_from(["", "a", "b", "p"]),
    headers=st.dictionaries(st.sampled_from(["h", "x-delay"]), st.integers(0, 2)),
)


@given(st.lists(st.lists(routable, max_size=12), max_size=6), st.sampled_from(["", "d"]))
def test_a_remembered_route_is_the_one_that_a_walk_would_find(requests, start):
    state = maze()
    routes = Routes(state.exchanges, after_delay=bool(start))
    for messages in requests:
        frame = projection.frame_of([each.SerializeToString() for each in messages])
        lookups = projection.FrameLookups(frame, start)
        found = routes.find_all(lookups, state.exchange, {})
        for sent, route, delay in zip(messages, found, lookups.delays(), strict=True):
            envelope = Envelope(sent.routing_key, sent.SerializeToString())
            first = state.exchanges[start or sent.exchange]
            walk = Walk(state.exchanges, first, envelope, after_delay=bool(start))
            waits = delay if route.delayed_exchanges else 0
            assert (set(route.queues), waits) == (walk.queues, walk.delay)
            assert route.exchange == first.name
