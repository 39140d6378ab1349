"""What a publisher sends: messages, and their encoding."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import TypedDict

from exchanged.client._amqp import AmqpProperties, encode_amqp, read_amqp
from exchanged.client._times import encode_duration, read_duration
from exchanged.client._values import Value, read_table, write_table
from exchanged.v1 import message_pb2

_DELAY_HEADER = "x-delay"
_MILLISECOND = timedelta(milliseconds=1)


@dataclass(frozen=True)
class Message:
    """A message for `publish_batch`, or one from the log or a delayed exchange.

    The fields are the arguments of `publish`. A stored message has its delay in its headers.
    """

    exchange: str
    routing_key: str
    body: bytes = b""
    _: KW_ONLY
    headers: Mapping[str, Value] | None = None
    delay: timedelta | None = None
    message_id: str = ""
    content_type: str = ""
    correlation_id: str = ""
    reply_to: str = ""
    ttl: timedelta | None = None
    idempotency_key: str = ""
    amqp: AmqpProperties | None = None


class Properties(TypedDict, total=False):
    """The keyword arguments of `publish` and `publish_nowait`."""

    headers: Mapping[str, Value] | None
    delay: timedelta | None
    message_id: str
    content_type: str
    correlation_id: str
    reply_to: str
    ttl: timedelta | None
    idempotency_key: str
    amqp: AmqpProperties | None


def encode(
    exchange: str,
    routing_key: str,
    body: bytes,
    *,
    headers: Mapping[str, Value] | None = None,
    delay: timedelta | None = None,
    message_id: str = "",
    content_type: str = "",
    correlation_id: str = "",
    reply_to: str = "",
    ttl: timedelta | None = None,
    idempotency_key: str = "",
    amqp: AmqpProperties | None = None,
) -> message_pb2.Message:
    if not isinstance(body, bytes):
        if not isinstance(body, bytearray | memoryview):
            raise TypeError(f"body must be bytes, not {type(body).__name__}; encode it first")
        body = bytes(body)
    message = message_pb2.Message(exchange=exchange, routing_key=routing_key, body=body)
    if message_id or content_type or correlation_id or reply_to or idempotency_key:
        message.message_id = message_id
        message.content_type = content_type
        message.correlation_id = correlation_id
        message.reply_to = reply_to
        message.idempotency_key = idempotency_key
    if duration := encode_duration("ttl", ttl):
        message.ttl.CopyFrom(duration)
    if amqp is not None:
        message.amqp.CopyFrom(encode_amqp(amqp))
    if headers:
        write_table(message.headers, headers, "headers")
    if delay is not None:
        if not isinstance(delay, timedelta):
            raise TypeError(f"delay must be a timedelta, not {type(delay).__name__}")
        if _DELAY_HEADER in message.headers:
            raise ValueError(f"give a delay or an {_DELAY_HEADER} header, not both")
        # Round up, so that a message is never delivered early.
        whole, rest = divmod(delay, _MILLISECOND)
        message.headers[_DELAY_HEADER].int_value = whole + bool(rest)
    return message


def read_message(message: message_pb2.Message) -> Message:
    return Message(
        message.exchange,
        message.routing_key,
        message.body,
        headers=read_table(message.headers),
        message_id=message.message_id,
        content_type=message.content_type,
        correlation_id=message.correlation_id,
        reply_to=message.reply_to,
        ttl=read_ttl(message),
        idempotency_key=message.idempotency_key,
        amqp=read_amqp(message),
    )


def read_ttl(message: message_pb2.Message) -> timedelta | None:
    return read_duration(message.ttl) if message.HasField("ttl") else None
