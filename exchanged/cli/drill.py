"""`exchanged drill`: runs the crash drill, and prints its report."""

import asyncio
import dataclasses
import os
import random
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.output import say, to_json
from exchanged.drill.report import DrillError, Report


def drill(
    directory: Annotated[
        Path, typer.Option("--dir", metavar="DIR", help="Where to make the scratch directory.")
    ] = Path(),
    kills: Annotated[
        int, typer.Option(metavar="N", min=1, max=1000, help="How many times to kill.")
    ] = 20,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Repeats an earlier drill's choices.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Kill a scratch daemon under load, and check that nothing is lost."""
    # Imported here, so that the other commands start without them.
    from rich.progress import MofNCompleteColumn, Progress

    from exchanged.drill.run import run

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
        bar = progress.add_task("kills", total=kills)
        try:
            report = asyncio.run(run(directory, kills, seed, lambda: progress.advance(bar)))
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


def _rows(report: Report) -> Iterator[tuple[str, str]]:
    yield "seed", str(report.seed)
    yield "kills", _itemized(report.kills)
    yield "confirmed", f"{report.confirmed:,}"
    yield "delivered", f"{report.delivered:,}"
    yield "redelivered", f"{report.redelivered:,}"
    yield "lost", "unknown" if report.lost is None else f"{report.lost:,}"
    yield "faults", _itemized({fault: n for fault, n in report.faults.items() if n})
    median, worst = report.recovery_median_seconds, report.recovery_worst_seconds
    if median is not None:
        yield "recovery", f"median {median:.2f} s, worst {worst:.2f} s"
    yield "store", "whole" if report.verified else "not verified"
    for example in report.examples:
        yield "example", example
    if report.error:
        yield "error", report.error
    unfinished = "failed" if report.found_trouble else "interrupted"
    yield "result", "passed" if report.passed else unfinished


def _itemized(counts: Mapping[Any, int]) -> str:
    items = ", ".join(f"{name} {count:,}" for name, count in counts.items())
    return f"{sum(counts.values()):,} ({items})" if items else "0"
