"""A paced load that carries on through a takeover, and notes when its confirms come."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import pairwise
from typing import TypeVar

import grpc

from exchanged.client import AsyncClient, ExchangedError
from exchanged.v1 import messaging_pb2 as api
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2_grpc import MessagingServiceStub
from ops.bench import BenchError
from ops.bench.scale.cases import BODY_BYTES, PREFETCH

T = TypeVar("T")
# Publishes the numbered messages to a queue, and returns when all are confirmed.
Send = Callable[[str, range], Awaitable[None]]

BATCH, PACE_SECONDS = 50, 0.02
_RETRY_SECONDS = 0.02
_NUMBER_BYTES = 8
_FILLER = random.randbytes(BODY_BYTES - _NUMBER_BYTES)


def body(number: int) -> bytes:
    return number.to_bytes(_NUMBER_BYTES) + _FILLER


async def retried(call: Callable[[], Awaitable[T]], *also: grpc.StatusCode) -> T:
    while True:
        try:
            return await call()
        except grpc.aio.AioRpcError as error:
            if error.code() not in (grpc.StatusCode.UNAVAILABLE, *also):
                raise
        await asyncio.sleep(_RETRY_SECONDS)


def plain_sender(channel: grpc.aio.Channel) -> Send:
    publish = MessagingServiceStub(channel).Publish

    async def send(queue: str, numbers: range) -> None:
        request = api.PublishRequest(
            messages=(
                Message(routing_key=queue, body=body(n), idempotency_key=f"{queue}.{n}")
                for n in numbers
            )
        )
        await retried(lambda: publish(request))

    return send


@asynccontextmanager
async def python_sender(addresses: Sequence[str], timeout: int) -> AsyncIterator[Send]:
    """It is left to recover by itself."""

    async def send(queue: str, numbers: range) -> None:
        try:
            for number in numbers:
                await client.publish_nowait("", queue, body(number))
            await client.flush()
        except ExchangedError as error:
            raise BenchError(f"the Python client gave up: {error}") from None

    async with AsyncClient(
        ",".join(addresses), vhost="/", user="", tls=False, deduplicate=True, timeout=timeout
    ) as client:
        yield send


class Traffic:
    """Through one queue."""

    def __init__(self, queue: str) -> None:
        self.queue = queue
        self.confirm_times: list[float] = []
        # Each message's sequence, by its number. A redelivery repeats it, and a double does not.
        self._sequences: list[int] = []

    @property
    def confirmed(self) -> int:
        return len(self.confirm_times) * BATCH

    @property
    def delivered(self) -> int:
        return len(self._sequences)

    def longest_gap(self, since: float) -> float:
        return max(end - start for start, end in pairwise(self.confirm_times) if end > since)

    async def publish(self, send: Send, halt: asyncio.Event) -> None:
        while not halt.is_set():
            due = time.monotonic() + PACE_SECONDS
            await send(self.queue, range(self.confirmed, self.confirmed + BATCH))
            self.confirm_times.append(time.monotonic())
            await asyncio.sleep(due - time.monotonic())

    async def consume(self, channel: grpc.aio.Channel) -> None:
        """Until it is cancelled."""

        async def subscription() -> None:
            call = MessagingServiceStub(channel).Consume()

            async def write(request: api.ConsumeRequest) -> None:
                # If the call has ended, the next read tells why.
                with suppress(asyncio.InvalidStateError):
                    await call.write(request)

            subscribe = api.Subscribe(queue=self.queue, prefetch=PREFETCH)
            await write(api.ConsumeRequest(subscribe=subscribe))
            while isinstance(response := await call.read(), api.ConsumeResponse):
                if ack := [self.check(each) for each in response.deliveries]:
                    await write(api.ConsumeRequest(settle=api.Settle(ack=ack)))
            raise BenchError(f"the subscription to {self.queue} ended early")

        # gRPC reports INTERNAL, in place of the true status, when a write meets the call's end.
        await retried(subscription, grpc.StatusCode.INTERNAL)

    def check(self, delivery: api.Delivery) -> int:
        """Gives its sequence."""
        number = int.from_bytes(delivery.message.body[:_NUMBER_BYTES])
        if delivery.message.body != body(number):
            raise BenchError(f"{self.queue}: message {number} came with a changed body")
        if number > self.delivered:
            raise BenchError(f"{self.queue}: message {self.delivered} is lost or out of order")
        if number == self.delivered:
            self._sequences.append(delivery.sequence)
        elif delivery.sequence != self._sequences[number]:
            raise BenchError(f"{self.queue}: message {number} was stored twice")
        return delivery.sequence
