"""Builds and cuts protobuf bytes directly, so that a message is never decoded on its way through.

An entry is an encoded ConsumeResponse with one delivery, whose first field is the message.
Concatenated entries are a valid ConsumeResponse with all of their deliveries, so a frame for a
consumer is a slice of what is stored.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache, partial
from itertools import repeat

from google.protobuf.timestamp_pb2 import Timestamp

from exchanged.state.runs import Runs
from exchanged.v1.encoded_pb2 import AmqpDeliveries, EncodedDeliveries, MergedDeliveries
from exchanged.v1.event_pb2 import DeathRecord
from exchanged.v1.messaging_pb2 import Delivery

_DELIVERY = b"\x0a"
_SEQUENCE = b"\x08"
_MESSAGE = b"\x12"
_PUBLISH_TIME = b"\x1a"
_LOW_BITS = [bytes([0x80 | low]) for low in range(128)]
_ONLY_BITS = [bytes([low]) for low in range(128)]


def encode(sequences: Runs, messages: Sequence[bytes], time: int) -> list[bytes]:
    """The entries of these encoded messages, published at `time`."""
    seconds, nanos = divmod(time, 10**9)
    when = Timestamp(seconds=seconds, nanos=nanos).SerializeToString()
    stamp = b"%b%c%b%b" % (_PUBLISH_TIME, len(when), when, _SEQUENCE)
    if len(messages) == 1:
        tail = stamp + varint(sequences[0])
        return [b"".join((_heads(len(tail))(len(messages[0])), messages[0], tail))]
    entries: list[bytes] = []
    for start, end in zip(sequences[::2], sequences[1::2], strict=True):
        # Up to 128 sequences in a row differ only in their first byte.
        while start < end:
            high, low = divmod(start, 128)
            these = messages[len(entries) : len(entries) + min(end - start, 128 - low)]
            lows, rest = (_LOW_BITS, varint(high)) if high else (_ONLY_BITS, b"")
            heads = map(_heads(len(stamp) + 1 + len(rest)), map(len, these))
            entries += map(b"".join, zip(heads, these, repeat(stamp), lows[low:], repeat(rest)))
            start += 128 - low
    return entries


def renumbered(frame: bytes, sequences: Iterable[int]) -> bytes:
    """Gives each delivery of the frame the next of `sequences`. Its first sequence stays in
    `origin`."""
    decoded = EncodedDeliveries.FromString(frame)
    for delivery, sequence in zip(decoded.deliveries[:], sequences, strict=False):
        delivery.origin = delivery.origin or delivery.sequence
        delivery.sequence = sequence
    return decoded.SerializeToString()


def messages_of(frame: bytes) -> list[bytes]:
    return MergedDeliveries.FromString(frame).deliveries.message[:]


def body_sizes(frame: bytes) -> list[int]:
    """It makes no message: the rest of each is skipped in protobuf's C code."""
    return [len(each.message.body) for each in AmqpDeliveries.FromString(frame).deliveries]


def amended(entry: bytes, fields: Delivery) -> bytes:
    """Overrides scalar fields by appending them. In protobuf, the last value of a field wins."""
    _, start = _read_varint(entry, 1)
    tail = fields.SerializeToString()
    return b"".join((_DELIVERY, varint(len(entry) - start + len(tail)), entry[start:], tail))


def rerouted(
    sequence: int, message: bytes, source: bytes, record: DeathRecord | None = None
) -> bytes:
    """The entry for the message of `source` when it is routed again under a new sequence. It keeps
    the publish time and the origin, and the death record unless a new one is given."""
    fields = Delivery.FromString(source[_message_in(source).stop :])
    fields.origin, fields.sequence = fields.origin or fields.sequence, sequence
    if record is not None:
        fields.DiscardUnknownFields()
        fields.MergeFromString(record.SerializeToString())
    tail = fields.SerializeToString()
    return b"".join((_head(len(message), len(tail)), message, tail))


def death_record(entry: bytes) -> DeathRecord:
    return DeathRecord.FromString(entry[_message_in(entry).stop :])


def message_of(entry: bytes) -> bytes:
    return entry[_message_in(entry)]


def _message_in(entry: bytes) -> slice:
    _, delivery = _read_varint(entry, 1)
    size, start = _read_varint(entry, delivery + 1)
    return slice(start, start + size)


@cache
def _heads(tail_size: int) -> Callable[[int], bytes]:
    """`_head`, cached by the size of the message alone, because an int is the fastest cache key."""
    return lru_cache(maxsize=4096)(partial(_head, tail_size=tail_size))


def _head(message_size: int, tail_size: int) -> bytes:
    field = _MESSAGE + varint(message_size)
    return _DELIVERY + varint(len(field) + message_size + tail_size) + field


@lru_cache(maxsize=4096)
def varint(number: int) -> bytes:
    return _LOW_BITS[number & 127] + varint(number >> 7) if number >> 7 else bytes([number])


def _read_varint(data: bytes, offset: int) -> tuple[int, int]:
    """The number, and the offset after it."""
    number = shift = 0
    while data[offset] & 0x80:
        number |= (data[offset] & 127) << shift
        offset += 1
        shift += 7
    return number | data[offset] << shift, offset + 1
