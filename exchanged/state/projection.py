"""Extracts fields from a whole batch of messages at once, in protobuf's C code.

A frame is an encoded publish request. To remove fields from its messages, the frame is decoded with
a schema that has only the wanted fields, and is then encoded again without the others.
"""

from collections.abc import Sequence

from google.protobuf.message import Message

from exchanged.routing import delayed
from exchanged.routing.cache import Lookups
from exchanged.v1 import message_pb2
from exchanged.v1.encoded_pb2 import (
    Addresses,
    EncodedPublish,
    Headings,
    Labels,
    Merged,
    Outline,
)
from exchanged.v1.messaging_pb2 import PublishRequest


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


def labels_in(frame: bytes) -> list[Labels.Label]:
    return Labels.FromString(frame).messages[:]


def outline_of(frame: bytes) -> Outline.Fields:
    return Outline.FromString(frame).messages


def delays_in(frame: bytes) -> list[int]:
    """Returns each message's x-delay in nanoseconds, or 0 if it has no valid one."""
    return delayed.delays_of(PublishRequest.FromString(frame).messages[:])


class FrameLookups(Lookups):
    """Extracts the keys for the route cache. `start`, if given, replaces each message's exchange.

    The caller may know the `addresses` already.
    """

    def __init__(self, frame: bytes, start: str = "", addresses: list[bytes] | None = None) -> None:
        self._frame = frame
        self._start = start
        self.addresses = addresses or self._parts(Addresses)

    def _read_headers(self) -> list[bytes]:
        return self._parts(Headings)

    def _read_delays(self) -> list[int]:
        headers = self.headers()
        if headers and headers.count(headers[0]) == len(headers):
            return delays_in(frame_of(headers[:1])) * len(headers)
        return delays_in(frame_of(headers))

    def _parts(self, kind: type[Message]) -> list[bytes]:
        found = messages_in(_cut(kind, self._frame))
        if not self._start:
            return found
        # If a field occurs twice in an encoded message, protobuf uses the last value.
        override = message_pb2.Message(exchange=self._start).SerializeToString()
        return [each + override for each in found]


def _cut(kind: type[Message], frame: bytes) -> bytes:
    decoded = kind.FromString(frame)
    decoded.DiscardUnknownFields()
    return decoded.SerializeToString()
