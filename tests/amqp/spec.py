"""AMQP 0-9-1 as bytes, written apart from the door. It checks nothing, so it can say anything."""

import struct
from types import SimpleNamespace

GREETING = b"AMQP\x00\x00\x09\x01"
METHOD, HEADER, BODY, HEARTBEAT = 1, 2, 3, 8

# B, H, I and Q are integers, s and S short and long strings, F a table and ? a bit.
_CLOSE = "code:H text:s class_id:H method_id:H"
_TUNE = "channel_max:H frame_max:I heartbeat:H"
_LINK = "ticket:H destination:s source:s key:s no_wait:? arguments:F"
_METHODS = {
    "connection.start": (10, 10, "major:B minor:B properties:F mechanisms:S locales:S"),
    "connection.start-ok": (10, 11, "properties:F mechanism:s response:S locale:s"),
    "connection.secure-ok": (10, 21, "response:S"),
    "connection.tune": (10, 30, _TUNE),
    "connection.tune-ok": (10, 31, _TUNE),
    "connection.open": (10, 40, "vhost:s capabilities:s insist:?"),
    "connection.open-ok": (10, 41, "hosts:s"),
    "connection.close": (10, 50, _CLOSE),
    "connection.close-ok": (10, 51, ""),
    "connection.blocked": (10, 60, "reason:s"),
    "connection.unblocked": (10, 61, ""),
    "channel.open": (20, 10, "reserved:s"),
    "channel.open-ok": (20, 11, "reserved:S"),
    "channel.flow": (20, 20, "active:?"),
    "channel.flow-ok": (20, 21, "active:?"),
    "channel.close": (20, 40, _CLOSE),
    "channel.close-ok": (20, 41, ""),
    "access.request": (30, 10, "realm:s exclusive:? passive:? active:? write:? read:?"),
    "access.request-ok": (30, 11, "ticket:H"),
    "exchange.declare": (
        40,
        10,
        "ticket:H exchange:s type:s passive:? durable:? auto_delete:? internal:? no_wait:? "
        "arguments:F",
    ),
    "exchange.declare-ok": (40, 11, ""),
    "exchange.delete": (40, 20, "ticket:H exchange:s if_unused:? no_wait:?"),
    "exchange.delete-ok": (40, 21, ""),
    "exchange.bind": (40, 30, _LINK),
    "exchange.bind-ok": (40, 31, ""),
    "exchange.unbind": (40, 40, _LINK),
    "exchange.unbind-ok": (40, 51, ""),
    "queue.declare": (
        50,
        10,
        "ticket:H queue:s passive:? durable:? exclusive:? auto_delete:? no_wait:? arguments:F",
    ),
    "queue.declare-ok": (50, 11, "queue:s messages:I consumers:I"),
    "queue.bind": (50, 20, "ticket:H queue:s exchange:s key:s no_wait:? arguments:F"),
    "queue.bind-ok": (50, 21, ""),
    "queue.purge": (50, 30, "ticket:H queue:s no_wait:?"),
    "queue.purge-ok": (50, 31, "messages:I"),
    "queue.delete": (50, 40, "ticket:H queue:s if_unused:? if_empty:? no_wait:?"),
    "queue.delete-ok": (50, 41, "messages:I"),
    "queue.unbind": (50, 50, "ticket:H queue:s exchange:s key:s arguments:F"),
    "queue.unbind-ok": (50, 51, ""),
    "basic.qos": (60, 10, "size:I count:H shared:?"),
    "basic.qos-ok": (60, 11, ""),
    "basic.consume": (
        60,
        20,
        "ticket:H queue:s consumer:s no_local:? no_ack:? exclusive:? no_wait:? arguments:F",
    ),
    "basic.consume-ok": (60, 21, "consumer:s"),
    "basic.cancel": (60, 30, "consumer:s no_wait:?"),
    "basic.cancel-ok": (60, 31, "consumer:s"),
    "basic.publish": (60, 40, "ticket:H exchange:s key:s mandatory:? immediate:?"),
    "basic.return": (60, 50, "code:H text:s exchange:s key:s"),
    "basic.deliver": (60, 60, "consumer:s tag:Q redelivered:? exchange:s key:s"),
    "basic.get": (60, 70, "ticket:H queue:s no_ack:?"),
    "basic.get-ok": (60, 71, "tag:Q redelivered:? exchange:s key:s messages:I"),
    "basic.get-empty": (60, 72, "reserved:s"),
    "basic.ack": (60, 80, "tag:Q multiple:?"),
    "basic.reject": (60, 90, "tag:Q requeue:?"),
    "basic.recover-async": (60, 100, "requeue:?"),
    "basic.recover": (60, 110, "requeue:?"),
    "basic.recover-ok": (60, 111, ""),
    "basic.nack": (60, 120, "tag:Q multiple:? requeue:?"),
    "confirm.select": (85, 10, "no_wait:?"),
    "confirm.select-ok": (85, 11, ""),
    "tx.select": (90, 10, ""),
    "tx.select-ok": (90, 11, ""),
    "tx.commit": (90, 20, ""),
    "tx.commit-ok": (90, 21, ""),
    "tx.rollback": (90, 30, ""),
    "tx.rollback-ok": (90, 31, ""),
}
NAMES = {entry[:2]: name for name, entry in _METHODS.items()}
FIELDS = {name: dict(f.split(":") for f in entry[2].split()) for name, entry in _METHODS.items()}
PROPERTIES = {
    "content_type": "s",
    "content_encoding": "s",
    "headers": "F",
    "delivery_mode": "B",
    "priority": "B",
    "correlation_id": "s",
    "reply_to": "s",
    "expiration": "s",
    "message_id": "s",
    "timestamp": "Q",
    "type": "s",
    "user_id": "s",
    "app_id": "s",
    "cluster_id": "s",
}


def short(text):
    data = text.encode() if isinstance(text, str) else text
    return bytes([len(data)]) + data


def long(text):
    data = text.encode() if isinstance(text, str) else text
    return struct.pack(">I", len(data)) + data


def value(item):
    """A field of a table. Bytes are taken as encoded already, with their type's letter."""
    match item:
        case bytes():
            return item
        case None:
            return b"V"
        case bool():
            return b"t" + bytes([item])
        case int():
            return b"l" + struct.pack(">q", item)
        case float():
            return b"d" + struct.pack(">d", item)
        case str():
            return b"S" + long(item)
        case list():
            return b"A" + long(b"".join(map(value, item)))
    return b"F" + table(item)


def table(entries):
    """From a dict, from pairs (which may repeat a name), or from the bytes of its inside."""
    if isinstance(entries, bytes):
        return long(entries)
    pairs = entries.items() if isinstance(entries, dict) else entries
    return long(b"".join(short(name) + value(item) for name, item in pairs))


def _field(kind, given):
    if kind in "sSF":
        return {"s": short, "S": long, "F": table}[kind](given or b"")
    return struct.pack(">" + kind, given or 0)


def payload(name, /, **fields):
    """A field that is not given is zero or empty."""
    assert fields.keys() <= FIELDS[name].keys(), fields
    data, bit = bytearray(struct.pack(">HH", *_METHODS[name][:2])), 0
    for field, kind in FIELDS[name].items():
        if kind == "?":
            data += b"" if bit else b"\0"
            data[-1] |= bool(fields.get(field)) << bit
            bit += 1
        else:
            data += _field(kind, fields.get(field))
    return bytes(data)


def properties(**given):
    assert given.keys() <= PROPERTIES.keys(), given
    flags = sum(0x8000 >> place for place, name in enumerate(PROPERTIES) if name in given)
    fields = (_field(kind, given[name]) for name, kind in PROPERTIES.items() if name in given)
    return struct.pack(">H", flags) + b"".join(fields)


def frame(kind, channel, data=b"", end=b"\xce"):
    return struct.pack(">BHI", kind, channel, len(data)) + data + end


def method(name, /, channel=None, **fields):
    """On channel 1 unless told otherwise, or on 0 if it is one of the connection's."""
    usual = 0 if name.startswith("connection.") else 1
    return frame(METHOD, usual if channel is None else channel, payload(name, **fields))


def header(size, encoded=b"\0\0", channel=1, class_id=60, weight=0):
    return frame(HEADER, channel, struct.pack(">HHQ", class_id, weight, size) + encoded)


def publish(key, body=b"body", encoded=b"\0\0", channel=1, piece=131_064, **fields):
    pieces = (frame(BODY, channel, body[at : at + piece]) for at in range(0, len(body), piece))
    start = method("basic.publish", channel, key=key, **fields)
    return start + header(len(body), encoded, channel) + b"".join(pieces)


def decode(data):
    """A method with its name. Short strings become text; tables and long strings stay bytes."""
    name = NAMES[struct.unpack_from(">HH", data)]
    fields, at, bit = {}, 4, 0
    for field, kind in FIELDS[name].items():
        if kind == "?":
            at += not bit
            fields[field] = bool(data[at - 1] >> bit & 1)
            bit += 1
            continue
        layout = ">" + {"s": "B", "S": "I", "F": "I"}.get(kind, kind)
        (number,) = struct.unpack_from(layout, data, at)
        at += struct.calcsize(layout)
        if kind in "sSF":
            text, at = data[at : at + number], at + number
            fields[field] = text.decode(errors="surrogateescape") if kind == "s" else text
        else:
            fields[field] = number
    assert at == len(data), f"{name} is {len(data)} bytes, and its fields take {at}"
    return SimpleNamespace(name=name, **fields)
