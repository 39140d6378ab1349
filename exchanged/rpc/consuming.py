"""Consume."""

import asyncio

from exchanged.engine import commands
from exchanged.engine.broker import Broker
from exchanged.engine.driver import Driver
from exchanged.engine.subscription import Subscription
from exchanged.errors import Reason, Refused, not_implemented
from exchanged.rpc.status import Context, decode
from exchanged.rpc.streams import drop, read
from exchanged.v1 import event_pb2
from exchanged.v1.messaging_pb2 import ConsumeRequest


async def consume(broker: Broker, context: Context) -> None:
    first = decode(ConsumeRequest, await read(context) or b"")
    if not first.HasField("subscribe"):
        raise Refused(Reason.MALFORMED_REQUEST, "the first request of a stream must be a subscribe")
    wanted = first.subscribe
    driver = broker.vhost(wanted.vhost)
    news = asyncio.Event()
    subscription = Subscription(wanted.queue, wanted.prefetch, wanted.limit, news.set)
    reader: asyncio.Task[None] | None = None
    try:
        await driver.submit(commands.subscribe(subscription))
        reader = asyncio.create_task(_read_settlements(driver, subscription, context))
        reader.add_done_callback(lambda _: news.set())
        await context.write(driver.next_frame(subscription))
        while not reader.done():
            if subscription.ended:
                raise subscription.ended
            if subscription.has_unsent:
                await context.write(driver.next_frame(subscription))
            else:
                news.clear()
                await news.wait()
        reader.result()
    finally:
        if reader:
            drop(reader)
        drop(driver.submit(commands.unsubscribe(subscription)))


async def _read_settlements(driver: Driver, subscription: Subscription, context: Context) -> None:
    """Unsubscribes at the end of the requests, even if the writer is stuck on a full stream."""
    while (frame := await read(context)) is not None:
        request = decode(ConsumeRequest, frame)
        if not request.HasField("settle"):
            raise Refused(
                Reason.MALFORMED_REQUEST,
                "every request after the subscribe must be a settle; open another stream to "
                "consume another queue",
            )
        settle = request.settle
        if settle.HasField("requeue_after"):
            raise not_implemented("requeue_after")
        # Of a sequence that is named twice, the settlement that loses nothing counts.
        driver.settle(subscription, event_pb2.SETTLEMENT_REQUEUED, settle.requeue)
        driver.settle(subscription, event_pb2.SETTLEMENT_ACKED, settle.ack)
        driver.settle(subscription, event_pb2.SETTLEMENT_REJECTED, settle.reject)
    await driver.submit(commands.unsubscribe(subscription))
