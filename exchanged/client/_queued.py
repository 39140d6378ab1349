"""A message as a queue shows it, whether delivered, pulled or peeked at."""

from datetime import datetime, timedelta

from exchanged.client._amqp import AmqpProperties, read_amqp
from exchanged.client._messages import read_ttl
from exchanged.client._times import read_time
from exchanged.client._values import Value, read_table
from exchanged.v1 import messaging_pb2


class QueuedMessage:
    """A message, with its sequence and its delivery state in the queue."""

    __slots__ = ("_delivery", "_headers", "_message")

    def __init__(self, delivery: messaging_pb2.Delivery) -> None:
        self._delivery = delivery
        self._message = delivery.message
        self._headers: dict[str, Value] | None = None

    @property
    def body(self) -> bytes:
        return self._message.body

    @property
    def exchange(self) -> str:
        """The exchange that the message was published to."""
        return self._message.exchange

    @property
    def routing_key(self) -> str:
        return self._message.routing_key

    @property
    def headers(self) -> dict[str, Value]:
        if self._headers is None:
            self._headers = read_table(self._message.headers)
        return self._headers

    @property
    def message_id(self) -> str:
        return self._message.message_id

    @property
    def content_type(self) -> str:
        return self._message.content_type

    @property
    def correlation_id(self) -> str:
        return self._message.correlation_id

    @property
    def reply_to(self) -> str:
        return self._message.reply_to

    @property
    def ttl(self) -> timedelta | None:
        return read_ttl(self._message)

    @property
    def idempotency_key(self) -> str:
        return self._message.idempotency_key

    @property
    def amqp(self) -> AmqpProperties | None:
        """None unless it was published over AMQP, or with such properties."""
        return read_amqp(self._message)

    @property
    def sequence(self) -> int:
        """Unique in the virtual host. A message gets a new sequence each time it is routed."""
        return self._delivery.sequence

    @property
    def origin(self) -> int:
        """The sequence in the publisher's receipt, however often the message was routed since."""
        return self._delivery.origin or self._delivery.sequence

    @property
    def publish_time(self) -> datetime:
        return read_time(self._delivery.publish_time)

    @property
    def redelivered(self) -> bool:
        """Whether a consumer of this queue may have seen the message already."""
        return self._delivery.redelivered

    @property
    def returns(self) -> int:
        """How often a consumer has requeued the message, or left without settling it."""
        return self._delivery.returns

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.sequence} exchange={self.exchange!r} "
            f"routing_key={self.routing_key!r}, {len(self.body)} bytes>"
        )


def require_limit(limit: int) -> None:
    """Rejects a limit below 1. The daemon would read 0 as its default, not as no messages."""
    if limit < 1:
        raise ValueError(f"limit must be at least 1, not {limit}")
