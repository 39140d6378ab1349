"""What the cluster's benchmark measures, and its tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from ops.bench.program import Run
from ops.bench.report import table


@dataclass(frozen=True)
class Costs:
    """Totals over a setup's runs. Processor time is in seconds."""

    owners: float
    postgres: float
    load: float
    wal_bytes: float
    other_node: float | None = None
    replica: float | None = None


@dataclass(frozen=True)
class Rates:
    setup: str
    rounds: Sequence[Sequence[Run]]
    """In each, the runs of the loads that worked at the same time."""
    costs: Costs
    timed: Sequence[Run]
    """Of one message at a time."""


@dataclass(frozen=True)
class Rebuild:
    messages: int
    stored_bytes: int
    seconds: float


@dataclass(frozen=True)
class Takeovers:
    fault: str
    client: str
    target: float
    gaps: Sequence[float]
    """The longest of each trial, in seconds."""
    messages: int


def rates_table(setups: Sequence[Rates]) -> str:
    rows = []
    for each in setups:
        rates = [_delivered(runs) / max(run.seconds for run in runs) for runs in each.rounds]
        latencies = [run.confirm_latency for run in each.timed if run.confirm_latency]
        rows.append(
            [
                each.setup,
                str(len(each.rounds[0])),
                *(f"{rate:,.0f}" for rate in (median(rates), min(rates), max(rates))),
                f"{sum(map(_delivered, each.rounds)):,}",
                f"{median(latency.p50 for latency in latencies) * 1000:.2f}",
                f"{median(latency.p99 for latency in latencies) * 1000:.2f}",
            ]
        )
    header = ["setup", "loads", "median msg/s", "slowest", "fastest", "delivered"]
    return table([*header, "lone confirm p50, ms", "p99, ms"], rows, 1)


def costs_table(setups: Sequence[Rates]) -> str:
    rows = []
    for each in setups:
        costs, messages = each.costs, sum(map(_delivered, each.rounds))
        times = (costs.owners, costs.other_node, costs.postgres, costs.replica, costs.load)
        rows.append(
            [
                each.setup,
                *("" if spent is None else f"{spent / messages * 1e6:.2f}" for spent in times),
                f"{costs.wal_bytes / messages:,.0f}",
            ]
        )
    spenders = ("owners", "other node", "PostgreSQL", "its standby", "load")
    return table(["for each message", *(f"{who}, µs" for who in spenders), "WAL, bytes"], rows, 1)


def rebuild_table(rebuild: Rebuild) -> str:
    megabytes, seconds = rebuild.stored_bytes / 1e6, rebuild.seconds
    rates = (f"{amount / seconds:,.0f}" for amount in (rebuild.messages, megabytes))
    row = [f"{rebuild.messages:,}", f"{megabytes:,.0f}", f"{seconds:.2f}", *rates]
    header = ["messages rebuilt", "in PostgreSQL, MB", "until ready, s", "msg/s", "MB/s"]
    return table(header, [row], 0)


def takeovers_table(takeovers: Sequence[Takeovers]) -> str:
    rows = [
        [
            each.fault,
            each.client,
            *(f"{gap:.2f}" for gap in (median(each.gaps), max(each.gaps))),
            str(len(each.gaps)),
            f"{each.messages:,}",
            f"< {each.target:g}",
            "met" if max(each.gaps) < each.target else "MISSED",
        ]
        for each in takeovers
    ]
    header = ["the owner gets", "client", "median gap, s", "worst, s", "trials", "delivered"]
    return table([*header, "target", "verdict"], rows)


def _delivered(runs: Sequence[Run]) -> int:
    return sum(run.delivered for run in runs)
