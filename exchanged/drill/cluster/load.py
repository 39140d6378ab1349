"""All the clients of a cluster's drill, with a ledger for each virtual host."""

import asyncio
from collections.abc import Sequence
from random import Random

from exchanged.client import AsyncClient, Binding
from exchanged.drill import traffic
from exchanged.drill.cluster.calls import PATIENCE, Calls, until
from exchanged.drill.cluster.consumer import Consumer
from exchanged.drill.cluster.publisher import Publisher
from exchanged.drill.ledger import Ledger
from exchanged.drill.load import until_empty
from exchanged.drill.report import DrillError


class Load:
    def __init__(self, addresses: Sequence[str], vhosts: Sequence[str], random: Random) -> None:
        self.calls = calls = Calls(addresses)
        self.ledgers = {vhost: Ledger() for vhost in vhosts}
        self._address = addresses[0]
        self._bindings: dict[str, list[Binding]] = {}
        self._publishers = [
            Publisher(vhost, calls, ledger, random) for vhost, ledger in self.ledgers.items()
        ]
        self._consumers = [
            Consumer(vhost, queue, calls, ledger, random)
            for vhost, ledger in self.ledgers.items()
            for queue in traffic.QUEUES
        ]
        self._publishing: list[asyncio.Task[None]] = []
        self._consuming: list[asyncio.Task[None]] = []

    @property
    def duplicates(self) -> int:
        return sum(publisher.duplicates for publisher in self._publishers)

    def client(self, vhost: str = "/") -> AsyncClient:
        return AsyncClient(self._address, vhost=vhost, timeout=PATIENCE)

    async def start(self, idle_bindings_in: str | None = None) -> None:
        for vhost in self.ledgers:
            async with self.client(vhost) as client:
                await client.declare_vhost(vhost)
                self._bindings[vhost] = await traffic.declare(client, vhost == idle_bindings_in)
        self._publishing = [asyncio.create_task(each.run()) for each in self._publishers]
        self._consuming = [
            asyncio.create_task(each.run(hold_back=True))
            for each in self._consumers
            if each.queue != traffic.KEPT
        ]

    def check(self) -> None:
        for task in (*self._publishing, *self._consuming):
            if task.done():
                task.result()

    async def flowing(self) -> None:
        """Returns when every virtual host has confirmed and delivered something more."""
        before = [(each, each.confirmed, each.delivered) for each in self.ledgers.values()]
        await until(
            lambda: all(each.confirmed > c and each.delivered > d for each, c, d in before),
            "confirms and deliveries in every virtual host",
            self.check,
        )

    async def finish_publishing(self) -> None:
        for publisher in self._publishers:
            publisher.finish()
        tasks = self._publishing
        await until(lambda: all(task.done() for task in tasks), "the last confirms", self.check)
        self.check()

    async def drain(self) -> None:
        await _cancel(self._consuming)
        self._consuming = [asyncio.create_task(c.run(hold_back=False)) for c in self._consumers]
        for vhost, bindings in self._bindings.items():
            async with self.client(vhost) as client:
                await until_empty(client, self.check)
                if await client.list_bindings() != bindings:
                    raise DrillError("the bindings are no longer those that were declared")

    async def close(self) -> None:
        await _cancel([*self._publishing, *self._consuming])
        await self.calls.close()


async def _cancel(tasks: list[asyncio.Task[None]]) -> None:
    # gRPC can turn a cancellation into the error of a call, which is then tolerated.
    while running := [task for task in tasks if not task.done()]:
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=0.1)
    await asyncio.gather(*tasks, return_exceptions=True)
