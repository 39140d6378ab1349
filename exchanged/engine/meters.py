"""Counts what a virtual host has done since the daemon started, a batch at a time."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from exchanged.engine.turn import Turn
from exchanged.errors import Reason
from exchanged.state import runs
from exchanged.state.routed_batch import RoutedBatch, outcome_of
from exchanged.v1.event_pb2 import Portion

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
    cancels: int = 0


@dataclass(slots=True)
class QueueMeters:
    deliveries: int = 0
    # By kind of settlement.
    settlements: Counter[int] = field(default_factory=Counter)
    # By cause.
    drops: Counter[int] = field(default_factory=Counter)
    # By outcome.
    dead_letters: Counter[int] = field(default_factory=Counter)


class Meters:
    """Counts only what is on disk. Deleting an exchange or a queue deletes its counts."""

    def __init__(self) -> None:
        self.exchanges: defaultdict[str, ExchangeMeters] = defaultdict(ExchangeMeters)
        self.queues: defaultdict[str, QueueMeters] = defaultdict(QueueMeters)
        # By queue.
        self.enqueued: Counter[str] = Counter()
        self.refusals: Counter[Reason] = Counter()
        self.commit_seconds = Histogram(_SECONDS)
        self.commit_bytes = Histogram(_BYTES)
        self.lateness_seconds = Histogram(_SECONDS)
        self.duplicates = 0
        self.replays = 0
        self.redrives = 0
        self.failed_commits = 0
        self.snapshots = 0
        self.compactions = 0
        self.replay_seconds = 0.0

    def _count_routed(self, routed: RoutedBatch) -> None:
        self.duplicates += len(routed.duplicates)
        kind = routed.event.WhichOneof("kind")
        for route, sequences in routed.routes.items():
            count, outcome = runs.count(sequences), outcome_of(route)
            if kind == "published":
                self.exchanges[route.exchange].publishes[outcome] += count
            elif kind == "released":
                self.exchanges[route.exchange].releases[outcome] += count
            elif kind == "dead_lettered":
                queue = routed.event.dead_lettered.messages.queue
                self.queues[queue].dead_letters[outcome] += count
            elif kind == "replayed":
                self.replays += count
            else:
                self.redrives += count
            for queue in route.queues:
                self.enqueued[queue] += count
            for exchange in route.missing_alternates:
                self.exchanges[exchange].missing_alternates += count

    def count_cancels(self, exchange: str, count: int) -> None:
        if exchange in self.exchanges or count:
            self.exchanges[exchange].cancels += count

    def count(self, turn: Turn, now: int) -> None:
        for each in turn.routed:
            self._count_routed(each)
        for queue, how, sequences in turn.moves:
            if how is None:
                self.queues[queue].deliveries += runs.count(sequences)
            else:
                self.queues[queue].settlements[how] += runs.count(sequences)
        for event in turn.notable:
            match event.WhichOneof("kind"):
                case "delivered":
                    messages = event.delivered.messages
                    self.queues[messages.queue].deliveries += _count(messages)
                case "settled":
                    messages = event.settled.messages
                    self.queues[messages.queue].settlements[event.settled.how] += _count(messages)
                case "dropped":
                    messages = event.dropped.messages
                    self.queues[messages.queue].drops[event.dropped.why] += _count(messages)
                case "released":
                    for hold in event.released.holds:
                        self.lateness_seconds.observe(max(0, now - hold.due) / 1e9, hold.count)
                case "queue_deleted":
                    self.queues.pop(event.queue_deleted, None)
                    self.enqueued.pop(event.queue_deleted, None)
                case "exchange_deleted":
                    self.exchanges.pop(event.exchange_deleted, None)


def _count(portion: Portion) -> int:
    return sum(portion.sequences.steps[1::2])
