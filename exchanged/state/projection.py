"""Reads parts of a whole batch of messages at once, in protobuf's C code.

A frame is an encoded publish request. To cut it down, it is decoded by a schema that knows only
some of a message's fields, and encoded again without the rest.
"""

from collections.abc import Sequence
from functools import partial

from google.protobuf.message import Message

from exchanged.routing.cache import Lookups
from exchanged.v1 import message_pb2
from exchanged.v1.encoded_pb2 import (
    Addresses,
    EncodedPublish,
    Headings,
    Labels,
    Merged,
    PropertySets,
)


def frame_of(messages: Sequence[bytes]) -> bytes:
    return EncodedPublish(messages=messages).SerializeToString()


def messages_in(frame: bytes) -> list[bytes]:
    return EncodedPublish.FromString(frame).messages[:]


def without_bodies(frame: bytes) -> bytes:
    """Raises DecodeError if any of the messages would."""
    return _cut(Labels, frame)


def fields_in(frame: bytes) -> Merged.Fields:
    """It has a field if any of the messages does."""
    return Merged.FromString(frame).messages


def lookups(frame: bytes, fields: Merged.Fields, start: str = "") -> Lookups:
    """With `start`, as if the messages had been published to that exchange."""

    def parts(kind: type[Message]) -> list[bytes]:
        found = messages_in(_cut(kind, frame))
        # On the wire, the last value of a field is the one that counts.
        override = start and message_pb2.Message(exchange=start).SerializeToString()
        return [each + override for each in found] if override else found

    headers = partial(parts, Headings) if fields.HasField("headers") else list
    return Lookups(parts(Addresses), headers)


def properties(messages: Sequence[bytes]) -> list[bytes]:
    """Each without its address, its body and its idempotency key."""
    return messages_in(_cut(PropertySets, frame_of(messages)))


def _cut(kind: type[Message], frame: bytes) -> bytes:
    decoded = kind.FromString(frame)
    decoded.DiscardUnknownFields()
    return decoded.SerializeToString()
