"""The rights that each topology change requires, over gRPC and AMQP alike.

Anything that makes messages flow needs `consume` on their source and `publish` on their target.
"""

from collections.abc import Iterator
from typing import NamedTuple

from exchanged.access.users import Right
from exchanged.routing.exchange import ALTERNATE
from exchanged.v1 import topology_pb2


class Need(NamedTuple):
    right: Right
    # None means every name.
    name: str | None


def to_send(exchange: str, routing_key: str | None) -> Need:
    """The default exchange can reach any queue, so for it the right is checked on the queue."""
    return Need(Right.PUBLISH, exchange or routing_key)


def to_declare_exchange(exchange: topology_pb2.Exchange) -> Iterator[Need]:
    yield Need(Right.CONFIGURE, exchange.name)
    if ALTERNATE in exchange.arguments:
        yield Need(Right.CONSUME, exchange.name)
        yield to_send(exchange.arguments[ALTERNATE].string_value, None)


def to_declare_queue(queue: topology_pb2.Queue) -> Iterator[Need]:
    yield Need(Right.CONFIGURE, queue.name)
    if (exchange := queue.arguments.get("x-dead-letter-exchange")) is not None:
        key = queue.arguments.get("x-dead-letter-routing-key")
        yield Need(Right.CONSUME, queue.name)
        yield to_send(exchange.string_value, None if key is None else key.string_value)


def to_bind(binding: topology_pb2.Binding) -> Iterator[Need]:
    """Binding a queue needs only `configure` on it, since that right decides what it receives."""
    yield Need(Right.CONSUME, binding.source)
    yield Need(Right.CONFIGURE, binding.queue or binding.exchange)
    if binding.HasField("exchange"):
        yield Need(Right.PUBLISH, binding.exchange)
