"""One timed run, and what it asks of a client's driver."""

import asyncio
import time
from dataclasses import dataclass
from typing import Protocol

from ops.bench import BenchError
from ops.bench.python_load.series import Arrivals


class Driver(Protocol):
    """Has declared the topology, and has one connection to publish and another to consume."""

    arrivals: Arrivals

    async def publish(self) -> int:
        """Publishes the series, a call for each message, and says how many were confirmed."""

    async def consume(self) -> None:
        """Checks and acknowledges the series, and returns once the broker has taken that."""

    async def remove(self) -> int:
        """Deletes the topology, and says how many messages were left in it."""


@dataclass(frozen=True)
class Result:
    seconds: float
    cpu_seconds: float
    confirmed: int
    delivered: int


async def measure(driver: Driver) -> Result:
    began, began_cpu = time.perf_counter(), time.process_time()
    confirmed, _ = await asyncio.gather(driver.publish(), driver.consume())
    seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - began_cpu
    if left := await driver.remove():
        raise BenchError(f"{left} left in the queue after the last acknowledgement")
    return Result(seconds, cpu_seconds, confirmed, driver.arrivals.count)
