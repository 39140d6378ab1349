"""Whatever is read a batch at a time must come out as it would for each message alone."""

from hypothesis import given
from hypothesis import strategies as st

from exchanged.errors import Refused
from exchanged.routing.cache import Routes
from exchanged.routing.router import Envelope
from exchanged.routing.walk import Walk
from exchanged.state import batch as batches
from exchanged.state import projection, topology
from exchanged.state.batch import Batch, check_in_steps
from exchanged.state.vhost import State
from exchanged.v1 import topology_pb2
from exchanged.v1.encoded_pb2 import Labels
from exchanged.v1.message_pb2 import Message
from tests.wire import binding, message, nested, table

BODY_LIMIT = 400
names = st.sampled_from(["", "a", "é" * 127, "x" * 255, "x" * 256])
values = st.sampled_from([1, "1", None, "x" * 300, nested(3), nested(17), {"k" * 256: 1}])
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
    alone = Batch([data], None)
    try:
        batches._check_one(alone, 0, BODY_LIMIT)
    except Refused as refusal:
        return refusal.reason
    except Exception:
        return "MALFORMED_MESSAGE"
    return alone.ttls.get(0), alone.keys.get(0)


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


def maze():
    """Some routes depend on the key, some on the headers, and some on both."""
    state = State("/")
    delayed = {"x-delayed-type": "direct"}
    exchange = topology_pb2.Exchange(name="d", type="x-delayed-message", arguments=table(delayed))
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
        lookups = projection.lookups(frame, projection.fields_in(frame), start)
        for sent, route in zip(messages, routes.find_all(lookups, state.exchange, {}), strict=True):
            envelope = Envelope(sent.routing_key, sent.SerializeToString())
            first = state.exchanges[start or sent.exchange]
            walk = Walk(state.exchanges, first, envelope, after_delay=bool(start))
            assert (set(route.queues), route.delay) == (walk.queues, walk.delay)
            assert route.exchange == first.name
