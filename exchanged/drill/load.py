"""The publisher and the consumers for one run of the daemon. They report everything to the ledger.

They use the generated stubs. The client would resend unconfirmed messages, and a duplicate could
then not be blamed on the daemon.
"""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from random import Random

import grpc

from exchanged.client import AsyncClient
from exchanged.drill import traffic
from exchanged.drill.ledger import Ledger
from exchanged.drill.report import DrillError
from exchanged.v1.messaging_pb2 import (
    ConsumeRequest,
    Delivery,
    PublishStreamRequest,
    Settle,
    Subscribe,
)
from exchanged.v1.messaging_pb2_grpc import MessagingServiceStub

# These limit the load to about 2,000 messages and 1.3 MB a second.
_PAUSE = 0.01
_LARGEST_BATCH = 40
_UNCONFIRMED_BATCHES = 8

_LONGEST_STREAM = 100
_PATIENCE = 120


class Load:
    def __init__(self, address: str, ledger: Ledger, random: Random) -> None:
        self._channel = grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
        self._stub = MessagingServiceStub(self._channel)
        self._ledger = ledger
        self._random = random
        self._tasks: list[asyncio.Task[None]] = []
        self.flowing = False

    def start(self) -> None:
        queues = [queue for queue in traffic.QUEUES if queue != traffic.KEPT]
        work = [self._publish(), *(self._consume(queue, hold_back=True) for queue in queues)]
        self._tasks = [asyncio.create_task(each) for each in work]

    def start_draining(self) -> None:
        work = [self._consume(queue, hold_back=False) for queue in traffic.QUEUES]
        self._tasks = [asyncio.create_task(each) for each in work]

    def check(self) -> None:
        """Raises if a stream has failed, which none should while the daemon is running."""
        for task in self._tasks:
            if task.done():
                try:
                    task.result()
                except grpc.aio.AioRpcError as error:
                    why = f"{error.code().name}: {error.details()}"
                    raise DrillError(f"a stream failed before the kill ({why})") from None

    async def close(self, grace: float = 0) -> None:
        """Stops the load, after reading for up to `grace` seconds what a killed daemon sent."""
        try:
            if grace:
                await asyncio.wait(self._tasks, timeout=grace)
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await self._channel.close()

    async def _publish(self) -> None:
        unconfirmed: deque[list[int]] = deque()
        call = self._stub.PublishStream(self._batches(unconfirmed))
        async for response in call:
            if response.refusals:
                raise DrillError(f"a publish was refused: {response.refusals[0].detail}")
            answers = zip(unconfirmed.popleft(), response.outcomes, strict=True)
            for sequence, (number, outcome) in enumerate(answers, response.first_sequence):
                self._ledger.confirm(number, sequence, outcome)
            self.flowing = True
        raise DrillError("the daemon ended the publisher's stream")

    async def _batches(self, unconfirmed: deque[list[int]]) -> AsyncIterator[PublishStreamRequest]:
        while not self._tasks[0].done():
            if len(unconfirmed) < _UNCONFIRMED_BATCHES:
                size = self._random.randint(1, _LARGEST_BATCH)
                drawn = [traffic.draw(self._random) for _ in range(size)]
                now = time.time_ns()
                unconfirmed.append([self._ledger.publish(*each, now) for each in drawn])
                yield PublishStreamRequest(messages=[message for _, message in drawn])
            await asyncio.sleep(_PAUSE)

    async def _consume(self, queue: str, hold_back: bool) -> None:
        """Uses short streams, because only a stream's end confirms that its acks are on disk."""
        while True:
            await self._take(queue, self._random.randint(1, _LONGEST_STREAM), hold_back)

    async def _take(self, queue: str, limit: int, hold_back: bool) -> None:
        """With `hold_back` the newest delivery stays unacked, so a kill must cause a redelivery."""
        call = self._stub.Consume()
        self._ledger.subscribe(queue)
        received: list[Delivery] = []
        acked = 0
        try:
            subscribe = Subscribe(queue=queue, prefetch=limit, limit=limit)
            await call.write(ConsumeRequest(subscribe=subscribe))
            async for response in call:
                for delivery in response.deliveries:
                    self._ledger.deliver(queue, delivery, time.time_ns())
                received += response.deliveries
                last = len(received) >= limit
                if due := received[acked : -1 if hold_back and not last else None]:
                    acked += len(due)
                    self._ledger.ack_sent(queue, due)
                    await call.write(ConsumeRequest(settle=Settle(ack=[d.sequence for d in due])))
                if last:
                    await call.done_writing()
        except asyncio.InvalidStateError:
            raise DrillError(f'the daemon ended the stream of "{queue}"') from None
        finally:
            call.cancel()
        self._ledger.ack_on_disk(queue, received[:acked])


async def until_empty(client: AsyncClient, check: Callable[[], None]) -> None:
    fewest, deadline = None, 0.0
    while True:
        # Count delays first, so a message released between the two calls is counted in its queue.
        left = sum(exchange.delayed for exchange in await client.list_exchanges())
        left += sum(queue.ready + queue.unacked for queue in await client.list_queues())
        check()
        if not left:
            return
        if fewest is None or left < fewest:
            fewest, deadline = left, time.monotonic() + _PATIENCE
        elif time.monotonic() > deadline:
            raise DrillError(f"the daemon holds {left} messages that it does not deliver")
        await asyncio.sleep(0.1)
