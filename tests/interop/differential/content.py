"""A message's properties and their bytes. Nothing is lost either way, so equal means equal bytes.

A table is a tuple of (key, type, value) and an array a tuple of (type, value), in the order of the
wire. Any other value stays the bytes that it was.
"""

import io
import re
from typing import NamedTuple

PROPERTIES = (
    *("content_type", "content_encoding", "headers", "delivery_mode", "priority"),
    *("correlation_id", "reply_to", "expiration", "message_id", "timestamp", "type"),
    *("user_id", "app_id", "cluster_id"),
)
NUMBERS = {"delivery_mode": 1, "priority": 1, "timestamp": 8}
WIDTHS = {"V": 0, "t": 1, "b": 1, "B": 1, "s": 2, "u": 2, "I": 4, "i": 4, "f": 4, "D": 5}
WIDTHS |= {"l": 8, "d": 8, "T": 8}


class Content(NamedTuple):
    properties: dict
    body: bytes

    def __str__(self):
        body = self.body if len(self.body) < 30 else f"{self.body[:8]}...({len(self.body)} bytes)"
        properties = re.sub(r"(.)\1{20,}", r"\1...", str(self.properties or ""))
        return f"{body} {properties}".strip()


def encode_properties(properties):
    flags, encoded = 0, b""
    for place, name in enumerate(PROPERTIES):
        if name in properties:
            flags |= 0x8000 >> place
            if name == "headers":
                encoded += _encode("F", properties[name])
            elif name in NUMBERS:
                encoded += properties[name].to_bytes(NUMBERS[name])
            else:
                encoded += _sized(1, properties[name].encode())
    return flags.to_bytes(2) + encoded


def decode_properties(data):
    stream, properties = io.BytesIO(data), {}
    flags = int.from_bytes(stream.read(2))
    for place, name in enumerate(PROPERTIES):
        if flags & 0x8000 >> place:
            if name == "headers":
                properties[name] = _decode("F", stream)
            elif name in NUMBERS:
                properties[name] = int.from_bytes(stream.read(NUMBERS[name]))
            else:
                properties[name] = _read_sized(1, stream).decode()
    assert encode_properties(properties) == data, f"malformed properties: {data}"
    return properties


def _encode(type, value):
    if type == "F":
        value = b"".join(_sized(1, k.encode()) + t.encode() + _encode(t, v) for k, t, v in value)
    elif type == "A":
        value = b"".join(t.encode() + _encode(t, v) for t, v in value)
    return value if type in WIDTHS else _sized(4, value)


def _decode(type, stream):
    if type in WIDTHS:
        return stream.read(WIDTHS[type])
    data = _read_sized(4, stream)
    if type not in "FA":
        return data
    inner, items = io.BytesIO(data), []
    while inner.tell() < len(data):
        key = [_read_sized(1, inner).decode()] if type == "F" else []
        item_type = inner.read(1).decode()
        items.append((*key, item_type, _decode(item_type, inner)))
    return tuple(items)


def _sized(width, data):
    return len(data).to_bytes(width) + data


def _read_sized(width, stream):
    return stream.read(int.from_bytes(stream.read(width)))
