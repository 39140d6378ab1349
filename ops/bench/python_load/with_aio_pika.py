"""The driver for aio-pika. A task for each place in the window awaits `publish`."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import aio_pika
from aio_pika.abc import AbstractChannel, AbstractExchange, AbstractIncomingMessage, AbstractQueue

from ops.bench import BenchError
from ops.bench.python_load.job import Job
from ops.bench.python_load.series import EVERY_KEY, EXCHANGE, QUEUE, Arrivals, messages


class AioPikaDriver:
    def __init__(
        self,
        job: Job,
        publishing: AbstractChannel,
        exchange: AbstractExchange,
        queue: AbstractQueue,
    ) -> None:
        self.arrivals = Arrivals(job)
        self._job = job
        self._unsent = messages(job)
        self._publishing = publishing
        self._exchange = exchange
        self._queue = queue
        self._all_arrived = asyncio.get_running_loop().create_future()

    async def publish(self) -> int:
        places = (self._publish_in_turn() for _ in range(self._job.in_flight))
        return sum(await asyncio.gather(*places))

    async def _publish_in_turn(self) -> int:
        confirmed = 0
        for routing_key, body in self._unsent:
            # Without a message id, the library would draw a UUID for each message.
            message = aio_pika.Message(
                body, delivery_mode=aio_pika.DeliveryMode.PERSISTENT, message_id="m"
            )
            await self._exchange.publish(message, routing_key, mandatory=False)
            confirmed += 1
        return confirmed

    async def on_delivery(self, delivery: AbstractIncomingMessage) -> None:
        try:
            self.arrivals.check(delivery.routing_key, delivery.body)
        except BenchError as error:
            if not self._all_arrived.done():
                self._all_arrived.set_exception(error)
            return
        last = self.arrivals.count == self._job.messages
        if last or self.arrivals.count % self._job.batch == 0:
            await delivery.ack(multiple=True)
        if last:
            self._all_arrived.set_result(None)

    async def consume(self) -> None:
        await self._all_arrived
        await self._queue.channel.close()

    async def remove(self) -> int:
        deleted = await self._publishing.queue_delete(QUEUE)
        await self._exchange.delete()
        return deleted.message_count or 0


@asynccontextmanager
async def connect(job: Job) -> AsyncIterator[AioPikaDriver]:
    url = f"amqp://guest:guest@{job.address}/"
    async with await aio_pika.connect(url) as publisher, await aio_pika.connect(url) as consumer:
        publishing = await publisher.channel(publisher_confirms=True)
        exchange = await publishing.declare_exchange(EXCHANGE, "topic", durable=True)
        consuming = await consumer.channel(publisher_confirms=False)
        await consuming.set_qos(prefetch_count=job.prefetch)
        queue = await consuming.declare_queue(
            QUEUE, durable=True, arguments={"x-queue-type": job.options["queue_type"]}
        )
        await queue.bind(EXCHANGE, EVERY_KEY)
        driver = AioPikaDriver(job, publishing, exchange, queue)
        await queue.consume(driver.on_delivery)
        yield driver
