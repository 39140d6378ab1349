"""The bystander: a process with one AMQP client and one gRPC client. Each publishes to a queue of
its own, waits for the confirm and the delivery, acknowledges, and pauses briefly.

For each line on standard input, it prints the longest wait of each client since the line before.
"""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import grpc

from exchanged.v1 import messaging_pb2 as api
from exchanged.v1 import topology_pb2
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2_grpc import MessagingServiceStub
from exchanged.v1.topology_pb2_grpc import TopologyServiceStub
from ops.bench import BenchError, program
from ops.bench.bystander import amqp

_PAUSE_SECONDS = 0.01
GRPC_OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)]

RoundTrip = Callable[[], Awaitable[None]]


class Waits(NamedTuple):
    amqp: float
    grpc: float


class Bystander:
    """The benchmark's handle on the process."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process

    async def waits(self, at_once: bool = False) -> Waits:
        """It answers after one more round trip of each client, unless it is asked `at_once`."""
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(b"now\n" if at_once else b"\n")
        if not (line := await self._process.stdout.readline()):
            raise BenchError("the bystander lost its connection")
        return Waits(*map(float, line.split()))


@asynccontextmanager
async def bystander(amqp_address: str, grpc_address: str) -> AsyncIterator[Bystander]:
    pipe = asyncio.subprocess.PIPE
    command = [sys.executable, "-m", __name__, amqp_address, grpc_address]
    process = await asyncio.create_subprocess_exec(
        *command, stdin=pipe, stdout=pipe, cwd=program.ROOT
    )
    try:
        yield Bystander(process)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


class Stopwatch:
    """Times the round trips of one client."""

    def __init__(self) -> None:
        self.rounds = 0
        self._longest = 0.0
        self._began: float | None = None

    async def run(self, round_trip: RoundTrip) -> None:
        while True:
            self._began = time.monotonic()
            await round_trip()
            self._longest = max(self._longest, time.monotonic() - self._began)
            self._began = None
            self.rounds += 1
            await asyncio.sleep(_PAUSE_SECONDS)

    def take(self) -> float:
        """Returns the longest wait, which may be one that has not ended, and starts again."""
        longest, self._longest = self._longest, 0.0
        return longest if self._began is None else max(longest, time.monotonic() - self._began)


async def _over_amqp(address: str) -> RoundTrip:
    connection, name = await amqp.Connection.open(address), "bystander-amqp"
    await connection.call(amqp.declare_queue(name) + amqp.SELECT_CONFIRMS + amqp.consume(name, "c"))
    message = amqp.publish("", name, b"ping")

    async def round_trip() -> None:
        number = connection.confirmed + 1
        connection.write(message)
        await connection.until(lambda: connection.confirmed >= number)
        await connection.count(amqp.DELIVER, number)
        connection.write(amqp.ACK_ALL)

    return round_trip


async def _over_grpc(channel: grpc.aio.Channel) -> RoundTrip:
    name = "bystander-grpc"
    declaration = topology_pb2.DeclareQueueRequest(queue=topology_pb2.Queue(name=name))
    await TopologyServiceStub(channel).DeclareQueue(declaration)
    messaging = MessagingServiceStub(channel)
    stream = messaging.Consume()
    await stream.write(api.ConsumeRequest(subscribe=api.Subscribe(queue=name)))
    request = api.PublishRequest(messages=[Message(routing_key=name, body=b"ping")])

    async def round_trip() -> None:
        sequence = (await messaging.Publish(request)).first_sequence
        while isinstance(response := await stream.read(), api.ConsumeResponse):
            if any(each.sequence == sequence for each in response.deliveries):
                await stream.write(api.ConsumeRequest(settle=api.Settle(ack=[sequence])))
                return
        raise BenchError("the broker ended the bystander's stream")

    return round_trip


async def _answer(watches: list[Stopwatch]) -> None:
    lines = asyncio.StreamReader()
    protocol = asyncio.StreamReaderProtocol(lines)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
    asked: asyncio.Queue[bytes] = asyncio.Queue()

    async def read() -> None:
        async for line in lines:
            asked.put_nowait(line)
        raise EOFError

    async def reply() -> None:
        while True:
            line = await asked.get()
            before = [each.rounds for each in watches]
            # A second question cuts the wait short, and the two share one answer.
            while line != b"now\n" and any(map(int.__eq__, before, [w.rounds for w in watches])):
                await asyncio.sleep(_PAUSE_SECONDS)
                line = line if asked.empty() else asked.get_nowait()
            print(*[each.take() for each in watches], flush=True)

    await asyncio.gather(read(), reply())


async def _main(amqp_address: str, grpc_address: str) -> None:
    channel = grpc.aio.insecure_channel(grpc_address, GRPC_OPTIONS)
    clients = [await _over_amqp(amqp_address), await _over_grpc(channel)]
    watches = [Stopwatch() for _ in clients]
    with suppress(EOFError):
        await asyncio.gather(_answer(watches), *map(Stopwatch.run, watches, clients))


if __name__ == "__main__":
    asyncio.run(_main(*sys.argv[1:]))
