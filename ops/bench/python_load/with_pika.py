"""The driver for pika: its asynchronous connection, with no task or future for a message."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import islice
from typing import Any

from pika.spec import PERSISTENT_DELIVERY_MODE, Basic, BasicProperties

from ops.bench import BenchError
from ops.bench.python_load.job import Job
from ops.bench.python_load.pika_link import Link, open_link
from ops.bench.python_load.series import EVERY_KEY, EXCHANGE, QUEUE, Arrivals, messages


class PikaDriver:
    def __init__(self, job: Job, publisher: Link, consumer: Link) -> None:
        self.arrivals = Arrivals(job)
        self._job = job
        self._publisher = publisher
        self._consumer = consumer
        self._unsent = messages(job)
        self._sent = 0
        self._unconfirmed: set[int] = set()

    async def publish(self) -> int:
        self._fill_window()
        await self._publisher.event()
        return self._sent

    def _fill_window(self) -> None:
        """In whole batches, each of which pika joins into few writes."""
        publish = self._publisher.channel.basic_publish
        persistent = BasicProperties(delivery_mode=PERSISTENT_DELIVERY_MODE)
        room = self._job.in_flight - len(self._unconfirmed)
        for routing_key, body in islice(self._unsent, room - room % self._job.batch):
            publish(EXCHANGE, routing_key, body, persistent)
            self._sent += 1
            self._unconfirmed.add(self._sent)

    def on_confirm(self, frame: Any) -> None:
        confirm = frame.method
        if not isinstance(confirm, Basic.Ack):
            self._publisher.notify(BenchError("a message was refused"))
            return
        if confirm.multiple:
            self._unconfirmed = {tag for tag in self._unconfirmed if tag > confirm.delivery_tag}
        else:
            self._unconfirmed.remove(confirm.delivery_tag)
        self._fill_window()
        if not self._unconfirmed:
            self._publisher.notify()

    def on_delivery(self, channel: Any, delivery: Any, _: object, body: bytes) -> None:
        try:
            self.arrivals.check(delivery.routing_key, body)
        except BenchError as error:
            self._consumer.notify(error)
            return
        last = self.arrivals.count == self._job.messages
        if last or self.arrivals.count % self._job.batch == 0:
            channel.basic_ack(delivery.delivery_tag, multiple=True)
        if last:
            self._consumer.notify()

    async def consume(self) -> None:
        await self._consumer.event()
        await self._consumer.close_channel()

    async def remove(self) -> int:
        link = self._publisher
        deleted = await link.call(link.channel.queue_delete, QUEUE)
        await link.call(link.channel.exchange_delete, EXCHANGE)
        return int(deleted.method.message_count)


@asynccontextmanager
async def connect(job: Job) -> AsyncIterator[PikaDriver]:
    async with open_link(job.address) as publisher, open_link(job.address) as consumer:
        driver = PikaDriver(job, publisher, consumer)
        channel, arguments = publisher.channel, {"x-queue-type": job.options["queue_type"]}
        await publisher.call(channel.exchange_declare, EXCHANGE, "topic", durable=True)
        await publisher.call(channel.queue_declare, QUEUE, durable=True, arguments=arguments)
        await publisher.call(channel.queue_bind, QUEUE, EXCHANGE, EVERY_KEY)
        await publisher.call(channel.confirm_delivery, driver.on_confirm)
        await consumer.call(consumer.channel.basic_qos, prefetch_count=job.prefetch)
        await consumer.call(consumer.channel.basic_consume, QUEUE, driver.on_delivery)
        yield driver
