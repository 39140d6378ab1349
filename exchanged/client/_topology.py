"""Virtual hosts, exchanges, queues and bindings as the client shows them, and their encoding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from exchanged.client._values import Value, read_table, write_table
from exchanged.v1 import messaging_pb2
from exchanged.v1 import topology_pb2 as pb


@dataclass(frozen=True, kw_only=True)
class Vhost:
    name: str


@dataclass(frozen=True, kw_only=True)
class Exchange:
    """An exchange. `bindings` counts the bindings from it, and `delayed` its delayed messages.

    `published` and `unrouted` are totals since the daemon started, and `==` ignores them.
    """

    name: str
    type: str
    arguments: dict[str, Value]
    bindings: int
    delayed: int
    transient: bool = False
    auto_delete: bool = False
    internal: bool = False
    published: int = field(default=0, compare=False)
    unrouted: int = field(default=0, compare=False)


@dataclass(frozen=True, kw_only=True)
class Queue:
    """A queue, with its message counts.

    `ready` messages wait for a consumer, `unacked` ones are with a consumer or under a lease, and
    `waiting` ones were requeued with a delay that has not passed yet. `enqueued`, `delivered` and
    `acked` are totals since the daemon started, and `==` ignores them.
    """

    name: str
    arguments: dict[str, Value]
    ready: int
    unacked: int
    waiting: int
    consumers: int
    transient: bool = False
    auto_delete: bool = False
    exclusive: bool = False
    enqueued: int = field(default=0, compare=False)
    delivered: int = field(default=0, compare=False)
    acked: int = field(default=0, compare=False)


@dataclass(frozen=True, kw_only=True)
class Binding:
    """The destination is `queue` or `exchange`. The other is None; in an `OwnQueue`, both are."""

    source: str
    queue: str | None = None
    exchange: str | None = None
    key: str = ""
    arguments: dict[str, Value] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class OwnQueue:
    """For `consume`: an exclusive queue that is declared, bound and deleted with one consumer.

    Without a `name`, the daemon generates one. After a reconnect the consumer gets a new, empty
    queue.
    """

    name: str = ""
    arguments: Mapping[str, Value] | None = None
    bindings: Sequence[Binding] = ()


def read_exchange(exchange: pb.Exchange, stats: pb.ExchangeStats) -> Exchange:
    return Exchange(
        name=exchange.name,
        type=exchange.type,
        arguments=read_table(exchange.arguments),
        bindings=stats.bindings,
        delayed=stats.delayed,
        transient=exchange.transient,
        auto_delete=exchange.auto_delete,
        internal=exchange.internal,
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
        transient=queue.transient,
        auto_delete=queue.auto_delete,
        exclusive=queue.exclusive,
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


def encode_own_queue(queue: OwnQueue) -> messaging_pb2.OwnQueue:
    own = messaging_pb2.OwnQueue()
    write_table(own.arguments, queue.arguments or {}, "arguments")
    for each in queue.bindings:
        if not isinstance(each, Binding) or (each.queue, each.exchange) != (None, None):
            raise TypeError("each binding of an own queue must be a Binding with no destination")
        own.bindings.append(encode_binding(each.source, queue.name, None, each.key, each.arguments))
    return own
