"""Messages as the commands show them: in a cell of a table, and as JSON."""

import base64
from collections.abc import Sequence
from datetime import timedelta

from exchanged.cli.output import show_table
from exchanged.client import Message, QueuedMessage

_PREVIEW_BYTES = 200


def preview(body: bytes) -> str:
    start = body[:_PREVIEW_BYTES].decode(errors="backslashreplace")
    return start if len(body) <= _PREVIEW_BYTES else f"{start}... ({len(body)} bytes)"


def show_queued(messages: Sequence[QueuedMessage]) -> None:
    show_table(
        ["SEQUENCE", "EXCHANGE", "KEY", "RETURNS", "BODY"],
        [
            [m.sequence, m.exchange or '""', m.routing_key or '""', m.returns, preview(m.body)]
            for m in messages
        ],
    )


def message_fields(message: Message | QueuedMessage, *, body: bool = True) -> dict[str, object]:
    fields: dict[str, object] = {
        "exchange": message.exchange,
        "routing_key": message.routing_key,
        "headers": message.headers,
        "message_id": message.message_id,
        "content_type": message.content_type,
        "correlation_id": message.correlation_id,
        "reply_to": message.reply_to,
        "idempotency_key": message.idempotency_key,
        "ttl_ms": milliseconds(message.ttl),
    }
    if amqp := message.amqp:
        fields["amqp"] = {name: value for name, value in vars(amqp).items() if name != "encoded"}
    if body:
        try:
            fields["body"] = message.body.decode()
        except UnicodeDecodeError:
            fields["body_base64"] = base64.b64encode(message.body).decode()
    return fields


def queued_fields(message: QueuedMessage) -> dict[str, object]:
    return {
        "sequence": message.sequence,
        "origin": message.origin,
        "publish_time": message.publish_time,
        "redelivered": message.redelivered,
        "returns": message.returns,
    } | message_fields(message)


def milliseconds(duration: timedelta | None) -> float | None:
    if duration is None:
        return None
    count = duration / timedelta(milliseconds=1)
    return int(count) if count.is_integer() else count
