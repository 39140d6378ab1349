"""Extracts fields from a whole batch of messages at once, in protobuf's C code.

A frame is an encoded publish request. To remove fields from its messages, the frame is decoded with
a schema that has only the wanted fields, and is then encoded again without the others.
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
    """Removes the bodies. Raises DecodeError if any of the messages cannot be decoded."""
    return _cut(Labels, frame)


def fields_in(frame: bytes) -> Merged.Fields:
    """Merges the messages into one, which has a field set if any of the messages has it."""
    return Merged.FromString(frame).messages


def lookups(frame: bytes, fields: Merged.Fields, start: str = "") -> Lookups:
    """Extracts the keys for the route cache.

    `start`, if given, replaces each message's exchange.
    """

    def parts(kind: type[Message]) -> list[bytes]:
        found = messages_in(_cut(kind, frame))
        # If a field occurs twice in an encoded message, protobuf uses the last value.
        override = start and message_pb2.Message(exchange=start).SerializeToString()
        return [each + override for each in found] if override else found

    headers = partial(parts, Headings) if fields.HasField("headers") else list
    return Lookups(parts(Addresses), headers)


def properties(messages: Sequence[bytes]) -> list[bytes]:
    """Returns each message without its exchange, routing key, body and idempotency key."""
    return messages_in(_cut(PropertySets, frame_of(messages)))


def _cut(kind: type[Message], frame: bytes) -> bytes:
    decoded = kind.FromString(frame)
    decoded.DiscardUnknownFields()
    return decoded.SerializeToString()
