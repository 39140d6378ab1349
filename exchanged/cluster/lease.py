"""A node's own estimate of its lease, which always ends before the lease in the database does.

The epoch in the database keeps a former owner from writing. This keeps it from answering reads from
its memory.
"""

import asyncio
import time
from contextlib import suppress

from exchanged.cluster.registry import LEASE_SECONDS

# In seconds. It allows for clocks that run at different rates.
_MARGIN = 0.5
# With less than this left, several renewals in a row have come late.
_LOW_SECONDS = 3
YIELD_SECONDS = 1.0


def now() -> float:
    """Seconds on a monotonic clock that keeps running while the machine is suspended."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class Lease:
    def __init__(self) -> None:
        # Increases each time that the lease is regained after running out. A virtual host that was
        # owned in one term must be claimed again in the next.
        self.term = 0
        self._began = self._ends = 0.0
        self._renewal = asyncio.Event()

    @property
    def holds(self) -> bool:
        return now() < self._ends

    @property
    def age(self) -> float:
        """Seconds since this term began."""
        return now() - self._began

    def renewed(self, asked_at: float) -> None:
        """`asked_at` is when the renewal was sent, which is before the database's lease began."""
        if not self.holds:
            self.term += 1
            self._began = now()
        self._ends = asked_at + LEASE_SECONDS - _MARGIN
        self._renewal.set()
        self._renewal.clear()

    async def yield_to_renewal(self) -> None:
        """If the lease is running low, waits a while for its renewal.

        Many busy virtual hosts can together make each pass of the loop so slow that a renewal
        takes seconds. Each calls this between two turns, which frees the loop for the renewal.
        """
        if 0 < self._ends - now() < _LOW_SECONDS:
            with suppress(TimeoutError):
                async with asyncio.timeout(YIELD_SECONDS):
                    await self._renewal.wait()

    def end(self) -> None:
        self._ends = 0
