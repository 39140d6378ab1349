"""A backlog case against exchanged: fill it, probe it, kill it."""

import asyncio
import random
import sys
import time
from itertools import repeat
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import grpc

from ops.bench.brokers.exchanged import serve
from ops.bench.scale import in_hand, probes
from ops.bench.scale.backlog import Backlog
from ops.bench.scale.cases import BATCH, WINDOW, Sizes
from ops.bench.scale.figures import Figures
from ops.bench.scale.footprint import Heap, disk_bytes
from ops.bench.scale.wire import DELAYS, Connection, connect, encode, frames
from ops.bench.servers import Server


class BacklogCase:
    def __init__(self, directory: Path, sizes: Sizes) -> None:
        self._directory = directory
        self._sizes = sizes
        self._backlog = Backlog(sizes)
        self._figures = Figures(counts={"queues": sizes.queues, "bindings": sizes.bindings})

    async def measure(self, kills: int) -> Figures:
        figures = self._figures
        with serve(self._directory) as server:
            async with connect(server) as daemon, connect(server) as other:
                await self._fill(server, daemon)
                with Heap(server).sampled() as heap:
                    await self._probe(server, daemon, other)
                figures.heap["peak under traffic"] = max(heap)
                await self._kill_under_load(server, daemon)
        heaps = []
        for number in range(1, kills + 1):
            self._say(f"restart {number} of {kills}")
            began = time.monotonic()
            with serve(self._directory) as server:
                async with connect(server) as daemon:
                    await daemon.exchange(DELAYS)
                    figures.restarts.append(time.monotonic() - began)
                    queued, delayed = await self._backlog.check(daemon)
                    heaps.append(Heap(server).now())
                    if number < kills:
                        await self._kill_under_load(server, daemon)
                    else:
                        figures.calls = await in_hand.measure(daemon, delayed)
        figures.heap["after a restart"] = max(heaps)
        figures.counts |= {"queued after the kills": queued, "delayed after the kills": delayed}
        return figures

    async def _fill(self, server: Server, daemon: Connection) -> None:
        with Heap(server).sampled() as heap:
            self._say("declaring")
            await self._backlog.declare(daemon)
            self._say("queueing")
            began = time.monotonic()
            await self._backlog.queue(daemon, self._sizes.queued)
            between = time.monotonic()
            self._say("delaying")
            await self._backlog.delay(daemon)
            ended = time.monotonic()
            queued, delayed = await self._backlog.check(daemon)
        self._figures.counts |= {
            "queued": queued,
            "delayed": delayed,
            "fill, queued msg/s": queued / (between - began),
            "fill, delayed msg/s": delayed / (ended - between),
        }
        self._figures.heap |= {"peak while filling": max(heap), "when filled": heap[-1]}
        self._figures.store = disk_bytes(self._directory / "data")

    async def _probe(self, server: Server, daemon: Connection, other: Connection) -> None:
        figures, sizes, latency = self._figures, self._sizes, self._figures.latency
        self._say("probing at rest")
        figures.lateness = await probes.lateness(daemon, sizes.probes)
        latency["at rest"] = await probes.at_rest(other, sizes.probes)
        self._say("probing in a flood")
        latency["in the flood"], figures.flood_seconds = await probes.flood(
            daemon, other, sizes.flood
        )
        self._say("probing under steady load")
        # A scrape takes the daemon's time, so there is none while the clock runs.
        before = await asyncio.to_thread(_snapshots, server)
        # With more in flight, a probe would measure its wait behind the load and little else.
        load = _pass_through(daemon, sizes.steady, window=1)
        latency["under steady load"], _ = await probes.latency_during(other, load)
        figures.counts |= {
            "probe delays": len(figures.lateness),
            "delays in the flood": sizes.flood,
            "snapshots under steady load": await asyncio.to_thread(_snapshots, server) - before,
        }

    async def _kill_under_load(self, server: Server, daemon: Connection) -> None:
        """Both amounts are random, so that the kills leave tails of different lengths."""
        await _pass_through(daemon, random.randint(1, self._sizes.before_kill), WINDOW)
        # Beyond one window, or the kill would come before the daemon had begun on them.
        more = 2 * WINDOW * BATCH + random.randint(0, self._sizes.queued // 200)
        killed = asyncio.Event()

        def kill() -> None:
            server.kill()
            killed.set()

        try:
            await self._backlog.queue(daemon, more, when_sent=kill)
        except grpc.aio.AioRpcError:
            if not killed.is_set():
                raise

    def _say(self, step: str) -> None:
        print(f"{self._directory.name}: {step}", file=sys.stderr)


async def _pass_through(daemon: Connection, count: int, window: int) -> None:
    await daemon.declare_queue("steady")
    await daemon.pass_through("steady", frames(repeat(encode("steady"), count)), count, window)


def _snapshots(server: Server) -> float:
    opener = build_opener(ProxyHandler({}))
    with opener.open(f"http://{server.metrics_address}/metrics", timeout=60) as page:
        series = (line for line in page if line.startswith(b"exchanged_snapshots_total"))
        return sum(float(line.split()[-1]) for line in series)
