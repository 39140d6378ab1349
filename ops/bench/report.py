"""Writes results as Markdown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median

from ops.bench import sides, targets
from ops.bench.program import Latency
from ops.bench.results import Results, Sample, ratio
from ops.bench.sides import Side
from ops.bench.targets import NO_CHECKOUT, Comparison, Line, Mean
from ops.bench.workloads import EVERYDAY

_EVERYDAY_SIDES = (
    sides.AMQP,
    sides.GRPC,
    sides.NODE_AMQP,
    sides.QUORUM,
    sides.CLASSIC,
    sides.STREAM,
)


def figures(results: Results, checkout: Path | None) -> list[str]:
    """The tables that have something to show, each under a heading."""
    tables = {
        "Targets": comparisons(targets.main_targets(checkout), results),
        "Everyday rates": _everyday("operations a second", results, lambda s: f"{s.rate:,.0f}"),
        "Everyday CPU": _everyday("broker's CPU, µs", results, _cpu),
        "Everyday latency": _everyday(
            "confirm p50 / p99, ms", results, lambda sample: _ms(sample.confirm_latency)
        ),
        "Batches": comparisons(targets.BATCHES, results),
    }
    return [f"## {name}\n\n{each}" for name, each in tables.items() if each]


def comparisons(lines: Sequence[Line], results: Results) -> str:
    """A line is left out if it was not measured. Without any line, there is no table."""
    rows = [
        _mean(line, results) if isinstance(line, Mean) else _comparison(line, results)
        for line in lines
        if ratio(line, results) is not None
        or (isinstance(line, Comparison) and line.rival == NO_CHECKOUT)
    ]
    if not any(ratio(line, results) is not None for line in lines):
        return ""
    header = ["workload", "through", "against", "exchanged", "rival", "ratio", "target", "verdict"]
    return table([*header, "classic"], rows, names=3)


def _comparison(line: Comparison, results: Results) -> list[str]:
    def figure(side: Side | None) -> str:
        if not side or not (sample := results.get((line.workload, side))):
            return ""
        return f"{sample.rate:,.0f}" if sample.fairness is None else f"{sample.fairness:.3f}"

    return [
        line.workload.name,
        line.ours.name,
        line.rival.name,
        figure(line.ours),
        figure(line.rival),
        *_verdict(ratio(line, results), line.least),
        figure(line.beside),
    ]


def _mean(line: Mean, results: Results) -> list[str]:
    first, beside = line.parts[0], None
    if first.beside:
        parts = tuple(replace(part, rival=first.beside) for part in line.parts)
        beside = ratio(replace(line, parts=parts), results)
    return [
        "**geometric mean**",
        first.ours.name,
        first.rival.name,
        "",
        "",
        *_verdict(ratio(line, results), line.least),
        "" if beside is None else f"ratio {beside:.2f}",
    ]


def _verdict(found: float | None, least: float | None) -> list[str]:
    cells = ["" if found is None else f"{found:.2f}", "" if least is None else f"≥ {least:g}"]
    if found is None or least is None:
        return [*cells, ""]
    return [*cells, "met" if found >= least else "MISSED"]


def _everyday(title: str, results: Results, show: Callable[[Sample], str]) -> str:
    cells = {key: show(sample) for key, sample in results.items()}
    columns = [side for side in _EVERYDAY_SIDES if any(cells.get((w, side)) for w in EVERYDAY)]
    rows = [[w.name, *(cells.get((w, side), "") for side in columns)] for w in EVERYDAY]
    rows = [row for row in rows if any(row[1:])]
    return table([title, *(side.name for side in columns)], rows, names=1) if rows else ""


def details(results: Results) -> str:
    """Every side of every row, with the spread of its runs."""
    rows = [
        [
            workload.name,
            side.name,
            *(f"{rate:,.0f}" for rate in (sample.rate, sample.slowest, sample.fastest)),
            f"{sum(run.operations for run in sample.runs):,}",
            _cpu(sample),
            f"{median(run.cpu_seconds / run.seconds for run in sample.runs):.2f}",
            _ms(sample.confirm_latency),
            _ms(sample.delivery_latency),
        ]
        for (workload, side), sample in results.items()
    ]
    header = ["workload", "side", "median", "slowest", "fastest", "operations", "broker, µs"]
    return table([*header, "load's cores", "confirm, ms", "delivery, ms"], rows)


def _cpu(sample: Sample) -> str:
    micros = sample.broker_cpu * 1e6
    return f"{micros:,.{1 if micros < 10 else 0}f}" if micros else ""


def _ms(latency: Latency | None) -> str:
    return f"{latency.p50 * 1000:.2f} / {latency.p99 * 1000:.2f}" if latency else ""


def bullets(facts: Mapping[str, str]) -> str:
    return "\n".join(f"- {name}: {fact}" for name, fact in facts.items())


def table(header: Sequence[str], rows: Sequence[Sequence[str]], names: int = 2) -> str:
    """So many columns of names, then figures, padded so that it also reads in a terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * (width - 1) + ("-" if i < names else ":") for i, width in enumerate(widths)]
    padded = (
        [
            cell.ljust(widths[i]) if i < names else cell.rjust(widths[i])
            for i, cell in enumerate(row)
        ]
        for row in (header, rule, *rows)
    )
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)
