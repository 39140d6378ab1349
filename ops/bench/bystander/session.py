"""A running broker with its bystander, and the means to set up and measure a load on it."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import grpc

from exchanged.v1 import topology_pb2
from exchanged.v1.delay_pb2_grpc import DelayServiceStub
from exchanged.v1.messaging_pb2_grpc import MessagingServiceStub
from exchanged.v1.topology_pb2_grpc import TopologyServiceStub
from ops.bench import BenchError, machine
from ops.bench.brokers.exchanged import serve
from ops.bench.bystander import amqp
from ops.bench.bystander.probe import GRPC_OPTIONS, Waits, bystander
from ops.bench.scale.footprint import Heap

# Declarations on different channels share a commit, which makes setting up quick.
CHANNELS = 250
_SAMPLE_SECONDS = 0.05
# A broker that uses less of a core than this, for this long, serves only the bystander.
_QUIET_SHARE = 0.6
_QUIET_SECONDS = 0.15
# At a small scale the time is shorter, down to a few ticks of the clock that counts CPU time.
_LEAST_QUIET_SECONDS = 0.03
_LONGEST_BACKGROUND_SECONDS = 20


@dataclass(frozen=True)
class Settings:
    checkout: Path
    timeout: float
    memory_bytes: int
    # It multiplies the number of messages in a load.
    scale: float


@dataclass
class Result:
    waits: Waits | None = None
    seconds: float | None = None
    # The most that the heap grew during the load.
    heap_bytes: int = 0
    restart_seconds: float | None = None
    failure: str = ""


class Session:
    def __init__(self, directory: Path, settings: Settings) -> None:
        self.directory = directory
        self.result = Result()
        # The queues "q0", "q1" and so on, which the loads of a session share.
        self.queues = 0
        self.exchanges: set[str] = set()
        self._settings = settings
        self._running = AsyncExitStack()

    async def start(self) -> float:
        """Returns the seconds that the broker took to serve."""
        began = time.monotonic()
        stack = self._running
        self.server = stack.enter_context(serve(self.directory, checkout=self._settings.checkout))
        seconds = time.monotonic() - began
        stack.callback(self.server.kill)
        self._amqp_address = self.server.amqp_address or ""
        self.channel = await stack.enter_async_context(
            grpc.aio.insecure_channel(self.server.address, GRPC_OPTIONS)
        )
        self.topology = TopologyServiceStub(self.channel)
        self.messaging = MessagingServiceStub(self.channel)
        self.delays = DelayServiceStub(self.channel)
        self._bystander = await stack.enter_async_context(
            bystander(self._amqp_address, self.server.address)
        )
        await self._bystander.waits()
        return seconds

    async def kill(self) -> None:
        await self._running.aclose()

    def keep(self, call: grpc.aio.Call) -> None:
        """Keeps a stream open for as long as the broker runs."""
        self._running.callback(call.cancel)

    def scaled(self, count: int) -> int:
        return max(2, round(count * self._settings.scale))

    async def connect(self, channels: int = 1) -> amqp.Connection:
        connection = await amqp.Connection.open(self._amqp_address, channels)
        self._running.callback(connection.abort)
        return connection

    async def call(self, frames: bytes) -> None:
        connection = await self.connect()
        await connection.call(frames)
        await connection.close()

    async def for_each(self, numbers: Iterable[int], frames: Callable[[int, int], bytes]) -> None:
        """Sends the frames for each number. `frames` is given the number and a channel."""
        connection = await self.connect(CHANNELS)
        await connection.call(spread(numbers, frames))
        await connection.close()

    async def publish(self, messages: list[bytes]) -> None:
        """Writes all the messages at once, and waits for their confirms."""
        connection = await self.connect()
        connection.write(amqp.SELECT_CONFIRMS + b"".join(messages))
        await connection.until(lambda: connection.confirmed == len(messages))
        await connection.close()

    async def commit(self, messages: list[bytes]) -> None:
        """Publishes the messages in one transaction."""
        connection = await self.connect()
        connection.write(amqp.SELECT_TRANSACTIONS + b"".join(messages) + amqp.COMMIT)
        await connection.count(amqp.COMMIT_OK, 1)
        await connection.close()

    async def stats(self, queue: str) -> topology_pb2.QueueStats:
        return (await self.topology.GetQueue(topology_pb2.GetQueueRequest(name=queue))).stats

    @asynccontextmanager
    async def measured(self) -> AsyncIterator[Result]:
        """Measures the block. The waits also cover the background work that follows it, such as a
        snapshot. The result is also kept in `result`, even if the block fails."""
        await self._until_quiet()
        result = self.result = Result()
        heap = Heap(self.server)
        before = heap.now()
        await self._bystander.waits()
        began = time.monotonic()
        try:
            async with asyncio.timeout(self._settings.timeout) as deadline:
                watch = asyncio.create_task(self._watch_heap(heap, before, deadline))
                try:
                    yield result
                    result.seconds = time.monotonic() - began
                    await self._until_quiet()
                    result.waits = await self._bystander.waits()
                finally:
                    watch.cancel()
        except TimeoutError:
            result.waits = await self._bystander.waits(at_once=True)
            why = result.failure or f"it did not end within {self._settings.timeout:g} s"
            raise BenchError(why) from None
        result.heap_bytes = max(result.heap_bytes, heap.now() - before)

    async def _until_quiet(self) -> None:
        seconds = max(_LEAST_QUIET_SECONDS, _QUIET_SECONDS * self._settings.scale)
        for _ in range(round(_LONGEST_BACKGROUND_SECONDS / seconds)):
            before = machine.cpu_seconds(self.server.group)
            await asyncio.sleep(seconds)
            used = machine.cpu_seconds(self.server.group) - before
            if used < _QUIET_SHARE * seconds:
                return

    async def _watch_heap(self, heap: Heap, before: int, deadline: asyncio.Timeout) -> None:
        while self.result.heap_bytes <= self._settings.memory_bytes:
            await asyncio.sleep(_SAMPLE_SECONDS)
            self.result.heap_bytes = max(self.result.heap_bytes, heap.now() - before)
        self.result.failure = f"the heap grew by more than {self._settings.memory_bytes >> 20} MiB"
        deadline.reschedule(0)


def spread(numbers: Iterable[int], frames: Callable[[int, int], bytes]) -> bytes:
    return b"".join([frames(number, 1 + number % CHANNELS) for number in numbers])
