"""Converts a message's AMQP properties to the fields of a Message, and back.

The fields are authoritative, since dead-lettering or a gRPC client may change them. The original
encoding is stored too, and each property is sent in that form unless its field has changed.

Here `encoded` is properties as AMQP has them, and `fields` an encoded Message with nothing else.
"""

import re
from functools import lru_cache

from exchanged import limits
from exchanged.amqp import headers, tables
from exchanged.amqp.errors import AmqpError, Code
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
_RECENT_BYTES = 4 * limits.MIB
_WHOLE_NUMBER = re.compile(rb"\+?[0-9]+")

# The encoded value of each property that is present, without its length prefix.
_Parts = dict[str, bytes]


class _Recent(dict[bytes, bytes]):
    """Remembers conversions, up to a total size. Then it starts again."""

    _size = 0

    def add(self, given: bytes, result: bytes) -> bytes:
        self._size += (size := len(given) + len(result) + 200)
        if self._size > _RECENT_BYTES:
            self.clear()
            self._size = size
        self[given] = result
        return result


# Most publishers repeat a few property sets, and most messages are delivered soon after they come.
_recent_fields, _recent_encodings = _Recent(), _Recent()


def to_fields(encoded: bytes, reply_to: str = "") -> bytes:
    """Checks and converts the properties of a publish. A `reply_to` replaces the one in them."""
    if not reply_to and (fields := _recent_fields.get(encoded)):
        return fields
    parts = split(encoded)
    if reply_to:
        parts["reply_to"] = reply_to.encode()
    fields = _convert(encoded, parts)
    if (mode := parts.get("delivery_mode", b"\0")[0]) > 2:
        detail = f"the delivery mode is {mode}, but must be 0, 1 or 2"
        raise Refused(Reason.MALFORMED_MESSAGE, detail)
    _recent_encodings.add(fields, _join(parts) if reply_to else encoded)
    return fields if reply_to else _recent_fields.add(encoded, fields)


def from_fields(fields: bytes) -> bytes:
    """The properties of a delivery."""
    known = _recent_encodings.get(fields)
    return known or _recent_encodings.add(fields, encode(Message.FromString(fields), fields))


def decode(encoded: bytes) -> Message:
    return Message.FromString(_convert(encoded, split(encoded)))


def _convert(encoded: bytes, parts: _Parts) -> bytes:
    message, table = Message(), b""
    amqp = message.amqp
    amqp.encoded = encoded
    for name, part in parts.items():
        if name in _NUMBER_BYTES:
            setattr(amqp, name, int.from_bytes(part))
        elif name == "headers":
            table = headers.to_protobuf(part)
        elif name == "expiration":
            message.ttl.FromMilliseconds(_milliseconds(part))
        else:
            setattr(message if name in _IN_MESSAGE else amqp, name, tables.text(part))
    return table + message.SerializeToString()


def _milliseconds(expiration: bytes) -> int:
    if not _WHOLE_NUMBER.fullmatch(expiration) or int(expiration) > limits.DELAY_MS:
        raise Refused(
            Reason.INVALID_DURATION,
            f"the expiration is {quote(tables.text(expiration), 40)}; give a whole number of "
            "milliseconds, up to ten years",
        )
    return int(expiration)


def encode(message: Message, fields: bytes = b"") -> bytes:
    """Encodes the properties. It is fastest if the message has no fields other than those, and
    `fields` is its encoding."""
    try:
        original = _convert(encoded := message.amqp.encoded or b"\0\0", parts := split(encoded))
    except (AmqpError, Refused):
        original = _convert(encoded := b"\0\0", parts := {})
    if original == fields or (sent := Message.FromString(original)) == message:
        return encoded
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
    before, now = (
        {name: value.SerializeToString(deterministic=True) for name, value in each.headers.items()}
        for each in (sent, message)
    )
    changed = {name: message.headers[name] for name in now if now[name] != before.get(name)}
    kept = [entry for name, entry in tables.entries(table) if now.get(name) == before[name]]
    return b"".join([*kept, tables.encode(changed)])


def split(encoded: bytes) -> _Parts:
    reader, parts = tables.Reader(encoded), {}
    for name in _present(reader.take(2)):
        if size := _NUMBER_BYTES.get(name):
            parts[name] = reader.take(size)
        else:
            parts[name] = reader.long() if name == "headers" else reader.short()
    reader.finish()
    return parts


@lru_cache(maxsize=256)
def _present(flags: bytes) -> list[str]:
    if int.from_bytes(flags) & _MORE_FLAGS:
        raise AmqpError(Code.FRAME_ERROR, "a message has more properties than there are")
    return [name for name, flag in _FLAGS.items() if int.from_bytes(flags) & flag]


def _join(parts: _Parts) -> bytes:
    pieces = [sum(map(_FLAGS.__getitem__, parts)).to_bytes(2)]
    for name in _present(pieces[0]):
        with_size = tables.long if name == "headers" else tables.short
        pieces.append(parts[name] if name in _NUMBER_BYTES else with_size(parts[name]))
    return b"".join(pieces)
