"""A backlog case against RabbitMQ, without delays: the plugin for them is not part of it."""

import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from ops.bench import BenchError
from ops.bench.brokers.rabbitmq import RABBITMQ
from ops.bench.program import Backlog, LoadProgram
from ops.bench.scale.figures import Figures
from ops.bench.scale.footprint import Heap, disk_bytes
from ops.bench.scale.wire import expect
from ops.bench.servers import Server

NAME = "RabbitMQ, classic"
_OPTIONS = {"queue_type": "classic"}
# More than it can take before the kill.
_ENDLESS = 10_000_000


def measure(load: LoadProgram, directory: Path, queued: int, kills: int, timeout: int) -> Figures:
    def add(server: Server, queue: str, messages: int) -> Backlog:
        return load.add_backlog(
            RABBITMQ.driver, server.address, _OPTIONS, queue, messages=messages, timeout=timeout
        )

    def kill_under_load(server: Server) -> None:
        with ThreadPoolExecutor(1) as pool:
            publishing = pool.submit(add, server, "steady", _ENDLESS)
            try:
                if wait([publishing], timeout=random.uniform(0.5, 1.5)).done:
                    raise BenchError(f"the load ended before the kill: {publishing.exception()}")
            finally:
                server.kill()

    print("peer: queueing", file=sys.stderr)
    with RABBITMQ.serve(directory) as server:
        with Heap(server).sampled() as heap:
            filled = add(server, "backlog", queued)
        expect("messages in RabbitMQ", filled.depth, queued)
        rate = queued / filled.seconds
        figures = Figures(
            counts={"queues": 1, "bindings": 1, "queued": filled.depth, "fill, queued msg/s": rate},
            store=disk_bytes(directory / "data"),
            heap={"peak while filling": max(heap), "when filled": heap[-1]},
        )
        kill_under_load(server)
    heaps = []
    for number in range(1, kills + 1):
        print(f"peer: restart {number} of {kills}", file=sys.stderr)
        began = time.monotonic()
        with RABBITMQ.serve(directory) as server:
            depth = add(server, "backlog", 0).depth
            figures.restarts.append(time.monotonic() - began)
            expect("messages in RabbitMQ after a kill", depth, queued)
            heaps.append(Heap(server).now())
            if number < kills:
                kill_under_load(server)
    figures.heap["after a restart"] = max(heaps)
    figures.counts["queued after the kills"] = depth
    return figures
