"""Turns runs into the Markdown report: medians, spread and ratios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

from ops.bench.program import Run


@dataclass(frozen=True)
class Sample:
    """The runs of one workload against one setup of a broker."""

    workload: str
    broker: str
    setup: str
    runs: list[Run] = field(default_factory=list)

    @property
    def rate(self) -> float:
        return median(run.rate for run in self.runs)


def render(samples: Sequence[Sample], subject: str, facts: Mapping[str, str]) -> str:
    blocks = [
        _rates(samples),
        _ratios(samples, subject),
        bullets(facts),
    ]
    return "\n\n".join(blocks)


def _rates(samples: Sequence[Sample]) -> str:
    rows = [
        [
            sample.workload,
            sample.setup,
            f"{sample.rate:,.0f}",
            f"{min(run.rate for run in sample.runs):,.0f}",
            f"{max(run.rate for run in sample.runs):,.0f}",
            f"{sum(run.confirmed for run in sample.runs):,}",
            f"{sum(run.delivered for run in sample.runs):,}",
            f"{median(run.cpu_seconds / run.seconds for run in sample.runs):.2f}",
        ]
        for sample in samples
    ]
    figures = ["median msg/s", "slowest", "fastest", "confirmed", "delivered", "load's cores"]
    return table(["workload", "broker", *figures], rows)


def _ratios(samples: Sequence[Sample], subject: str) -> str:
    best: dict[tuple[str, str], Sample] = {}
    for sample in samples:
        key = sample.workload, sample.broker
        if key not in best or sample.rate > best[key].rate:
            best[key] = sample
    rows = [
        [workload, peer.setup, f"{best[workload, subject].rate / peer.rate:.2f}"]
        for (workload, broker), peer in best.items()
        if broker != subject
    ]
    return table(["workload", "peer at its best", f"{subject} / peer"], rows)


def bullets(facts: Mapping[str, str]) -> str:
    return "\n".join(f"- {name}: {fact}" for name, fact in facts.items())


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Two columns of names, then figures, padded so that it also reads in a terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * (width - 1) + ("-" if i < 2 else ":") for i, width in enumerate(widths)]
    padded = (
        [cell.ljust(widths[i]) if i < 2 else cell.rjust(widths[i]) for i, cell in enumerate(row)]
        for row in (header, rule, *rows)
    )
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)
