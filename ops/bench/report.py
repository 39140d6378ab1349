"""Writes results as Markdown."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import median

from ops.bench.results import Result
from ops.bench.rows import CEILING, OURS, Side

_VERDICTS = {True: "met", False: "MISSED", None: ""}


def render(results: Sequence[Result], facts: Mapping[str, str]) -> str:
    return "\n\n".join([figures(results), bullets(facts)])


def figures(results: Sequence[Result]) -> str:
    blocks = [_targets(results), *_notes(results), _rates(results), _latencies(results)]
    return "\n\n".join(filter(None, blocks))


def _targets(results: Sequence[Result]) -> str:
    rows = [
        _comparison(result, rival)
        for result in results
        for rival in result.row.rivals
        if rival != CEILING
    ]
    header = ["workload", "rival at its best", OURS.name, "rival", "ratio", "target", "verdict"]
    return table(header, rows)


def _comparison(result: Result, rival: Side) -> list[str]:
    by_latency = result.row.by_latency
    both = [result.figure(result.best(side)) for side in (result.row.ours, rival)]
    return [
        result.row.workload.name + (", confirm p50" if by_latency else ""),
        result.best(rival).setup,
        *(f"{_ms(figure)} ms" if by_latency else f"{figure:,.0f}" for figure in both),
        f"{result.ratio(rival):.2f}",
        "" if rival.target is None else f"{'≤' if by_latency else '≥'} {rival.target:g}",
        _VERDICTS[result.meets(rival)],
    ]


def _notes(results: Sequence[Result]) -> Iterator[str]:
    brokers = [side.broker for result in results for side in result.row.sides if side.broker]
    yield from dict.fromkeys(broker.caveat for broker in brokers)
    for result in results:
        if CEILING in result.row.rivals:
            yield (
                f"LMDB alone commits {result.best(CEILING).rate:,.0f} messages a second. With "
                f'"{result.row.workload.name}", {OURS.name} reaches '
                f"{result.ratio(CEILING):.1%} of that ceiling."
            )


def _rates(results: Sequence[Result]) -> str:
    rows = [
        [
            result.row.workload.name,
            sample.setup,
            *(f"{rate:,.0f}" for rate in (sample.rate, sample.slowest, sample.fastest)),
            str(len(sample.runs)),
            f"{sum(run.delivered for run in sample.runs):,}",
            f"{median(run.cpu_seconds / run.seconds for run in sample.runs):.2f}"
            if sample.side.broker
            else "",
        ]
        for result in results
        for sample in result.samples
    ]
    header = ["median msg/s", "slowest", "fastest", "runs", "delivered", "load's cores"]
    return table(["workload", "setup", *header], rows)


def _latencies(results: Sequence[Result]) -> str:
    rows = [
        [
            result.row.workload.name,
            sample.setup,
            *(
                _ms(seconds)
                for latency in (sample.confirm_latency, sample.delivery_latency)
                for seconds in (latency.p50, latency.p99)
            ),
        ]
        for result in results
        for sample in result.samples
        if sample.runs[0].confirm_latency
    ]
    header = [f"{end} {rank}, ms" for end in ("confirm", "delivery") for rank in ("p50", "p99")]
    return table(["workload", "setup", *header], rows) if rows else ""


def _ms(seconds: float) -> str:
    return f"{seconds * 1000:.2f}"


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
