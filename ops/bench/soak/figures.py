"""Turns the readings, one for each second from 0, into a timeline and verdicts."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from statistics import median

from ops.bench.report import table
from ops.bench.soak.readings import Reading

_TOLERANCE = 0.1
_MIDDLE_ROWS = 7


class Span:
    """The figures from one second to a later one."""

    def __init__(self, readings: Sequence[Reading], start: int, end: int) -> None:
        before, after, within = readings[start], readings[end], readings[start + 1 : end + 1]
        delivered = after.delivered - before.delivered
        probes = [reading.probe for reading in within if reading.probe]
        self.name = f"{clock(start)} to {clock(end)}"
        self.rate = delivered / (end - start)
        self.cpu_per_message = _ratio(after.cpu_seconds - before.cpu_seconds, delivered)
        self.loop_seconds = median(probe.loop_seconds for probe in probes)
        self.fsync_seconds = median(probe.fsync_seconds for probe in probes)
        self.heap = max(reading.heap for reading in within)
        self.store = max(reading.store for reading in within)
        self.snapshots = after.snapshots - before.snapshots
        self.compactions = after.compactions - before.compactions


_COLUMNS: dict[str, Callable[[Span], str]] = {
    "time": lambda span: span.name,
    "msg/s": lambda span: f"{span.rate:,.0f}",
    "CPU, µs/msg": lambda span: f"{span.cpu_per_message * 1e6:.2f}",
    "fixed loop, ms": lambda span: f"{span.loop_seconds * 1e3:.2f}",
    "fsync, ms": lambda span: f"{span.fsync_seconds * 1e3:.2f}",
    "heap, MB": lambda span: f"{span.heap / 1e6:,.1f}",
    "store, MB": lambda span: f"{span.store / 1e6:,.1f}",
    "snapshots": lambda span: f"{span.snapshots:,}",
    "compactions": lambda span: f"{span.compactions:,}",
}


def span_seconds(seconds: int) -> int:
    """The length of the first and the last span: a minute, or a quarter of a short run."""
    return min(60, seconds // 4)


def clock(seconds: int) -> str:
    return f"{seconds // 60}:{seconds % 60:02}"


def timeline(readings: Sequence[Reading]) -> str:
    seconds = len(readings) - 1
    edge = span_seconds(seconds)
    middle = seconds - 2 * edge
    rows = min(_MIDDLE_ROWS, middle // edge)
    bounds = [0, *(edge + middle * row // rows for row in range(rows + 1)), seconds]
    spans = [Span(readings, start, end) for start, end in pairwise(bounds)]
    return table(list(_COLUMNS), [[cell(span) for cell in _COLUMNS.values()] for span in spans])


def verdicts(readings: Sequence[Reading]) -> str:
    seconds = len(readings) - 1
    edge = span_seconds(seconds)
    first, last = _ends(readings, edge)
    early, late = _ends(readings, seconds // 4)
    period, limit = "minute" if edge == 60 else f"{edge} s", f"{_TOLERANCE:.0%}"
    flat = f"peak of the last quarter at most {limit} above the first's"

    def row(column: str, criterion: str, one: Span, other: Span, met: bool) -> list[str]:
        cell = _COLUMNS[column]
        return [column, criterion, cell(one), cell(other), "met" if met else "MISSED"]

    level = abs(_ratio(last.rate, first.rate) - 1) <= _TOLERANCE
    flat_heap = late.heap <= early.heap * (1 + _TOLERANCE)
    flat_store = late.store <= early.store * (1 + _TOLERANCE)
    retained = first.compactions > 0 and last.compactions > 0
    rows = [
        row("msg/s", f"last {period} within {limit} of the first", first, last, level),
        row("heap, MB", flat, early, late, flat_heap),
        row("store, MB", flat, early, late, flat_store),
        row("compactions", f"some in the first and in the last {period}", first, last, retained),
    ]
    return table(["figure", "criterion", "first", "last", "verdict"], rows)


def _ends(readings: Sequence[Reading], length: int) -> tuple[Span, Span]:
    seconds = len(readings) - 1
    return Span(readings, 0, length), Span(readings, seconds - length, seconds)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf
