"""The table of cases, and the sizes of everything in them."""

import math
from dataclasses import dataclass

BODY_BYTES = 256
BATCH = 200
WINDOW = 10
"""Batches that are published and not yet confirmed."""
PREFETCH = 2000


@dataclass(frozen=True)
class Sizes:
    queued: int
    delayed: int
    queues: int = 1
    bindings: int = 1
    probes: int = 3000
    flood: int = 100_000
    steady: int = 1_000_000
    """Enough for two snapshots, if only their bytes are counted."""
    before_kill: int = 450_000
    """The most that pass before a kill: about the bytes from one snapshot to the next."""
    marked: bool = False
    """Each queued message has a ttl and an idempotency key of its own, each delayed one an id."""

    def times(self, scale: float) -> "Sizes":
        counts = {
            name: scaled(size, scale) for name, size in vars(self).items() if name != "marked"
        }
        return Sizes(marked=self.marked, **counts)


def scaled(size: int, scale: float) -> int:
    return math.ceil(round(size * scale, 6))


BACKLOGS = {
    "tenth": Sizes(1_000_000, 100_000),
    "full": Sizes(10_000_000, 1_000_000),
    "wide": Sizes(10_000_000, 1_000_000, queues=10_000, bindings=100_000),
    "marked": Sizes(1_000_000, 1_000_000, marked=True),
}
PEER_QUEUED = BACKLOGS["tenth"].queued
RETENTION_BATCHES = 20_000
RETAIN_BYTES = "64MiB"
CASES = (*BACKLOGS, "peer", "retention")
