"""`exchanged drill`: runs the crash drill, and prints its report."""

import asyncio
import dataclasses
import os
import random
import statistics
import sys
from collections.abc import Callable, Coroutine, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.output import say, to_json
from exchanged.drill.report import ClusterReport, DrillError, Findings, Report

_KILLS = 20
_OUTAGES = 16

# Takes the count, the seed, and what to call after each round.
_Run = Callable[[int, int, Callable[[], object]], Coroutine[Any, Any, Findings]]


def drill(
    directory: Annotated[
        Path, typer.Option("--dir", metavar="DIR", help="Where to make the scratch directory.")
    ] = Path(),
    kills: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=1000, help="How many times to kill.", show_default=str(_KILLS)
        ),
    ] = None,
    # This flag has no environment variable, because EXCHANGED_CLUSTER names a real cluster.
    cluster: Annotated[
        str | None,
        typer.Option(
            metavar="URL", help="Drill three nodes, in a scratch database on this PostgreSQL."
        ),
    ] = None,
    outages: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=1000,
            help="With --cluster: how many outages to cause.",
            show_default=str(_OUTAGES),
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Repeats an earlier drill's choices.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Kill a scratch daemon or cluster under load, and check that nothing is lost."""
    # Imported here, so that the other commands start without them.
    from rich.progress import MofNCompleteColumn, Progress

    from exchanged.drill.run import run

    chosen: _Run
    if cluster is None:
        if outages:
            raise Failure(ExitCode.USAGE, "--outages needs --cluster; a single daemon has --kills")
        chosen, unit, count = partial(run, directory), "kills", kills or _KILLS
    else:
        if kills:
            raise Failure(ExitCode.USAGE, "with --cluster, give --outages in place of --kills")
        chosen, unit, count = _on_cluster(directory, cluster), "outages", outages or _OUTAGES

    # Credentials and TLS settings are meant for the user's daemon, not for the scratch one.
    for name in [name for name in os.environ if name.startswith("EXCHANGED_")]:
        del os.environ[name]
    seed = random.randrange(10**9) if seed is None else seed
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=True,
        disable=not (sys.stderr and sys.stderr.isatty()),
    ) as progress:
        bar = progress.add_task(unit, total=count)
        try:
            report = asyncio.run(chosen(count, seed, lambda: progress.advance(bar)))
        except DrillError as error:
            raise Failure(ExitCode.FAILED, str(error)) from None

    if as_json:
        say(to_json({"passed": report.passed, **dataclasses.asdict(report)}))
    else:
        for label, value in _rows(report):
            say(f"{label:<13}{value}")
    if report.found_trouble:
        raise Failure(ExitCode.FAILED, f"the drill failed; its store and log are in {report.kept}")
    if not report.passed:
        raise Failure(ExitCode.INTERRUPTED)


def _on_cluster(directory: Path, url: str) -> _Run:
    try:
        from exchanged.drill.cluster.run import run
        from exchanged.drill.cluster.server import ScratchDatabase
    except ModuleNotFoundError as error:
        if error.name != "asyncpg":
            raise
        raise Failure(ExitCode.FAILED, "--cluster needs the extra exchanged[cluster]") from None
    try:
        return partial(run, directory, ScratchDatabase(url))
    except ValueError as error:
        raise Failure(ExitCode.USAGE, str(error)) from None


def _rows(report: Findings) -> Iterator[tuple[str, str]]:
    yield "seed", str(report.seed)
    if isinstance(report, Report):
        yield "kills", _itemized(report.kills)
    elif isinstance(report, ClusterReport):
        yield from _cluster_rows(report)
    yield "confirmed", f"{report.confirmed:,}"
    yield "delivered", f"{report.delivered:,}"
    yield "redelivered", f"{report.redelivered:,}"
    yield "lost", "unknown" if report.lost is None else f"{report.lost:,}"
    yield "faults", _itemized({fault: n for fault, n in report.faults.items() if n})
    if isinstance(report, Report) and (median := report.recovery_median_seconds) is not None:
        yield "recovery", f"median {median:.2f} s, worst {report.recovery_worst_seconds:.2f} s"
    checked = "store" if isinstance(report, Report) else "backup"
    yield checked, "whole" if report.verified else "not verified"
    for example in report.examples:
        yield "example", example
    if report.error:
        yield "error", report.error
    unfinished = "failed" if report.found_trouble else "interrupted"
    yield "result", "passed" if report.passed else unfinished


def _cluster_rows(report: ClusterReport) -> Iterator[tuple[str, str]]:
    yield "outages", f"{sum(map(len, report.outages.values())):,}"
    for outage, gaps in report.outages.items():
        if gaps:
            times = f"median {statistics.median(gaps):.2f} s, worst {max(gaps):.2f} s"
            yield "", f"{outage:<13}{len(gaps):>3}, without service: {times}"
    streams = {"to the owner": report.direct_streams, "forwarded": report.forwarded_streams}
    yield "streams", _itemized(streams)
    yield "duplicates", f"{report.duplicates:,}"


def _itemized(counts: Mapping[Any, int]) -> str:
    items = ", ".join(f"{name} {count:,}" for name, count in counts.items())
    return f"{sum(counts.values()):,} ({items})" if items else "0"
