"""Puts together all that a scrape reads."""

import asyncio
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

from prometheus_client import CollectorRegistry, Gauge, ProcessCollector

from exchanged.amqp.server import AmqpServer
from exchanged.daemon.cluster_metrics import ClusterCollector, NodeFigures
from exchanged.daemon.metrics import BrokerCollector
from exchanged.daemon.metrics_endpoint import SCRAPE_TIMEOUT
from exchanged.daemon.security import Security
from exchanged.engine.broker import Broker
from exchanged.engine.statistics import VhostStatistics, statistics
from exchanged.rpc.peers import Peers

if TYPE_CHECKING:
    from exchanged.cluster.node import Node

T = TypeVar("T")


def registry(
    broker: Broker, security: Security, peers: Peers, amqp: AmqpServer
) -> CollectorRegistry:
    def vhosts() -> list[VhostStatistics]:
        return [statistics(driver, time.time_ns()) for driver in broker.drivers.values()]

    def node() -> NodeFigures:
        return NodeFigures(cast("Node", broker).figures(), peers.forwarded)

    made = CollectorRegistry()
    made.register(BrokerCollector(_on_the_loop(vhosts)))
    made.register(security)
    if broker.is_cluster:
        made.register(ClusterCollector(_on_the_loop(node)))
    connections = Gauge("exchanged_amqp_connections", "Open AMQP connections.", registry=made)
    connections.set_function(lambda: amqp.connections)
    ProcessCollector(namespace="exchanged", registry=made)
    return made


def _on_the_loop(read: Callable[[], T]) -> Callable[[], T]:
    """State belongs to the loop; a scrape runs in a thread of its own."""
    loop = asyncio.get_running_loop()

    async def call() -> T:
        return read()

    return lambda: asyncio.run_coroutine_threadsafe(call(), loop).result(SCRAPE_TIMEOUT)
