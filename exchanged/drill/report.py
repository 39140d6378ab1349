"""What a drill found."""

import enum
from dataclasses import dataclass, field


class Phase(enum.StrEnum):
    """The phase of the daemon's work that a kill is meant for, or actually hits."""

    LOAD = "load"
    SNAPSHOT = "snapshot"
    COMPACTION = "compaction"
    RECOVERY = "recovery"
    OFFLINE_COMPACT = "offline_compact"
    # This is never a target. It counts kills that came too late for the recovery or the offline
    # compaction that they were meant for.
    OTHER = "other"


class Outage(enum.StrEnum):
    """A kind of failure that the drill inflicts on a cluster node."""

    KILL = "kill"
    TERMINATE = "terminate"
    WIPE = "wipe"
    SHORT_FREEZE = "short_freeze"
    LONG_FREEZE = "long_freeze"
    RESET = "reset"
    LOST_ANSWER = "lost_answer"
    SILENCE = "silence"


class DrillError(Exception):
    """The drill cannot continue. The message is meant for the operator."""


@dataclass(slots=True)
class Findings:
    seed: int
    confirmed: int = 0
    delivered: int = 0
    redelivered: int = 0
    # None unless the drill got as far as emptying the queues.
    lost: int | None = None
    faults: dict[str, int] = field(default_factory=dict)
    examples: list[str] = field(default_factory=list)
    verified: bool = False
    interrupted: bool = False
    error: str | None = None
    kept: str | None = None

    @property
    def found_trouble(self) -> bool:
        return bool(self.lost or any(self.faults.values()) or self.error)

    @property
    def passed(self) -> bool:
        return self.verified and not self.found_trouble


@dataclass(slots=True)
class Report(Findings):
    kills: dict[Phase, int] = field(default_factory=lambda: dict.fromkeys(Phase, 0))
    recovery_median_seconds: float | None = None
    recovery_worst_seconds: float | None = None


@dataclass(slots=True)
class ClusterReport(Findings):
    # For each outage, the seconds without service.
    outages: dict[Outage, list[float]] = field(default_factory=lambda: {k: [] for k in Outage})
    # The number of resent messages that turned out to be stored already.
    duplicates: int = 0
    direct_streams: int = 0
    forwarded_streams: int = 0
