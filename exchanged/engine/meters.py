"""Counts what a virtual host has done since the daemon started, a batch at a time."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from exchanged.errors import Reason, Refused
from exchanged.state import runs
from exchanged.state.passes import Decision, outcome_of
from exchanged.v1.event_pb2 import Event

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_BYTES = tuple(4**power for power in range(4, 14))


class Histogram:
    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.sum = 0.0

    def observe(self, value: float, times: int = 1) -> None:
        self.counts[bisect_left(self.bounds, value)] += times
        self.sum += value * times


@dataclass(slots=True)
class ExchangeMeters:
    # By outcome.
    publishes: Counter[int] = field(default_factory=Counter)
    releases: Counter[int] = field(default_factory=Counter)
    missing_alternates: int = 0


@dataclass(slots=True)
class QueueMeters:
    deliveries: int = 0
    # By kind of settlement.
    settlements: Counter[int] = field(default_factory=Counter)


class Meters:
    """Counts only what is on disk. The counts of an exchange or a queue go when it does."""

    def __init__(self) -> None:
        self.exchanges: defaultdict[str, ExchangeMeters] = defaultdict(ExchangeMeters)
        self.queues: defaultdict[str, QueueMeters] = defaultdict(QueueMeters)
        self.refusals: Counter[Reason] = Counter()
        self.commit_seconds = Histogram(_SECONDS)
        self.commit_bytes = Histogram(_BYTES)
        self.lateness_seconds = Histogram(_SECONDS)
        self.failed_commits = 0
        self.snapshots = 0
        self.compactions = 0
        self.replay_seconds = 0.0

    def count_refusals(self, refusals: Iterable[Refused]) -> None:
        self.refusals.update(refusal.reason for refusal in refusals)

    def count_pass(self, decision: Decision) -> None:
        is_release = decision.event.HasField("released")
        for route, sequences in decision.routes.items():
            count = runs.count(sequences)
            meters = self.exchanges[route.exchange]
            (meters.releases if is_release else meters.publishes)[outcome_of(route)] += count
            for exchange in route.missing_alternates:
                self.exchanges[exchange].missing_alternates += count

    def count_events(self, events: Iterable[Event], now: int) -> None:
        for event in events:
            match event.WhichOneof("kind"):
                case "delivered":
                    count = sum(event.delivered.sequences.steps[1::2])
                    self.queues[event.delivered.queue].deliveries += count
                case "settled":
                    messages = event.settled.messages
                    count = sum(messages.sequences.steps[1::2])
                    self.queues[messages.queue].settlements[event.settled.how] += count
                case "released":
                    for hold in event.released.holds:
                        self.lateness_seconds.observe(max(0, now - hold.due) / 1e9, hold.count)
                case "queue_deleted":
                    self.queues.pop(event.queue_deleted, None)
                case "exchange_deleted":
                    self.exchanges.pop(event.exchange_deleted, None)
