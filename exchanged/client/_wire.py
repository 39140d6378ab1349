"""Encoding that skips protobuf's objects, which are slow to build and to copy.

Encoded fields may simply be joined, so only tags and lengths are written by hand.
"""

from collections.abc import Iterable
from functools import lru_cache

from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import PublishStreamRequest

_LENGTH_DELIMITED = 2
_BODY_TAG = Message.BODY_FIELD_NUMBER << 3 | _LENGTH_DELIMITED
_MESSAGES_TAG = PublishStreamRequest.MESSAGES_FIELD_NUMBER << 3 | _LENGTH_DELIMITED


def encode_plain(exchange: str, routing_key: str, body: bytes) -> bytes:
    """Encodes a Message that has no properties."""
    if not body:
        return _destination(exchange, routing_key)
    return _destination(exchange, routing_key) + _prefix(_BODY_TAG, len(body)) + body


def encode_frame(vhost: str, messages: Iterable[bytes]) -> bytes:
    """Encodes a PublishStreamRequest from messages that are already encoded."""
    parts = [PublishStreamRequest(vhost=vhost).SerializeToString()]
    for message in messages:
        parts += _prefix(_MESSAGES_TAG, len(message)), message
    return b"".join(parts)


@lru_cache(maxsize=4096)
def _destination(exchange: str, routing_key: str) -> bytes:
    return Message(exchange=exchange, routing_key=routing_key).SerializeToString()


@lru_cache(maxsize=4096)
def _prefix(tag: int, length: int) -> bytes:
    prefix = bytearray([tag])
    while length > 0x7F:
        prefix.append(length & 0x7F | 0x80)
        length >>= 7
    prefix.append(length)
    return bytes(prefix)
