"""The arithmetic of the report: medians, each side's best setup, ratios and verdicts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import median

from ops.bench.program import Latency, Run
from ops.bench.rows import Row, Side


@dataclass(frozen=True)
class Sample:
    """The runs of one setup in one row."""

    side: Side
    setup: str
    runs: list[Run] = field(default_factory=list)

    @property
    def rate(self) -> float:
        return median(run.rate for run in self.runs)

    @property
    def slowest(self) -> float:
        return min(run.rate for run in self.runs)

    @property
    def fastest(self) -> float:
        return max(run.rate for run in self.runs)

    @property
    def confirm_latency(self) -> Latency:
        return _medians(run.confirm_latency for run in self.runs)

    @property
    def delivery_latency(self) -> Latency:
        return _medians(run.delivery_latency for run in self.runs)


@dataclass(frozen=True)
class Result:
    row: Row
    samples: Sequence[Sample]

    def figure(self, sample: Sample) -> float:
        """What the row compares."""
        return sample.confirm_latency.p50 if self.row.by_latency else sample.rate

    def best(self, side: Side) -> Sample:
        choose = min if self.row.by_latency else max
        return choose((sample for sample in self.samples if sample.side == side), key=self.figure)

    def ratio(self, rival: Side) -> float:
        return self.figure(self.best(self.row.ours)) / self.figure(self.best(rival))

    def meets(self, rival: Side) -> bool | None:
        """None where there is no target."""
        if rival.target is None:
            return None
        ratio = self.ratio(rival)
        return ratio <= rival.target if self.row.by_latency else ratio >= rival.target


def _medians(latencies: Iterable[Latency | None]) -> Latency:
    taken = list(filter(None, latencies))
    return Latency(median(each.p50 for each in taken), median(each.p99 for each in taken))
