"""A node's own reckoning of its lease, which always ends before the database's does.

The fence keeps an old owner from writing. This keeps it from answering out of its memory.
"""

import time

from exchanged.cluster.registry import LEASE_SECONDS

# For clocks that run at different rates.
_MARGIN = 0.5


def now() -> float:
    """This clock goes on while the machine is suspended."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class Lease:
    def __init__(self) -> None:
        # Counts up after each gap. What was owned in one term must be claimed again in the next.
        self.term = 0
        self._began = self._ends = 0.0

    @property
    def holds(self) -> bool:
        return now() < self._ends

    @property
    def age(self) -> float:
        return now() - self._began

    def renewed(self, asked_at: float) -> None:
        if not self.holds:
            self.term += 1
            self._began = now()
        self._ends = asked_at + LEASE_SECONDS - _MARGIN

    def end(self) -> None:
        self._ends = 0
