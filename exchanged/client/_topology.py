"""Virtual hosts, exchanges, queues and bindings as the client shows them, and their encoding."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from exchanged.client._values import Value, read_table, write_table
from exchanged.v1 import topology_pb2 as pb


@dataclass(frozen=True, kw_only=True)
class Vhost:
    name: str


@dataclass(frozen=True, kw_only=True)
class Exchange:
    """`bindings` counts those that it is the source of, `delayed` the messages that it holds.

    `published` and `unrouted` are totals since the daemon started, and take no part in `==`.
    """

    name: str
    type: str
    arguments: dict[str, Value]
    bindings: int
    delayed: int
    published: int = field(default=0, compare=False)
    unrouted: int = field(default=0, compare=False)


@dataclass(frozen=True, kw_only=True)
class Queue:
    """`ready` messages wait for a consumer; `unacked` ones are with a consumer or under a lease;
    `waiting` ones are out of sight until the pause of their requeue is over.

    `enqueued`, `delivered` and `acked` are totals since the daemon started, and take no part in
    `==`.
    """

    name: str
    arguments: dict[str, Value]
    ready: int
    unacked: int
    waiting: int
    consumers: int
    enqueued: int = field(default=0, compare=False)
    delivered: int = field(default=0, compare=False)
    acked: int = field(default=0, compare=False)


@dataclass(frozen=True, kw_only=True)
class Binding:
    """The destination is `queue` or `exchange`. The other is None."""

    source: str
    queue: str | None
    exchange: str | None
    key: str
    arguments: dict[str, Value]


def read_exchange(exchange: pb.Exchange, stats: pb.ExchangeStats) -> Exchange:
    return Exchange(
        name=exchange.name,
        type=exchange.type,
        arguments=read_table(exchange.arguments),
        bindings=stats.bindings,
        delayed=stats.delayed,
        published=stats.published,
        unrouted=stats.unrouted,
    )


def read_queue(queue: pb.Queue, stats: pb.QueueStats) -> Queue:
    return Queue(
        name=queue.name,
        arguments=read_table(queue.arguments),
        ready=stats.ready,
        unacked=stats.unacked,
        waiting=stats.waiting,
        consumers=stats.consumers,
        enqueued=stats.enqueued,
        delivered=stats.delivered,
        acked=stats.acked,
    )


def read_binding(binding: pb.Binding) -> Binding:
    return Binding(
        source=binding.source,
        queue=binding.queue if binding.HasField("queue") else None,
        exchange=binding.exchange if binding.HasField("exchange") else None,
        key=binding.key,
        arguments=read_table(binding.arguments),
    )


def encode_binding(
    source: str,
    queue: str | None,
    exchange: str | None,
    key: str,
    arguments: Mapping[str, Value] | None,
) -> pb.Binding:
    if (queue is None) == (exchange is None):
        raise TypeError("a binding has one destination: give queue= or exchange=")
    binding = pb.Binding(source=source, key=key)
    if queue is not None:
        binding.queue = queue
    if exchange is not None:
        binding.exchange = exchange
    write_table(binding.arguments, arguments or {}, "arguments")
    return binding
