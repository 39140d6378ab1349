"""Collects everything that a scrape reads."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, TypeVar, cast

from prometheus_client import CollectorRegistry, Gauge, Metric, ProcessCollector
from prometheus_client.registry import Collector

from exchanged.amqp.server import AmqpServer
from exchanged.daemon import metrics
from exchanged.daemon.cluster_metrics import ClusterCollector, NodeFigures
from exchanged.daemon.security import Security
from exchanged.doors.forwarding import Peers
from exchanged.engine.broker import Broker

if TYPE_CHECKING:
    from exchanged.cluster.node import Node

T = TypeVar("T")

SCRAPE_TIMEOUT = 30


class Collectors:
    """It is created on the event loop, and its public methods run in the thread of a scrape."""

    def __init__(self, broker: Broker, security: Security, peers: Peers, amqp: AmqpServer) -> None:
        self._loop = asyncio.get_running_loop()
        self._broker = broker
        self._peers = peers
        # Scrapes take turns, or each would add a slice of work to every pass of the loop.
        self._turn = asyncio.Lock()
        # The metrics that have only a few series.
        self.registry = registry = CollectorRegistry()
        registry.register(security)
        if broker.is_cluster:
            registry.register(ClusterCollector(lambda: self.on_the_loop(self._node())))
        gauge = Gauge("exchanged_amqp_connections", "Open AMQP connections.", registry=registry)
        gauge.set_function(lambda: amqp.connections)
        ProcessCollector(namespace="exchanged", registry=registry)

    def encode(self, encoder: Callable[[Collector], bytes]) -> list[bytes]:
        """Returns the whole page in pieces. `encoder` is one of prometheus_client's."""
        pieces = []
        for metric, samples in self.on_the_loop(self._page()):
            pieces += [encoder(_Description(metric)).removesuffix(b"# EOF\n"), *samples]
        return [*pieces, encoder(self.registry)]

    def on_the_loop(self, coroutine: Coroutine[None, None, T]) -> T:
        """Runs it on the event loop, which owns the broker's state, and waits for its result."""
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            return future.result(SCRAPE_TIMEOUT)
        finally:
            future.cancel()

    async def _page(self) -> metrics.Page:
        async with self._turn:
            return await metrics.page(self._broker.drivers.values())

    async def _node(self) -> NodeFigures:
        return NodeFigures(cast("Node", self._broker).statistics(), self._peers.forwarded)


class _Description(Collector):
    """A metric with no samples, which encodes as its HELP and TYPE lines."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def collect(self) -> list[Metric]:
        return [self._metric]
