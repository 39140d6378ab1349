"""The drill's topology, its messages, and the queues that each must reach.

The expected queues are written out, so that the check does not rely on the daemon's routing code.
"""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from random import Random

from exchanged.client import AsyncClient, Binding, Value
from exchanged.v1.message_pb2 import Message


@dataclass(frozen=True, slots=True)
class Route:
    exchange: str
    key: str
    destinations: tuple[str, ...]
    headers: Mapping[str, str] = field(default_factory=dict)
    delay_ms: int = 0


_EXCHANGES: list[tuple[str, str, dict[str, Value]]] = [
    ("direct", "direct", {"alternate-exchange": "alternate"}),
    ("alternate", "fanout", {}),
    ("topic", "topic", {}),
    ("fanout", "fanout", {}),
    ("headers", "headers", {}),
    ("jms-queue", "x-jms-queue", {}),
    ("jms-topic", "x-jms-topic", {}),
    ("hash", "x-consistent-hash", {}),
    ("delayed", "x-delayed-message", {"x-delayed-type": "direct"}),
]

# Each binding is its source exchange, key, arguments and queue.
_BINDINGS: list[tuple[str, str, dict[str, Value], str]] = [
    ("direct", "a", {}, "a"),
    ("direct", "keep", {}, "kept"),
    ("alternate", "", {}, "spare"),
    ("topic", "order.*", {}, "a"),
    ("topic", "#.eu", {}, "b"),
    ("fanout", "", {}, "b"),
    ("fanout", "", {}, "c"),
    ("headers", "", {"x-match": "all", "kind": "pdf", "size": "a4"}, "a"),
    ("headers", "", {"x-match": "any", "kind": "pdf", "size": "a4"}, "c"),
    ("jms-queue", "job", {}, "b"),
    ("jms-topic", "news.#", {}, "c"),
    ("hash", "1", {}, "shard/1"),
    ("hash", "2", {}, "shard/2"),
    ("delayed", "soon", {}, "later"),
    ("delayed", "soon", {}, "a"),
    ("delayed", "late", {}, "later"),
    ("delayed", "keep", {}, "kept"),
]

# No message matches these. They spread a snapshot over several commits, so that a kill can
# interrupt it.
_IDLE_BINDINGS = 2500
_BINDS_AT_ONCE = 250

QUEUES = sorted({queue for *_, queue in _BINDINGS})
# This queue is consumed only at the end, so that every compaction finds live messages among the
# settled ones.
KEPT = "kept"

# Each route with its relative share of the traffic.
_ROUTES = [
    (10, Route("direct", "a", ("a",))),
    (2, Route("direct", "keep", (KEPT,))),
    (6, Route("direct", "unbound", ("spare",))),
    (6, Route("topic", "order.us", ("a",))),
    (6, Route("topic", "order.eu", ("a", "b"))),
    (6, Route("topic", "all.eu", ("b", "c"))),
    (2, Route("topic", "unbound", ())),
    (8, Route("fanout", "", ("b", "c"))),
    (5, Route("headers", "", ("a", "c"), {"kind": "pdf", "size": "a4"})),
    (5, Route("headers", "", ("c",), {"kind": "pdf", "size": "a5"})),
    (8, Route("jms-queue", "job", ("b",))),
    (8, Route("jms-topic", "news.sport.late", ("c",))),
    *((1, Route("hash", f"user-{user}", ("shard",))) for user in range(12)),
    (5, Route("delayed", "soon", ("later", "a"), delay_ms=50)),
    (5, Route("delayed", "late", ("later",), delay_ms=400)),
    # These delays span a restart or two of the daemon.
    (5, Route("delayed", "late", ("later",), delay_ms=3000)),
    (1, Route("delayed", "keep", (KEPT,), delay_ms=3000)),
]
_SHARES = [route for share, route in _ROUTES for _ in range(share)]
_LARGEST_BODIES = [256] * 270 + [4096] * 29 + [200_000]


def destination_of(queue: str) -> str:
    """The queues "shard/1" and "shard/2" are one destination: the hash may choose either."""
    return queue.partition("/")[0]


async def declare(client: AsyncClient, idle_bindings: bool = True) -> list[Binding]:
    """Returns the bindings as the daemon then lists them."""
    for name, kind, arguments in _EXCHANGES:
        await client.declare_exchange(name, kind, arguments=arguments)
    for queue in QUEUES:
        await client.declare_queue(queue)
    for source, key, arguments, queue in _BINDINGS:
        await client.bind(source, queue=queue, key=key, arguments=arguments)
    await client.bind("topic", exchange="fanout", key="all.*")
    for first in range(0, _IDLE_BINDINGS if idle_bindings else 0, _BINDS_AT_ONCE):
        keys = (f"idle-{n}" for n in range(first, first + _BINDS_AT_ONCE))
        await asyncio.gather(*(client.bind("direct", queue="spare", key=key) for key in keys))
    return await client.list_bindings()


def draw(random: Random) -> tuple[Route, Message]:
    route = random.choice(_SHARES)
    body = random.randbytes(random.randint(0, random.choice(_LARGEST_BODIES)))
    message = Message(exchange=route.exchange, routing_key=route.key, body=body)
    for name, value in route.headers.items():
        message.headers[name].string_value = value
    if route.delay_ms:
        message.headers["x-delay"].int_value = route.delay_ms
    return route, message
