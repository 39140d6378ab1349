"""A message that is published at one door and consumed at either."""

import struct
from datetime import UTC, datetime, timedelta

import pika
import pytest

from exchanged.v1.message_pb2 import Value
from tests.amqp.clients import REPLY_TO, Inbox, confirming, connect, drain, numbers, ready
from tests.harness import wait_until
from tests.wire import message, table

NOON = datetime(2030, 1, 2, 12, tzinfo=UTC)
WITH_FIELDS = {
    "message_id": "id",
    "content_type": "text/plain",
    "correlation_id": "café",
    "reply_to": "answers",
}
WITHOUT_FIELDS = {
    "content_encoding": "gzip",
    "delivery_mode": 2,
    "priority": 0,
    "timestamp": 1_900_000_000,
    "type": "order",
    "user_id": "guest",
    "app_id": "",
    "cluster_id": "old",
}
HEADERS = {
    "text": "café",
    "small": -1,
    "large": 2**62,
    "real": 0.1,
    "flag": False,
    "bytes": b"\x00\xff",
    "nothing": None,
    "list": [1, "two", [], {}],
    "table": {"inner": {"deep": True}},
}


def sized(data):
    return struct.pack(">I", len(data)) + data


# Each type as it is encoded, and what it is over gRPC.
TYPES = {
    "bool": (b"t\x01", True),
    "int8": (b"b\xff", -1),
    "uint8": (b"B\xff", 255),
    "int16": (b"s\xff\xfe", -2),
    "uint16": (b"u\xff\xfe", 65_534),
    "int32": (b"I\xff\xff\xff\xfd", -3),
    "uint32": (b"i\xff\xff\xff\xfd", 2**32 - 3),
    "int64": (b"l" + struct.pack(">q", 4), 4),
    "float": (b"f" + struct.pack(">f", 1.5), 1.5),
    "double": (b"d" + struct.pack(">d", 0.1), 0.1),
    "decimal": (b"D\x02" + struct.pack(">I", 125), 1.25),
    "string": (b"S" + sized("café".encode()), "café"),
    "binary string": (b"S" + sized(b"\xff"), b"\xff"),
    "bytes": (b"x" + sized(b"text"), b"text"),
    "time": (b"T" + struct.pack(">Q", int(NOON.timestamp())), Value(time_value=NOON)),
    "void": (b"V", None),
    "array": (b"A" + sized(b"b\x01V"), [1, None]),
    "table": (b"F" + sized(b"\x01zs\x00\x01\x01aB\x02"), {"z": 1, "a": 2}),
}
ENTRIES = [bytes([len(name)]) + name.encode() + encoded for name, (encoded, _) in TYPES.items()]
EVERY_TYPE = b"\x20\x00" + sized(b"".join(ENTRIES))


class Verbatim(pika.BasicProperties):
    """pika writes few of the types, and does not tell them apart when it reads."""

    encoded = EVERY_TYPE

    def encode(self):
        return [self.encoded]

    def decode(self, encoded, offset=0):
        self.encoded = bytes(encoded[offset:])
        return super().decode(encoded, offset)


@pytest.fixture
def channel(daemon, vhost, monkeypatch):
    monkeypatch.setitem(pika.spec.props, Verbatim.INDEX, Verbatim)
    with connect(daemon, vhost) as connection:
        made = confirming(connection)
        made.queue_declare("q", durable=True)
        yield made


def present(properties):
    shown = vars(properties).items()
    return {name: value for name, value in shown if value is not None and name != "encoded"}


def test_every_property_goes_from_amqp_to_both_doors(channel, wire):
    sent = pika.BasicProperties(
        headers=HEADERS, expiration="600000", **WITH_FIELDS, **WITHOUT_FIELDS
    )
    channel.queue_bind("q", "amq.topic", "#")
    for _ in range(2):
        channel.basic_publish("amq.topic", "a.b", b"body", sent)
    assert channel.basic_get("q", auto_ack=True)[1].encoded == b"".join(sent.encode())
    [delivery] = wire.drain()
    delivery.message.amqp.ClearField("encoded")
    fields = WITH_FIELDS | {"ttl": timedelta(minutes=10), "amqp": WITHOUT_FIELDS}
    assert delivery.message == message("amq.topic", "a.b", b"body", HEADERS, **fields)


def test_every_field_goes_from_grpc_to_amqp(channel, wire):
    fields = WITH_FIELDS | {"ttl": timedelta(minutes=10), "amqp": WITHOUT_FIELDS}
    channel.queue_bind("q", "amq.topic", "#")
    headers = HEADERS | {"time": Value(time_value=NOON)}
    wire.publish(message("amq.topic", "a.b", b"body", headers, **fields))
    [(method, properties, body)] = Inbox(channel).take(1)
    assert (method.exchange, method.routing_key, body) == ("amq.topic", "a.b", b"body")
    rest = {"expiration": "600000", "headers": HEADERS | {"time": NOON}}
    assert present(properties) == WITH_FIELDS | WITHOUT_FIELDS | rest
    assert properties.headers["flag"] is False


def test_a_bare_amqp_message_gains_no_properties(channel):
    channel.basic_publish("", "q", b"")
    assert present(channel.basic_get("q")[1]) == {}


def test_every_header_type_goes_from_amqp_to_both_doors(channel, wire):
    for _ in range(2):
        channel.basic_publish("", "q", b"", Verbatim())
    assert channel.basic_get("q", auto_ack=True)[1].encoded == EVERY_TYPE
    [delivery] = wire.drain()
    assert dict(delivery.message.headers) == table({name: TYPES[name][1] for name in TYPES})


def test_a_message_that_a_grpc_client_passes_on_keeps_the_types_of_what_it_left_alone(
    channel, wire
):
    channel.basic_publish("", "q", b"", Verbatim())
    [delivery] = wire.drain()
    delivery.message.headers["int8"].string_value = "changed"
    delivery.message.correlation_id = "added"
    del delivery.message.headers["float"]
    wire.publish(delivery.message)
    properties = channel.basic_get("q")[1]
    assert (properties.headers["int8"], properties.correlation_id) == ("changed", "added")
    lost = [n for n, entry in zip(TYPES, ENTRIES, strict=True) if entry not in properties.encoded]
    assert lost == ["int8", "float"]


def test_a_dead_letter_keeps_its_header_types(channel):
    dead_end = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "q"}
    channel.queue_declare("a", arguments=dead_end)
    channel.basic_publish("", "a", b"", Verbatim())
    channel.basic_reject(channel.basic_get("a")[0].delivery_tag, requeue=False)
    [(_, properties, _)] = Inbox(channel).take(1)
    assert [entry for entry in ENTRIES if entry not in properties.encoded] == []
    [death] = properties.headers["x-death"]
    assert isinstance(death.pop("time"), datetime)
    where = {"queue": "a", "exchange": "", "routing-keys": ["a"]}
    assert death == where | {"reason": "rejected", "count": 1}


def test_an_expired_message_loses_its_expiration_and_no_other_property(channel):
    dead_end = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "q"}
    channel.queue_declare("a", arguments=dead_end)
    sent = WITH_FIELDS | WITHOUT_FIELDS
    channel.basic_publish("", "a", b"", pika.BasicProperties(expiration="1", **sent))
    [(_, properties, _)] = Inbox(channel).take(1)
    arrived = present(properties)
    assert arrived.pop("headers")["x-death"][0]["original-expiration"] == "1"
    assert arrived == sent


def test_headers_from_either_door_match_bindings_from_either(channel, wire):
    wire.queue("other")
    wire.bind("amq.headers", arguments={"int8": -1, "float": 1.5}, queue="other")
    channel.queue_bind("q", "amq.headers", "", {"int8": -1, "string": "café"})
    channel.basic_publish("amq.headers", "", b"amqp", Verbatim())
    matching = {"int8": -1, "float": 1.5, "string": "café"}
    wire.publish(
        message("amq.headers", "", b"grpc", matching),
        message("amq.headers", "", b"neither", matching | {"int8": 255}),
    )
    assert drain(channel, "q") == drain(channel, "other") == [b"amqp", b"grpc"]


def test_a_grpc_server_answers_a_direct_reply_to(channel, wire):
    answers = Inbox(channel, REPLY_TO, auto_ack=True)
    channel.basic_publish("", "q", b"", pika.BasicProperties(reply_to=REPLY_TO))
    [request] = wire.drain()
    wire.publish(message(key=request.message.reply_to, body=b"answer"))
    assert answers.bodies(1) == [b"answer"]


def test_one_queue_keeps_one_order_and_what_one_door_gives_back_the_other_gets(channel, wire):
    for body in numbers(6):
        if int(body) % 2:
            channel.basic_publish("", "q", body)
        else:
            wire.publish(message(body=body))
    consumer = wire.consume(prefetch=2)
    assert [each.message.body for each in consumer.take(2)] == numbers(2)
    consumer.finish()
    wait_until(lambda: ready(channel) == 6)
    arrived = Inbox(channel).take(6)
    assert [body for _, _, body in arrived] == numbers(6)
    assert [method.redelivered for method, _, _ in arrived] == [True] * 2 + [False] * 4
    channel.basic_ack(4, multiple=True)
    channel.close()
    left = [(each.message.body, each.redelivered) for each in wire.drain(count=2)]
    assert left == [(b"4", True), (b"5", True)]
