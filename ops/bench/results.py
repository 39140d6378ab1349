"""The arithmetic of the report: medians and ratios."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from statistics import geometric_mean, median

from ops.bench.program import Latency, Run
from ops.bench.sides import Side
from ops.bench.targets import Line, Mean
from ops.bench.workloads import Workload


@dataclass(frozen=True)
class Sample:
    """The runs of one side in one row."""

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
    def fairness(self) -> float | None:
        """Deliveries per confirmed publish, if the runs were floods."""
        floods = [run.flood for run in self.runs if run.flood]
        shares = [each.delivered / max(each.confirmed, 1) for each in floods]
        return median(shares) if shares else None

    @property
    def broker_cpu(self) -> float:
        """The broker's processor time for one operation, in seconds."""
        spent = sum(run.broker_cpu_seconds for run in self.runs)
        return spent / max(sum(run.operations for run in self.runs), 1)

    @property
    def confirm_latency(self) -> Latency | None:
        return _medians(run.confirm_latency for run in self.runs)

    @property
    def delivery_latency(self) -> Latency | None:
        return _medians(run.delivery_latency for run in self.runs)


Results = Mapping[tuple[Workload, Side], Sample]


def ratio(line: Line, results: Results) -> float | None:
    """What is held against the target, or None if some of it was not measured."""
    if isinstance(line, Mean):
        ratios = list(filter(None, (ratio(part, results) for part in line.parts)))
        return geometric_mean(ratios) if len(ratios) == len(line.parts) else None
    ours, rival = (results.get((line.workload, side)) for side in (line.ours, line.rival))
    if ours and ours.fairness is not None:
        return ours.fairness
    return ours.rate / rival.rate if ours and rival else None


def _medians(latencies: Iterable[Latency | None]) -> Latency | None:
    if not (taken := list(filter(None, latencies))):
        return None
    return Latency(median(each.p50 for each in taken), median(each.p99 for each in taken))
