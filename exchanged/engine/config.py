"""The settings of a virtual host: what it retains, how large it may grow, and its budgets."""

from dataclasses import dataclass
from datetime import timedelta

from exchanged.limits import MIB


def nanoseconds(duration: timedelta) -> int:
    """Cut off at the 292 years that the store's times can hold."""
    return min(duration // timedelta(microseconds=1) * 1000, (1 << 63) - 1)


@dataclass(frozen=True)
class VhostConfig:
    retain_ns: int = nanoseconds(timedelta(hours=24))
    retain_bytes: int = 1024 * MIB
    min_free: int = 256 * MIB
    dedup_ns: int = nanoseconds(timedelta(minutes=10))
    max_exchanges: int = 100_000
    max_queues: int = 100_000
    max_bindings: int = 1_000_000
    # Check each store's structure when it opens, however long that takes.
    suspect_damage: bool = False
    # A snapshot begins after this many bytes of events, which replay in about half a second.
    tail_bytes: int = MIB
    # The work of one step of a snapshot or a compaction: a few milliseconds.
    step_bytes: int = MIB
    # The delays, the expiries or the dead letters that one turn handles at the least.
    step_messages: int = 256
    # The work of one stage of a turn, in estimated microseconds of CPU.
    step_work: int = 20_000
    # How long large publishes may wait for consumers, for each message of the last such publish.
    drain_ns: int = 40_000
