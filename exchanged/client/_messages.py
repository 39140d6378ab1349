"""What a publisher sends and what it is told: messages, their encoding, and receipts."""

import enum
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import TypedDict

from exchanged.client._values import Value, write_table
from exchanged.v1 import message_pb2, messaging_pb2

_DELAY_HEADER = "x-delay"
_MILLISECOND = timedelta(milliseconds=1)


class Outcome(enum.Enum):
    """Where a confirmed message went."""

    ROUTED = "routed"
    UNROUTED = "unrouted"
    DELAYED = "delayed"


@dataclass(frozen=True, slots=True, kw_only=True)
class Receipt:
    """The daemon's word that a message is on disk."""

    sequence: int
    outcome: Outcome


@dataclass(frozen=True)
class Message:
    """One message of a `publish_batch`. The fields are the arguments of `publish`."""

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


class Properties(TypedDict, total=False):
    """The keyword arguments of `publish` and `publish_nowait`."""

    headers: Mapping[str, Value] | None
    delay: timedelta | None
    message_id: str
    content_type: str
    correlation_id: str
    reply_to: str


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
) -> message_pb2.Message:
    if not isinstance(body, bytes):
        if not isinstance(body, bytearray | memoryview):
            raise TypeError(f"body must be bytes, not {type(body).__name__}; encode it first")
        body = bytes(body)
    message = message_pb2.Message(exchange=exchange, routing_key=routing_key, body=body)
    if message_id or content_type or correlation_id or reply_to:
        message.message_id = message_id
        message.content_type = content_type
        message.correlation_id = correlation_id
        message.reply_to = reply_to
    if headers:
        write_table(message.headers, headers, "headers")
    if delay is not None:
        if not isinstance(delay, timedelta):
            raise TypeError(f"delay must be a timedelta, not {type(delay).__name__}")
        if _DELAY_HEADER in message.headers:
            raise ValueError(f"give a delay or an {_DELAY_HEADER} header, not both")
        # Rounded up, since a message is never to be early.
        whole, rest = divmod(delay, _MILLISECOND)
        message.headers[_DELAY_HEADER].int_value = whole + bool(rest)
    return message


_OUTCOMES = {
    messaging_pb2.OUTCOME_ROUTED: Outcome.ROUTED,
    messaging_pb2.OUTCOME_UNROUTED: Outcome.UNROUTED,
    messaging_pb2.OUTCOME_DELAYED: Outcome.DELAYED,
}


def read_receipt(
    confirm: messaging_pb2.PublishResponse | messaging_pb2.PublishStreamResponse, index: int
) -> Receipt:
    return Receipt(
        sequence=confirm.first_sequence + index, outcome=_OUTCOMES[confirm.outcomes[index]]
    )
