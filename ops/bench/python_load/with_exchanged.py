"""The driver for our own client. The option `call` chooses `publish_nowait` or `publish`."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import islice

from exchanged.client import AsyncClient, AsyncConfirmation, AsyncConsumer, Outcome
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
        match self._job.options.get("call", "publish_nowait"):
            case "publish_nowait":
                return await self._publish_pipelined()
            case "publish":
                places = (self._publish_in_turn() for _ in range(self._job.in_flight))
                return sum(await asyncio.gather(*places))
            case other:
                raise BenchError(f"there is no call named {other!r}")

    async def _publish_pipelined(self) -> int:
        """As with pika, one task publishes, and a confirm stands for all that came before it."""
        publish, sent = self._publisher.publish_nowait, 0
        batch_ends: deque[AsyncConfirmation] = deque()
        while batch := list(islice(self._unsent, self._job.batch)):
            if len(batch_ends) == self._job.in_flight // self._job.batch:
                await batch_ends.popleft()
            for routing_key, body in batch:
                confirmation = await publish(EXCHANGE, routing_key, body)
            batch_ends.append(confirmation)
            sent += len(batch)
        # This raises if any was refused.
        await self._publisher.flush()
        return sent

    async def _publish_in_turn(self) -> int:
        """As with aio-pika, a task for each place in the window awaits its own confirm."""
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
        AsyncClient(job.address, vhost="/", user="", tls=False) as publisher,
        AsyncClient(job.address, vhost="/", user="", tls=False) as consumer,
    ):
        await publisher.declare_exchange(EXCHANGE, "topic")
        await publisher.declare_queue(QUEUE)
        await publisher.bind(EXCHANGE, queue=QUEUE, key=EVERY_KEY)
        async with consumer.consume(QUEUE, prefetch=job.prefetch) as deliveries:
            yield ExchangedDriver(job, publisher, deliveries)
