"""Takes the owner of a virtual host away under load, in each of four ways."""

import asyncio
import os
import random
import signal
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import grpc

from exchanged.v1.cluster_pb2 import GetClusterRequest, GetClusterResponse
from exchanged.v1.cluster_pb2_grpc import ClusterServiceStub
from exchanged.v1.topology_pb2 import DeclareQueueRequest, GetQueueRequest, Queue
from exchanged.v1.topology_pb2_grpc import TopologyServiceStub
from ops.bench import BenchError
from ops.bench.cluster.figures import Takeovers
from ops.bench.cluster.nodes import OPTIONS, Cluster
from ops.bench.cluster.traffic import Traffic, plain_sender, python_sender, retried
from ops.bench.scale.wire import expect, together
from ops.bench.servers import Server

Act = Callable[[Cluster, Server], None]

_CLIENTS = ("plain gRPC, on the survivor", "Python, given both addresses")
# Confirms that each client must have had before the fault, and again after the takeover.
_STEADY_CONFIRMS = 20
_POLL_SECONDS = 0.05
# Of the nodes. A fault must not always come at the same point of it.
_TICK_SECONDS = 0.25


@dataclass(frozen=True)
class Fault:
    name: str
    target: float
    cause: Act
    mend: Act


def _signal(number: int) -> Act:
    return lambda _, node: os.killpg(node.group, number)


FAULTS = {
    "term": Fault("SIGTERM", 1, _signal(signal.SIGTERM), Cluster.restart),
    "drain": Fault("drained", 1, Cluster.drain, lambda cluster, node: cluster.drain(node, True)),
    "kill": Fault("kill -9", 10, _signal(signal.SIGKILL), Cluster.restart),
    "freeze": Fault("frozen", 10, _signal(signal.SIGSTOP), _signal(signal.SIGCONT)),
}


async def measure(cluster: Cluster, keys: Iterable[str], trials: int) -> list[Takeovers]:
    """The cluster has two nodes and one virtual host."""
    found = []
    for key in keys:
        fault, outcomes = FAULTS[key], []
        for number in range(1, trials + 1):
            (vhost,) = cluster.at_rest().vhosts
            trial = Trial(cluster, f"{key}-{number}", vhost.owner, vhost.standby)
            try:
                async with asyncio.timeout(cluster.timeout):
                    await trial.run(fault)
            except TimeoutError:
                raise BenchError(
                    f"{fault.name}: {trial.state()} after {cluster.timeout} s"
                ) from None
            except grpc.aio.AioRpcError as error:
                raise BenchError(f"{fault.name}: a call failed: {error.details()}") from None
            outcomes.append(trial)
            gaps = " and ".join(f"{gap:.2f}" for gap in trial.gaps)
            print(f"{fault.name}; trial {number} of {trials}: {gaps} s", file=sys.stderr)
            fault.mend(cluster, trial.victim)
        for index, client in enumerate(_CLIENTS):
            longest = [each.gaps[index] for each in outcomes]
            messages = sum(each.traffic[index].delivered for each in outcomes)
            found.append(Takeovers(fault.name, client, fault.target, longest, messages))
    return found


class Trial:
    def __init__(self, cluster: Cluster, name: str, owner: str, standby: str) -> None:
        self.victim = cluster.nodes[owner]
        self.traffic = (Traffic(f"{name}-plain"), Traffic(f"{name}-python"))
        self.gaps: list[float] = []
        self._cluster = cluster
        self._survivor = standby

    def state(self) -> str:
        return "; ".join(
            f"{each.queue} has delivered {each.delivered:,} of {each.confirmed:,} confirmed"
            for each in self.traffic
        )

    async def run(self, fault: Fault) -> None:
        addresses = (self.victim.address, self._survivor)
        async with (
            grpc.aio.insecure_channel(self._survivor, OPTIONS) as channel,
            python_sender(addresses, self._cluster.timeout) as python,
        ):
            topology = TopologyServiceStub(channel)
            for each in self.traffic:
                request = DeclareQueueRequest(queue=Queue(name=each.queue))
                await retried(partial(topology.DeclareQueue, request))
            halt, (first, second) = asyncio.Event(), self.traffic

            async def load() -> None:
                await together(
                    first.publish(plain_sender(channel), halt),
                    second.publish(python, halt),
                    self._disturb(channel, fault, halt),
                )
                for each in self.traffic:
                    await _emptied(channel, each)
                for consumer in consumers:
                    consumer.cancel()

            consumers = [asyncio.create_task(each.consume(channel)) for each in self.traffic]
            await together(load(), *map(_unless_cancelled, consumers))

    async def _disturb(self, channel: grpc.aio.Channel, fault: Fault, halt: asyncio.Event) -> None:
        async def until(holds: Callable[[GetClusterResponse.Vhost], bool]) -> None:
            ask = partial(ClusterServiceStub(channel).GetCluster, GetClusterRequest())
            while not holds((await retried(ask)).vhosts[0]):
                await asyncio.sleep(_TICK_SECONDS)

        await self._steady()
        await until(lambda vhost: vhost.owner == self.victim.address and vhost.standby_ready)
        await asyncio.sleep(random.uniform(0, _TICK_SECONDS))
        began = time.monotonic()
        await asyncio.to_thread(fault.cause, self._cluster, self.victim)
        await until(lambda vhost: vhost.owner == self._survivor)
        await self._steady()
        self.gaps = [each.longest_gap(began) for each in self.traffic]
        halt.set()

    async def _steady(self) -> None:
        wanted = {each: len(each.confirm_times) + _STEADY_CONFIRMS for each in self.traffic}
        while any(len(each.confirm_times) < count for each, count in wanted.items()):
            await asyncio.sleep(_POLL_SECONDS)


async def _emptied(channel: grpc.aio.Channel, traffic: Traffic) -> None:
    ask = partial(TopologyServiceStub(channel).GetQueue, GetQueueRequest(name=traffic.queue))
    while (stats := (await retried(ask)).stats).ready or stats.unacked:
        await asyncio.sleep(_POLL_SECONDS)
    expect(f"deliveries from {traffic.queue}", traffic.delivered, traffic.confirmed)


async def _unless_cancelled(task: asyncio.Task[None]) -> None:
    try:
        await asyncio.wait([task])
    finally:
        task.cancel()
    if not task.cancelled():
        task.result()
