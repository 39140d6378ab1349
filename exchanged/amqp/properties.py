"""Converts a message's AMQP properties to the fields of a Message, and back.

The fields are authoritative, since dead-lettering or a gRPC client may change them. The original
encoding is stored too, and each property is sent in that form unless its field has changed.
"""

import re
from collections.abc import Callable
from functools import lru_cache, wraps

from exchanged import limits
from exchanged.amqp import tables
from exchanged.amqp.errors import AmqpError, Code
from exchanged.amqp.tables import Reader
from exchanged.errors import Reason, Refused, quote
from exchanged.v1.message_pb2 import Message

# The properties in their order on the wire, each with its bit in the property flags.
_FLAGS = {
    name: 0x8000 >> index
    for index, name in enumerate(
        (
            *("content_type", "content_encoding", "headers", "delivery_mode", "priority"),
            *("correlation_id", "reply_to", "expiration", "message_id", "timestamp"),
            *("type", "user_id", "app_id", "cluster_id"),
        )
    )
}
_IN_MESSAGE = ("content_type", "correlation_id", "reply_to", "message_id")
_NUMBER_BYTES = {"delivery_mode": 1, "priority": 1, "timestamp": 8}
_MORE_FLAGS = 1
_WHOLE_NUMBER = re.compile(rb"\+?[0-9]+")

# The encoded value of each property that is present, without its length prefix.
_Parts = dict[str, bytes]


def cached_if_short(convert: Callable[[bytes], bytes]) -> Callable[[bytes], bytes]:
    """Caches a conversion for short inputs, since most publishers repeat a few property sets."""
    cached = lru_cache(maxsize=4096)(convert)
    return wraps(convert)(lambda data: cached(data) if len(data) <= 256 else convert(data))


def decode(encoded: bytes) -> Message:
    message = Message()
    amqp = message.amqp
    amqp.encoded = encoded
    for name, part in _split(encoded).items():
        if name in _NUMBER_BYTES:
            setattr(amqp, name, int.from_bytes(part))
        elif name == "headers":
            tables.decode(part, message.headers)
        elif name == "expiration":
            message.ttl.FromMilliseconds(_milliseconds(part))
        else:
            setattr(message if name in _IN_MESSAGE else amqp, name, tables.text(part))
    return message


def _milliseconds(expiration: bytes) -> int:
    if not _WHOLE_NUMBER.fullmatch(expiration) or int(expiration) > limits.DELAY_MS:
        raise Refused(
            Reason.INVALID_DURATION,
            f"the expiration is {quote(tables.text(expiration), 40)}; give a whole number of "
            "milliseconds, up to ten years",
        )
    return int(expiration)


def encode(message: Message) -> bytes:
    """Encodes the properties. It is fastest if the message has no fields other than those."""
    try:
        sent = decode(encoded := message.amqp.encoded or b"\0\0")
    except (AmqpError, Refused):
        sent = decode(encoded := b"\0\0")
    if sent == message:
        return encoded
    parts = _split(encoded)
    if message.headers:
        parts["headers"] = _changed_headers(parts.get("headers", b""), sent, message)
    elif sent.headers:
        del parts["headers"]
    for name in _FLAGS:
        if name == "headers" or (part := _part(message, name)) == _part(sent, name):
            continue
        if part is None:
            del parts[name]
        else:
            parts[name] = part
    return _join(parts)


def _part(message: Message, name: str) -> bytes | None:
    """Encodes one property from the message's fields, ignoring the original encoding."""
    if name == "expiration":
        rounded_up = -(-limits.nanoseconds(message.ttl) // 10**6)
        return b"%d" % rounded_up if message.HasField("ttl") else None
    if name in _IN_MESSAGE:
        return str(getattr(message, name)).encode() or None
    if not message.amqp.HasField(name):  # type: ignore[arg-type]
        return None
    value = getattr(message.amqp, name)
    if size := _NUMBER_BYTES.get(name):
        return min(int(value), (1 << 8 * size) - 1).to_bytes(size)
    return str(value).encode()


def _changed_headers(table: bytes, sent: Message, message: Message) -> bytes:
    before, now = _encoded_values(sent), _encoded_values(message)
    changed = {name: message.headers[name] for name in now if now[name] != before.get(name)}
    kept = [entry for name, entry in tables.entries(table) if now.get(name) == before[name]]
    return b"".join([*kept, tables.encode(changed)])


def _encoded_values(message: Message) -> dict[str, bytes]:
    headers = message.headers
    return {name: headers[name].SerializeToString(deterministic=True) for name in headers}


def _split(encoded: bytes) -> _Parts:
    reader, parts = Reader(encoded), {}
    flags = int.from_bytes(reader.take(2))
    if flags & _MORE_FLAGS:
        raise AmqpError(Code.FRAME_ERROR, "a message has more properties than there are")
    for name, flag in _FLAGS.items():
        if flags & flag:
            if size := _NUMBER_BYTES.get(name):
                parts[name] = reader.take(size)
            else:
                parts[name] = reader.long() if name == "headers" else reader.short()
    reader.finish()
    return parts


def _join(parts: _Parts) -> bytes:
    pieces = [sum(map(_FLAGS.__getitem__, parts)).to_bytes(2)]
    for name in filter(parts.__contains__, _FLAGS):
        if name in _NUMBER_BYTES:
            pieces.append(parts[name])
        else:
            pieces.append((tables.long if name == "headers" else tables.short)(parts[name]))
    return b"".join(pieces)
