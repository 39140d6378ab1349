"""The Consume stream: it subscribes, sends deliveries, and reads settlements."""

import asyncio
from collections.abc import Sequence
from contextlib import closing

from exchanged import limits
from exchanged.access import needs
from exchanged.access.gate import Caller
from exchanged.doors.connections import ClientConnection, Doors
from exchanged.doors.forwarding import CONSUME, Upstream, drop
from exchanged.engine.commands.consuming import CloseSession, Subscribe, Unsubscribe
from exchanged.engine.commands.topology import DeclareQueue
from exchanged.engine.driver import Driver, Lane
from exchanged.engine.sessions import Session, new_name
from exchanged.engine.subscription import How, Settlement, Subscription
from exchanged.errors import Reason, Refused
from exchanged.rpc.calls import Context, decode, read, relay_answers
from exchanged.rpc.rights import CHECKS
from exchanged.state.batch import check_count
from exchanged.v1 import messaging_pb2 as api
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED, SETTLEMENT_REJECTED, SETTLEMENT_REQUEUED
from exchanged.v1.topology_pb2 import Queue


async def consume(doors: Doors, context: Context, caller: Caller) -> None:
    first = decode(api.ConsumeRequest, frame := await read(context) or b"")
    if not first.HasField("subscribe"):
        raise Refused(Reason.MALFORMED_REQUEST, "the first request of a stream must be a subscribe")
    wanted = first.subscribe
    session = Session() if wanted.HasField("own_queue") else None
    if unnamed := bool(session) and not wanted.queue:
        wanted.queue = new_name()
    CHECKS["Consume"](caller, wanted)
    news = asyncio.Event()
    subscription = Subscription(
        wanted.queue, wanted.prefetch, wanted.limit, news.set, exclusive=wanted.exclusive
    )
    declare = DeclareQueue(_own_queue(wanted, caller), False, unnamed, session) if session else None
    greeting = api.ConsumeResponse(queue=wanted.queue).SerializeToString() if session else b""
    if owner := await doors.peers.owner(wanted.vhost, caller):
        return await _forward(doors.peers.call(owner, CONSUME, caller), context, frame)
    driver = doors.broker.vhost(wanted.vhost)
    reader: asyncio.Task[None] | None = None
    # If the call is cancelled during a long subscribe, the clean-up must not overtake that.
    lane, subscribe = Lane(), Subscribe(subscription, session, declare, wanted.own_queue.bindings)
    try:
        with ClientConnection(doors, "grpc", caller, driver.name) as connection:
            await driver.submit(subscribe, lane)
            connection.add_consumer(0, b"", subscription)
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
        drop(driver.submit(Unsubscribe([subscription]), lane))
        if session:
            drop(driver.submit(CloseSession(session), lane))


def _own_queue(wanted: api.Subscribe, caller: Caller) -> Queue:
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
        request = decode(api.ConsumeRequest, frame)
        if not request.HasField("settle"):
            raise Refused(
                Reason.MALFORMED_REQUEST,
                "every request after the subscribe must be a settle; open another stream to "
                "consume another queue",
            )
        wait = requeue_after(request.settle)
        driver.settle(
            Settlement(subscription, how, sequences[:], wait * (how == SETTLEMENT_REQUEUED))
            for how, sequences in settlements_of(request.settle).items()
            if sequences
        )
    await driver.submit(Unsubscribe([subscription]))
    if subscription.ended:
        raise subscription.ended.fresh()


async def _forward(upstream: Upstream, context: Context, first: bytes) -> None:
    async def send_requests() -> None:
        await upstream.write(first)
        while (frame := await read(context)) is not None:
            await upstream.write(frame)
        await upstream.done_writing()

    sending = asyncio.create_task(send_requests())
    with closing(upstream):
        try:
            await relay_answers(upstream, context)
        finally:
            drop(sending)


def settlements_of(settle: api.Settle) -> dict[How, Sequence[int]]:
    """If a sequence is in several lists, the first counts. Requeue is first: it loses nothing."""
    return {
        SETTLEMENT_REQUEUED: settle.requeue,
        SETTLEMENT_ACKED: settle.ack,
        SETTLEMENT_REJECTED: settle.reject,
    }


def requeue_after(settle: api.Settle) -> int:
    return limits.check_duration("requeue_after", limits.nanoseconds(settle.requeue_after))
