"""How punctual the daemon is, as a client sees it. All times are in seconds."""

import asyncio
import random
import time
from collections.abc import Awaitable, Iterator
from typing import TypeVar

from ops.bench import BenchError
from ops.bench.scale.cases import BATCH
from ops.bench.scale.wire import DELAYS, Connection, encode, expect, frames, together

T = TypeVar("T")

_PAUSE = 0.002
_PROBES_PER_SECOND = 500
# A flood is published ahead of its instant by a margin, plus the time it takes at this rate.
_FLOOD_MARGIN = 2
_FLOOD_RATE = 20_000


async def lateness(daemon: Connection, count: int) -> list[float]:
    await daemon.declare_queue("probes", delayed=True)
    delays_ms = [500 + 1000 * random.uniform(0, count / _PROBES_PER_SECOND) for _ in range(count)]
    late: list[float] = []

    async def watch() -> None:
        async with daemon.consuming("probes") as receive:
            while len(late) < count:
                deliveries = await receive()
                now = time.time_ns()
                for delivery in deliveries:
                    waited = (now - delivery.publish_time.ToNanoseconds()) / 1e9
                    late.append(waited - delivery.message.headers["x-delay"].double_value / 1000)

    await together(watch(), daemon.publish(frames(encode("probes", DELAYS, d) for d in delays_ms)))
    expect("probes delivered", len(late), count)
    if min(late) < 0:
        raise BenchError(f"a delay fired {-min(late) * 1000:.3f} ms early")
    return late


async def latency_during(daemon: Connection, work: Awaitable[T]) -> tuple[list[float], T]:
    """Sends one message at a time until the work is done, and times each until its delivery."""
    task = asyncio.ensure_future(work)
    times: list[float] = []

    async def ping() -> None:
        message = encode("pings")
        call = daemon.publish_stream()
        async with daemon.consuming("pings") as receive:
            while not (times and task.done()):
                began = time.perf_counter()
                await call.write(message)
                await receive()
                times.append(time.perf_counter() - began)
                await call.read()
                await asyncio.sleep(_PAUSE)
        await call.done_writing()

    result, _ = await together(task, ping())
    return times, result


async def at_rest(daemon: Connection, probes: int) -> list[float]:
    await daemon.declare_queue("pings")
    times, _ = await latency_during(daemon, asyncio.sleep(probes / _PROBES_PER_SECOND))
    return times


async def flood(daemon: Connection, other: Connection, count: int) -> tuple[list[float], float]:
    """Returns the latencies on `other`, and the time from the instant to the last delivery."""
    await daemon.declare_queue("flood", delayed=True)
    instant = time.time() + _FLOOD_MARGIN + count / _FLOOD_RATE
    published: list[int] = []

    def requests() -> Iterator[bytes]:
        for start in range(0, count, BATCH):
            if (left := instant - time.time()) <= 0:
                raise BenchError("the flood fell due before all of it was published")
            yield encode("flood", DELAYS, left * 1000) * min(BATCH, count - start)

    # A frame that waited behind others would be due that much later.
    await daemon.publish(requests(), window=1, on_confirm=published.extend)
    arrived: list[int] = []
    async with daemon.consuming("flood") as receive:

        async def drain() -> float:
            while len(arrived) < count:
                arrived.extend([delivery.origin for delivery in await receive()])
            return time.time() - instant

        await asyncio.sleep(instant - time.time())
        measured = await latency_during(other, drain())
    if sorted(arrived) != published:
        raise BenchError("the flood did not deliver each of its messages once")
    return measured
