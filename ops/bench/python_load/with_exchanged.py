"""The driver for our own client. A task for each place in the window awaits `publish`."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from exchanged.client import AsyncClient, AsyncConsumer, Outcome
from ops.bench import BenchError
from ops.bench.python_load.job import Job
from ops.bench.python_load.series import EVERY_KEY, EXCHANGE, QUEUE, Arrivals, messages


class ExchangedDriver:
    def __init__(self, job: Job, publisher: AsyncClient, deliveries: AsyncConsumer) -> None:
        self.arrivals = Arrivals(job)
        self._job = job
        self._unsent = messages(job)
        self._publisher = publisher
        self._deliveries = deliveries

    async def publish(self) -> int:
        places = (self._publish_in_turn() for _ in range(self._job.in_flight))
        return sum(await asyncio.gather(*places))

    async def _publish_in_turn(self) -> int:
        confirmed = 0
        for routing_key, body in self._unsent:
            receipt = await self._publisher.publish(EXCHANGE, routing_key, body)
            if receipt.outcome is not Outcome.ROUTED:
                raise BenchError(f"a message was {receipt.outcome.value}")
            confirmed += 1
        return confirmed

    async def consume(self) -> None:
        async for delivery in self._deliveries:
            self.arrivals.check(delivery.routing_key, delivery.body)
            # The client batches these by itself.
            delivery.ack()
            if self.arrivals.count == self._job.messages:
                break
        await self._deliveries.close()

    async def remove(self) -> int:
        left = await self._publisher.delete_queue(QUEUE)
        await self._publisher.delete_exchange(EXCHANGE)
        return left


@asynccontextmanager
async def connect(job: Job) -> AsyncIterator[ExchangedDriver]:
    async with (
        AsyncClient(job.address, vhost="/") as publisher,
        AsyncClient(job.address, vhost="/") as consumer,
    ):
        await publisher.declare_exchange(EXCHANGE, "topic")
        await publisher.declare_queue(QUEUE)
        await publisher.bind(EXCHANGE, queue=QUEUE, key=EVERY_KEY)
        async with consumer.consume(QUEUE, prefetch=job.prefetch) as deliveries:
            yield ExchangedDriver(job, publisher, deliveries)
