"""From AMQP to AMQP, a message's properties arrive as the very bytes that were sent."""

import struct

import pytest

from tests.amqp import spec
from tests.amqp.spec import method, properties, publish


def nested(depth):
    return {"in": nested(depth - 1)} if depth else 1


HEADERS = {
    "an empty table": {},
    "signed integers": {"b": b"b\xff", "s": b"s\xff\xfe", "I": b"I\x80\0\0\0", "l": -(1 << 63)},
    "unsigned integers": {"B": b"B\xff", "u": b"u\xff\xfe", "i": b"i\xff\xff\xff\xff"},
    "one number in every width": {"b": b"b\1", "s": b"s\0\1", "I": b"I\0\0\0\1", "l": 1},
    "floats": {"f": b"f" + struct.pack(">f", 0.1), "d": 0.1, "negative zero": -0.0},
    "floats that are no numbers": {"nan": b"f\x7f\xc0\0\1", "infinity": float("inf")},
    "decimals": {"cents": b"D\2\0\0\x30\x39", "extreme": b"D\xff\xff\xff\xff\xff"},
    "timestamps": {"epoch": b"T" + bytes(8), "beyond any calendar": b"T" + b"\xff" * 8},
    "booleans": {"yes": True, "no": False, "two": b"t\2"},
    "void": {"nothing": None},
    "strings": {"": "", "text": "zażółć 🐇", "nul": "a\0b"},
    "a string that is not UTF-8": {"latin": b"S" + spec.long(b"caf\xe9")},
    "a name that is not UTF-8": {b"caf\xe9": 1},
    "bytes": {"some": b"x" + spec.long(b"\0\xff"), "text": b"x" + spec.long("plain")},
    "arrays": {"empty": [], "mixed": [1, "a", None, [b"b\1"], {"k": 1.5}]},
    "names out of order": dict.fromkeys("zebra", 1),
    "a name twice": [("a", 1), ("b", 2), ("a", "again")],
    "the longest name": {"n" * 255: 1},
    "deep tables": nested(15),
    "a large table": {f"name {number}": "x" * 100 for number in range(1000)},
    "x-delay at an exchange that does not delay": {"x-delay": b"s\x03\xe8"},
}
EVERYTHING = {
    "content_type": "text/plain",
    "content_encoding": "gzip",
    "headers": {"a": 1},
    "delivery_mode": 2,
    "priority": 9,
    "correlation_id": "c-1",
    "reply_to": "answers",
    "expiration": "600000",
    "message_id": "m-1",
    "timestamp": 1_700_000_000,
    "type": "order",
    "user_id": "guest",
    "app_id": "shop",
    "cluster_id": "old",
}
TEXTS = ["content_type", "content_encoding", "correlation_id", "reply_to", "message_id", "type"]
CASES = {
    "nothing": {},
    "everything": EVERYTHING,
    **{f"only {name}": {name: value} for name, value in EVERYTHING.items()},
    "empty strings": dict.fromkeys(TEXTS, ""),
    "the longest strings": dict.fromkeys(TEXTS, "x" * 255),
    "strings that are not UTF-8": dict.fromkeys(TEXTS, b"\xff\0\xfe"),
    "zeros": {"priority": 0, "timestamp": 0},
    "the largest numbers": {"priority": 255, "timestamp": (1 << 64) - 1},
    "transient": {"delivery_mode": 1},
    "an expiration with leading zeros": {"expiration": "00600000"},
    **{name: {"headers": headers} for name, headers in HEADERS.items()},
}


def send_all(peer, key, **fields):
    peer.send(*(publish(key, n.encode(), properties(**p), **fields) for n, p in CASES.items()))


def changed(messages):
    assert [message.body.decode() for message in messages] == list(CASES)
    return [m.body for m in messages if m.properties != properties(**CASES[m.body.decode()])]


def test_properties_reach_a_get_unchanged(peer):
    send_all(peer, "q")
    assert changed(peer.drain("q")) == []


def test_properties_reach_a_consumer_unchanged_each_time(peer):
    peer.call("basic.consume", queue="q")
    send_all(peer, "q")
    assert changed([peer.expect("basic.deliver") for _ in CASES]) == []
    peer.send(method("basic.nack", multiple=True, requeue=True))
    assert changed([peer.expect("basic.deliver") for _ in CASES]) == []


def test_properties_are_returned_unchanged(peer):
    send_all(peer, "nowhere", mandatory=True)
    assert changed([peer.expect("basic.return") for _ in CASES]) == []


def test_properties_pass_a_transaction_unchanged(peer):
    peer.call("tx.select")
    send_all(peer, "q")
    peer.call("tx.commit")
    assert changed(peer.drain("q")) == []


def test_properties_reach_a_direct_reply_consumer_unchanged(peer):
    peer.call("basic.consume", queue="amq.rabbitmq.reply-to", no_ack=True)
    peer.send(publish("q", encoded=properties(reply_to="amq.rabbitmq.reply-to")))
    request = peer.call("basic.get", queue="q")
    send_all(peer, request.properties[3:])
    assert changed([peer.expect("basic.deliver") for _ in CASES]) == []


@pytest.mark.parametrize("delay", [b"b\1", b"s\0\1", b"I\0\0\0\1", 1, 1.0, "1"])
def test_properties_pass_a_delay_unchanged(peer, delay):
    kind = {"type": "x-delayed-message", "arguments": {"x-delayed-type": "fanout"}}
    peer.call("exchange.declare", exchange="later", **kind)
    peer.call("queue.bind", queue="q", exchange="later")
    peer.call("basic.consume", queue="q")
    sent = properties(**EVERYTHING | {"headers": {"z": b"u\0\1", "x-delay": delay, "a": None}})
    peer.send(publish("", encoded=sent, exchange="later"))
    assert peer.expect("basic.deliver").properties == sent
