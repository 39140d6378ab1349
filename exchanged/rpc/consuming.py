"""Consume."""

import asyncio
from collections.abc import Sequence

from exchanged import limits
from exchanged.access import needs
from exchanged.access.gate import Caller
from exchanged.engine import commands
from exchanged.engine.broker import Broker
from exchanged.engine.driver import Driver
from exchanged.engine.rules import How
from exchanged.engine.sessions import Session, new_name
from exchanged.engine.subscription import Subscription
from exchanged.errors import Reason, Refused
from exchanged.rpc.peers import CONSUME, Peers, relay_both_ways
from exchanged.rpc.rights import CHECKS
from exchanged.rpc.status import Context, decode
from exchanged.rpc.streams import drop, read
from exchanged.state.batch import check_count
from exchanged.v1 import event_pb2
from exchanged.v1.messaging_pb2 import ConsumeRequest, ConsumeResponse, Settle, Subscribe
from exchanged.v1.topology_pb2 import Queue


async def consume(broker: Broker, peers: Peers, context: Context, caller: Caller) -> None:
    first = decode(ConsumeRequest, frame := await read(context) or b"")
    if not first.HasField("subscribe"):
        raise Refused(Reason.MALFORMED_REQUEST, "the first request of a stream must be a subscribe")
    wanted = first.subscribe
    session = Session() if wanted.HasField("own_queue") else None
    if our_name := bool(session) and not wanted.queue:
        wanted.queue = new_name()
    CHECKS["Consume"](caller, wanted)
    news = asyncio.Event()
    subscription = Subscription(
        wanted.queue, wanted.prefetch, wanted.limit, news.set, exclusive=wanted.exclusive
    )
    subscribe, greeting = commands.subscribe(subscription), b""
    if session:
        queue = _own_queue(wanted, caller)
        bindings = wanted.own_queue.bindings
        subscribe = commands.subscribe_to_own(subscription, session, queue, our_name, bindings)
        greeting = ConsumeResponse(queue=wanted.queue).SerializeToString()
    if owner := await peers.owner(wanted.vhost, caller):
        await relay_both_ways(peers.call(owner, CONSUME, caller), context, frame)
        return
    driver = broker.vhost(wanted.vhost)
    reader: asyncio.Task[None] | None = None
    try:
        await driver.submit(subscribe)
        reader = asyncio.create_task(_read_settlements(driver, subscription, context))
        reader.add_done_callback(lambda _: news.set())
        await context.write(driver.next_frame(subscription) + greeting)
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
        if session:
            drop(driver.submit(commands.close_session(session)))


def _own_queue(wanted: Subscribe, caller: Caller) -> Queue:
    """It also points the request's bindings at the queue."""
    own = wanted.own_queue
    check_count(len(own.bindings), "bindings")
    queue = Queue(
        name=wanted.queue, arguments=own.arguments, transient=True, auto_delete=True, exclusive=True
    )
    for binding in own.bindings:
        binding.queue = queue.name
    to_bind = (need for binding in own.bindings for need in needs.to_bind(binding))
    caller.require(wanted.vhost, [*needs.to_declare_queue(queue), *to_bind])
    return queue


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
        pause = pause_of(request.settle)
        for how, sequences in settlements_of(request.settle).items():
            if sequences:
                wait = pause if how == event_pb2.SETTLEMENT_REQUEUED else 0
                driver.settle(subscription, how, sequences[:], wait)
    await driver.submit(commands.unsubscribe(subscription))


def settlements_of(settle: Settle) -> dict[How, Sequence[int]]:
    """In this order, so that of a sequence named twice the one counts that loses nothing."""
    return {
        event_pb2.SETTLEMENT_REQUEUED: settle.requeue,
        event_pb2.SETTLEMENT_ACKED: settle.ack,
        event_pb2.SETTLEMENT_REJECTED: settle.reject,
    }


def pause_of(settle: Settle) -> int:
    return limits.check_duration("requeue_after", limits.nanoseconds(settle.requeue_after))
