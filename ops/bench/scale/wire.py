"""Talks to the daemon in frames that are encoded beforehand, so that the load costs little."""

import asyncio
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from itertools import islice
from typing import Any

import grpc

from exchanged.v1 import messaging_pb2 as api
from exchanged.v1 import topology_pb2 as topology
from exchanged.v1.delay_pb2_grpc import DelayServiceStub
from exchanged.v1.message_pb2 import Message, Value
from exchanged.v1.messaging_pb2_grpc import MessagingServiceStub
from exchanged.v1.topology_pb2_grpc import TopologyServiceStub
from ops.bench import BenchError
from ops.bench.scale.cases import BATCH, BODY_BYTES, PREFETCH, WINDOW
from ops.bench.servers import Server

DELAYS = "delays"
_BODY = random.randbytes(BODY_BYTES)
_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_receive_message_length", -1),
    # Or channels to one address would share a connection.
    ("grpc.use_local_subchannel_pool", 1),
]

Receive = Callable[[], Awaitable[Sequence[api.Delivery]]]


def encode(key: str, exchange: str = "", delay_ms: float | None = None, **fields: Any) -> bytes:
    """A request of one message. Such requests, joined, are a request of them all."""
    message = Message(exchange=exchange, routing_key=key, body=_BODY, **fields)
    if delay_ms is not None:
        message.headers["x-delay"].double_value = delay_ms
    return api.PublishStreamRequest(messages=[message]).SerializeToString()


def frames(messages: Iterable[bytes]) -> Iterator[bytes]:
    rest = iter(messages)
    while frame := b"".join(islice(rest, BATCH)):
        yield frame


async def together(*jobs: Awaitable[Any]) -> list[Any]:
    """Unlike a task group it raises the first failure itself; unlike `gather` it ends the rest."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


class Connection:
    def __init__(self, channel: grpc.aio.Channel) -> None:
        self._channel = channel
        self.topology = TopologyServiceStub(channel)
        self.delays = DelayServiceStub(channel)

    async def declare_queue(self, name: str, delayed: bool = False) -> None:
        """A delayed one gets what is published to DELAYS with its name as the key."""
        await self.topology.DeclareQueue(
            topology.DeclareQueueRequest(queue=topology.Queue(name=name))
        )
        if delayed:
            arguments = {"x-delayed-type": Value(string_value="direct")}
            await self.declare_exchange(DELAYS, "x-delayed-message", arguments)
            await self.bind(DELAYS, name, name)

    async def declare_exchange(self, name: str, kind: str, arguments: dict[str, Value]) -> None:
        exchange = topology.Exchange(name=name, type=kind, arguments=arguments)
        await self.topology.DeclareExchange(topology.DeclareExchangeRequest(exchange=exchange))

    async def bind(self, exchange: str, queue: str, key: str) -> None:
        binding = topology.Binding(source=exchange, queue=queue, key=key)
        await self.topology.Bind(topology.BindRequest(binding=binding))

    async def exchange(self, name: str) -> topology.ExchangeStats:
        return (await self.topology.GetExchange(topology.GetExchangeRequest(name=name))).stats

    async def depths(self) -> dict[str, int]:
        found: dict[str, int] = {}
        request = topology.ListQueuesRequest(page_size=1000)
        while True:
            page = await self.topology.ListQueues(request)
            found |= {q.queue.name: q.stats.ready + q.stats.unacked for q in page.queues}
            if not page.next_page_token:
                return found
            request.page_token = page.next_page_token

    def publish_stream(self) -> grpc.aio.StreamStreamCall[bytes, api.PublishStreamResponse]:
        method: grpc.aio.StreamStreamMultiCallable[bytes, api.PublishStreamResponse]
        method = self._channel.stream_stream(
            "/exchanged.v1.MessagingService/PublishStream",
            response_deserializer=api.PublishStreamResponse.FromString,
        )
        return method()

    async def publish(
        self,
        requests: Iterable[bytes],
        window: int = WINDOW,
        on_confirm: Callable[[range], object] = lambda sequences: None,
    ) -> None:
        """Keeps `window` frames in flight, and takes the next one only when it can be sent."""
        call = self.publish_stream()
        rest = iter(requests)
        waiting = 0
        while True:
            for frame in islice(rest, window - waiting):
                await call.write(frame)
                waiting += 1
            if not waiting:
                break
            confirm = await call.read()
            if not isinstance(confirm, api.PublishStreamResponse):
                raise BenchError("a stream ended without its confirms")
            if confirm.refusals:
                raise BenchError(f"a message was refused: {confirm.refusals[0].detail}")
            waiting -= 1
            first = confirm.first_sequence
            on_confirm(range(first, first + len(confirm.outcomes)))
        await call.done_writing()

    @asynccontextmanager
    async def consuming(self, queue: str) -> AsyncIterator[Receive]:
        """Gives a function that returns the next frame's deliveries, and acknowledges them."""
        call = MessagingServiceStub(self._channel).Consume()
        subscribe = api.Subscribe(queue=queue, prefetch=PREFETCH)
        await call.write(api.ConsumeRequest(subscribe=subscribe))

        async def receive() -> Sequence[api.Delivery]:
            while isinstance(response := await call.read(), api.ConsumeResponse):
                if ack := [delivery.sequence for delivery in response.deliveries]:
                    await call.write(api.ConsumeRequest(settle=api.Settle(ack=ack)))
                    return response.deliveries
            raise BenchError(f"the subscription to {queue} ended early")

        yield receive
        await call.done_writing()
        while isinstance(response := await call.read(), api.ConsumeResponse):
            if response.deliveries:
                raise BenchError(f"{queue} delivered more than was published to it")

    async def pass_through(
        self, queue: str, requests: Iterable[bytes], count: int, window: int = WINDOW
    ) -> None:
        """Publishes, and meanwhile consumes the `count` messages that reach the queue."""

        async def consume() -> None:
            async with self.consuming(queue) as receive:
                left = count
                while left > 0:
                    left -= len(await receive())
            expect(f"deliveries from {queue}", count - left, count)

        await together(self.publish(requests, window), consume())


def expect(what: str, found: int, least: int, most: int | None = None) -> None:
    if not least <= found <= (least if most is None else most):
        wanted = f"{least:,}" if most in (None, least) else f"{least:,} to {most:,}"
        raise BenchError(f"{what}: found {found:,}, expected {wanted}")


@asynccontextmanager
async def connect(server: Server) -> AsyncIterator[Connection]:
    async with grpc.aio.insecure_channel(server.address, _OPTIONS) as channel:
        try:
            yield Connection(channel)
        except grpc.aio.AioRpcError as error:
            raise BenchError(f"a call failed: {error.code().name}: {error.details()}") from None
