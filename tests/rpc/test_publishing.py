import random
from queue import SimpleQueue

import grpc
import pytest

from exchanged.v1 import messaging_pb2 as api
from exchanged.v1 import topology_pb2
from exchanged.v1.encoded_pb2 import EncodedPublish
from exchanged.v1.message_pb2 import Value
from tests.wire import TIMEOUT, Stream, Wire, message, nested, refused

MIB = 2**20
ROUTED, UNROUTED, REFUSED = api.OUTCOME_ROUTED, api.OUTCOME_UNROUTED, api.OUTCOME_REFUSED


def test_a_message_arrives_unchanged(wire):
    wire.queue()
    headers = {"s": "é", "i": -(2**63), "f": 0.1, "b": True, "y": b"\xff", "e": None}
    headers |= {"l": [1, ["x"]], "t": {"k": {}}, "time": Value(time_value={"seconds": 5})}
    names = dict.fromkeys(["message_id", "content_type", "correlation_id", "reply_to"], "x" * 255)
    sent = message("", "q", bytes(range(256)), headers, **names)
    first = wire.publish(sent).first_sequence
    (delivery,) = wire.drain()
    assert delivery.message == sent
    assert (delivery.sequence, delivery.origin, delivery.redelivered) == (first, 0, False)
    assert delivery.publish_time.seconds > 0


def test_each_message_gets_a_sequence_and_an_outcome(wire):
    wire.queue()
    first = wire.publish(message(), message(key="nowhere"), message())
    assert list(first.outcomes) == [ROUTED, UNROUTED, ROUTED]
    assert not wire.publish().outcomes
    assert wire.publish(message()).first_sequence == first.first_sequence + 3
    assert [d.sequence - first.first_sequence for d in wire.drain()] == [0, 2, 3]


def test_publish_is_all_or_nothing(wire):
    wire.queue()
    with refused("NOT_FOUND", "EXCHANGE_NOT_FOUND") as error:
        wire.publish(message(), message("absent"))
    assert "message 1" in error.text
    assert wire.stats() == (0, 0, 0)


def test_a_stream_answers_in_order_and_goes_on_after_refusals(wire):
    wire.queue()
    stream = wire.publish_stream()
    stream.send(wire.frame(message(body=b"a"), message("absent"), message(body=b"b")))
    stream.send(wire.frame(message("absent")))
    stream.send(api.PublishStreamRequest(vhost="absent", messages=[message()]))
    stream.send(wire.frame())
    for n in range(300):
        stream.send(wire.frame(message(body=b"%d" % n)))
    mixed, wrong, elsewhere, empty, *rest = stream.finish()
    assert list(mixed.outcomes) == [ROUTED, REFUSED, ROUTED]
    assert [(r.index, r.reason, r.code) for r in mixed.refusals] == [(1, "EXCHANGE_NOT_FOUND", 5)]
    assert (wrong.first_sequence, list(wrong.outcomes)) == (4, [REFUSED])
    assert [r.reason for r in elsewhere.refusals] == ["VHOST_NOT_FOUND"]
    assert not empty.outcomes
    assert [response.first_sequence for response in rest] == list(range(5, 305))
    expected = [(1, b"a"), (3, b"b"), *((n + 5, b"%d" % n) for n in range(300))]
    assert [(d.sequence, d.message.body) for d in wire.drain()] == expected


@pytest.mark.parametrize(
    ("reason", "limit", "fields"),
    [
        ("MESSAGE_TOO_LARGE", "16777216", lambda: {"body": bytes(16 * MIB + 1)}),
        ("NAME_TOO_LONG", "255", lambda: {"key": "é" * 128}),
        ("NAME_TOO_LONG", "255", lambda: {"exchange": "x" * 256}),
        ("NAME_TOO_LONG", "255", lambda: {"message_id": "x" * 256}),
        ("NAME_TOO_LONG", "255", lambda: {"headers": {"a": {"x" * 256: 1}}}),
        ("TABLE_TOO_LARGE", "128 KiB", lambda: {"headers": {"a": bytes(128 * 1024)}}),
        ("TABLE_TOO_DEEP", "16", lambda: {"key": "", "headers": {"": nested(17)}}),
    ],
)
def test_past_a_limit_the_refusal_names_it_and_nothing_is_stored(wire, reason, limit, fields):
    wire.queue()
    with refused("INVALID_ARGUMENT", reason) as error:
        wire.publish(message(), message(**fields()))
    assert limit in error.text
    assert wire.publish(message()).first_sequence == 1


def test_at_the_limits_all_is_taken(daemon, vhost):
    with Wire(daemon.address, vhost, [("grpc.max_receive_message_length", -1)]) as wire:
        wire.queue()
        largest = message(body=bytes(16 * MIB), headers={"a": bytes(127 * 1024), "b": nested(16)})
        wire.publish(*[largest] * 3, *[message()] * 9997)
        deliveries = wire.drain()
    assert (len(deliveries), deliveries[2].message) == (10_000, largest)


def test_a_request_has_limits_of_its_own(wire):
    wire.queue()
    with pytest.raises(grpc.RpcError) as caught:
        wire.publish(*[message(body=bytes(13 * MIB))] * 5)
    assert caught.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert str(64 * MIB) in caught.value.details()
    stream = wire.publish_stream()
    for count in (1, 10_001, 1):
        stream.send(wire.frame(*[message()] * count))
    assert list(stream.receive().outcomes) == [ROUTED]
    with refused("INVALID_ARGUMENT", "TOO_MANY_MESSAGES"):
        stream.receive()
    assert wire.stats() == (1, 0, 0)


def test_a_burst_of_unary_calls_is_served_in_full(wire):
    wire.queue()
    request = api.PublishRequest(vhost=wire.vhost, messages=[message()])
    calls = [wire.messaging.Publish.future(request) for _ in range(4000)]
    assert sorted(call.result().first_sequence for call in calls) == list(range(1, 4001))


def test_unary_senders_that_stall_hold_up_nobody_and_are_served_later(wire):
    wire.queue()
    publish = wire.channel.stream_unary("/exchanged.v1.MessagingService/Publish")
    feeds = [SimpleQueue() for _ in range(20)]
    stalled = [publish.future(iter(feed.get, None), timeout=TIMEOUT) for feed in feeds]
    request = api.PublishRequest(vhost=wire.vhost, messages=[message()]).SerializeToString()
    try:
        assert wire.publish(message()).first_sequence == 1
    finally:
        for feed in feeds:
            feed.put(request)
            feed.put(None)
    answers = [api.PublishResponse.FromString(call.result()) for call in stalled]
    assert sorted(each.first_sequence for each in answers) == list(range(2, 22))


def test_ten_thousand_refusals_fit_in_a_response(wire):
    stream = wire.publish_stream()
    stream.send(wire.frame(*[message("\x01" * 255)] * 10_000))
    assert len(stream.finish()[0].refusals) == 10_000


def test_the_size_of_a_message_is_settable(start_daemon):
    with Wire(start_daemon("--max-message-size", "1KiB").address) as wire:
        wire.publish(message(body=bytes(1024)))
        with refused("INVALID_ARGUMENT", "MESSAGE_TOO_LARGE"):
            wire.publish(message(body=bytes(1025)))


def test_bytes_that_are_no_request_are_refused(wire):
    for method in ("MessagingService/Publish", "TopologyService/Bind", "MessagingService/Consume"):
        with refused("INVALID_ARGUMENT", "MALFORMED_REQUEST"):
            wire.channel.unary_unary(f"/exchanged.v1.{method}")(b"\xff\xff\xff")


def test_mangled_requests_neither_stop_the_daemon_nor_poison_its_log(start_daemon):
    dice = random.Random(1)

    def mangled(data):
        data = bytearray(data)
        for _ in range(dice.randint(1, 3)):
            data[dice.randrange(len(data))] = dice.choice([0, 1, 127, 255, dice.randrange(256)])
        return bytes(data)

    daemon = start_daemon()
    with Wire(daemon.address) as wire:
        wire.queue()
        wire.exchange("e", "x-delayed-message", {"x-delayed-type": "headers"})
        wire.bind("e", queue="q")
        bind = topology_pb2.BindRequest(binding=wire.call("ListBindings").bindings[0])
        bind.binding.arguments["a"].list_value.values.add(double_value=0.5)
        for _ in range(300):
            call = wire.channel.unary_unary("/exchanged.v1.TopologyService/Bind")
            code = call.future(mangled(bind.SerializeToString())).code()
            assert code.name in ("OK", "INVALID_ARGUMENT", "NOT_FOUND")

        headers = {"x-delay": "0", "a": [0.5, {"b": Value(time_value={"seconds": 1})}]}
        good = message("e", "k", b"body", headers).SerializeToString()
        request = EncodedPublish(messages=[mangled(good) for _ in range(5000)])
        stream = Stream(wire.channel.stream_stream("/exchanged.v1.MessagingService/PublishStream"))
        stream.send(request.SerializeToString())
        response = api.PublishStreamResponse.FromString(stream.finish()[0])
        assert "MALFORMED_MESSAGE" in {refusal.reason for refusal in response.refusals}
        assert "Traceback" not in daemon.log

        daemon.crash_and_restart()
        routed = [n + 1 for n, outcome in enumerate(response.outcomes) if outcome == ROUTED]
        assert len(routed) > 100
        assert [d.sequence for d in wire.drain() if not d.origin] == routed


def test_small_requests_of_many_streams_each_get_their_own_answers(wire):
    wire.queue()
    streams = [wire.publish_stream() for _ in range(20)]
    for round_ in range(20):
        for number, stream in enumerate(streams):
            key = f"{number}-{round_}"
            once = message(body=key.encode(), idempotency_key=key)
            stream.send(wire.frame(message(f"absent {key}"), once, once))
    bodies = {}
    for number, stream in enumerate(streams):
        for round_, response in enumerate(stream.finish()):
            key, first = f"{number}-{round_}", response.first_sequence
            assert list(response.outcomes) == [REFUSED, ROUTED, api.OUTCOME_DUPLICATE]
            assert [(r.index, f'"absent {key}"' in r.detail) for r in response.refusals] == [
                (0, True)
            ]
            assert [(d.index, d.sequence) for d in response.duplicates] == [(2, first + 1)]
            bodies[first + 1] = key.encode()
    assert len(bodies) == 400
    assert {d.sequence: d.message.body for d in wire.drain()} == bodies
