"""What the cases measure, and the Markdown tables that set it beside the targets."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

from ops.bench.report import table

MB = 1e6


@dataclass
class Figures:
    """Bytes and seconds. What a case does not measure stays empty, and is printed as a dash."""

    counts: dict[str, float] = field(default_factory=dict)
    store: int = 0
    heap: dict[str, int] = field(default_factory=dict)
    restarts: list[float] = field(default_factory=list)
    lateness: list[float] = field(default_factory=list)
    latency: dict[str, list[float]] = field(default_factory=dict)
    flood_seconds: float | None = None
    calls: dict[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Usage:
    """Bytes, at one moment of the retention case."""

    moment: str
    published: int
    live: int
    store: int


@dataclass(frozen=True)
class _Cell:
    value: float
    decimals: int = 0
    under: int | None = None

    def __str__(self) -> str:
        missed = self.under is not None and self.value >= self.under
        return f"{'MISSED ' * missed}{self.value:,.{self.decimals}f}"


def percentile(samples: Sequence[float], percent: int) -> float:
    """By nearest rank, so it is always a value that was seen."""
    return sorted(samples)[math.ceil(len(samples) * percent / 100) - 1]


def _spread(name: str, seconds: Sequence[float], p99_under: int | None = None) -> dict[str, _Cell]:
    ranks = [("p50", 50, None), ("p99", 99, p99_under), ("max", 100, None)]
    return {
        f"{name}, {label}, ms": _Cell(1000 * percentile(seconds, percent), 1, under)
        for label, percent, under in ranks
        if seconds
    }


def _cells(figures: Figures, targets: bool) -> dict[str, _Cell]:
    heap, restart, late = (150, 3, 50) if targets else (None, None, None)
    cells = {name: _Cell(count) for name, count in figures.counts.items()}
    cells["store when filled, MB"] = _Cell(figures.store / MB, 1)
    for moment, size in figures.heap.items():
        cells[f"heap {moment}, MB"] = _Cell(size / MB, 0, heap)
    summaries: dict[str, Callable[[list[float]], float]] = {"median": median, "worst": max}
    for name, summary in summaries.items():
        cells[f"restart, {name}, s"] = _Cell(summary(figures.restarts), 2, restart)
    cells |= _spread("lateness", figures.lateness, late)
    for moment, seconds in figures.latency.items():
        cells |= _spread(f"latency {moment}", seconds)
    if figures.flood_seconds is not None:
        cells["flood, until the last delivery, s"] = _Cell(figures.flood_seconds, 2)
    for name, seconds in figures.calls.items():
        cells[f"{name}, median, ms"] = _Cell(1000 * median(seconds), 1)
    return cells


def backlog_table(ours: Mapping[str, Figures], peers: Mapping[str, Figures]) -> str:
    columns = {name: _cells(figures, name in ours) for name, figures in {**ours, **peers}.items()}
    first = next(iter(columns.values()))
    rows = [
        [
            name,
            "" if cell.under is None else f"under {cell.under}",
            *(str(column.get(name, "-")) for column in columns.values()),
        ]
        for name, cell in first.items()
    ]
    return table(["figure", "target", *columns], rows)


def retention_table(retain_bytes: str, usages: Sequence[Usage]) -> str:
    rows = [
        [u.moment, retain_bytes, *(f"{size / MB:,.2f}" for size in (u.published, u.live, u.store))]
        for u in usages
    ]
    return table(["retention", "--retain-bytes", "published, MB", "live, MB", "store, MB"], rows)
