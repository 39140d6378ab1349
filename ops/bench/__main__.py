"""The command behind `make bench`: its flags, and the lifetime of everything that it starts."""

import argparse
import sys
import time
from contextlib import ExitStack, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

from ops.bench import BenchError, chart, debian, machine, postgres, program, report, targets
from ops.bench.brokers.node import NODE
from ops.bench.command import BUILD, checkout, positive, print_report
from ops.bench.contenders import Lineup
from ops.bench.results import Sample
from ops.bench.rounds import Rounds
from ops.bench.rows import ORDER, rows_for
from ops.bench.sides import Side
from ops.bench.workloads import EVERYDAY, Workload

KEYS = [workload.key for workload in ORDER]
SIDES = sorted({side.key for each in targets.comparisons() for side in each.sides if side.key})
# The first moments of a flood only fill the publishers' windows, so it lasts longer than a run.
_FLOOD_FACTOR = 2


def duration(text: str) -> float:
    if not 0 < (seconds := float(text)) <= 3600:
        raise argparse.ArgumentTypeError("must be more than 0, and at most 3600")
    return seconds


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m ops.bench",
        description="Measure exchanged beside its peers, and print a report in Markdown.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=["everyday", *KEYS],
        default=KEYS,
        metavar="KEY",
        help="the workloads to measure; `everyday` stands for the first nine",
    )
    parser.add_argument(
        "--sides",
        nargs="+",
        choices=SIDES,
        default=SIDES,
        metavar="SIDE",
        help="the doors and rivals to measure; a server that none of them needs is not started",
    )
    parser.add_argument(
        "--against", type=checkout, metavar="DIR", help="another checkout, for the row `release`"
    )
    parser.add_argument(
        "--regressions",
        action="store_true",
        help="compare every workload with the checkout of --against, in place of the rivals",
    )
    parser.add_argument("--seconds", type=duration, default=1.25, help="how long a run should last")
    parser.add_argument("--messages", type=positive, help="messages in a run, in place of a time")
    parser.add_argument(
        "--runs", type=positive, default=3, help="runs of each side, after a warm-up"
    )
    parser.add_argument("--timeout", type=positive, default=120, help="seconds that a run may take")
    # The system's temporary directory is often in memory.
    parser.add_argument("--scratch", type=Path, default=BUILD, help="where the brokers keep data")
    parser.add_argument(
        "--chart", type=Path, default=BUILD / "performance.svg", help="where to write the chart"
    )
    parser.add_argument(
        "--gopath", type=Path, default=BUILD / "go", help="where to build the load program"
    )
    flags = parser.parse_args()
    if flags.regressions and not flags.against:
        parser.error("--regressions needs --against")
    if "everyday" in flags.only:
        flags.only += [workload.key for workload in EVERYDAY]
    return flags


def bench(flags: argparse.Namespace) -> str:
    plan = targets.regressions if flags.regressions else targets.comparisons
    comparisons = plan(flags.against)
    if not (rows := rows_for(comparisons, flags.only, flags.sides)):
        raise BenchError("nothing to measure: see --sides, and --against for the row `release`")
    brokers = {side.broker.name: side.broker for row in rows for side in row.sides if side.broker}
    debian.require(
        [*program.PACKAGES, *(p for broker in brokers.values() for p in broker.packages)]
    )
    for directory in (flags.scratch, flags.chart.parent):
        directory.mkdir(parents=True, exist_ok=True)
    size = f"{flags.messages:,} messages" if flags.messages else f"about {flags.seconds:g} s"
    facts = {
        "Runs": f"{flags.runs} of {size} each, after a warm-up",
        "Machine": machine.hardware(),
        "Storage": machine.storage(flags.scratch),
        **{
            name: ". ".join(filter(None, [broker.version(), broker.caveat]))
            for name, broker in brokers.items()
            if not name.endswith(" before")
        },
        "Load": program.version(),
    }
    if NODE.name in brokers:
        facts["PostgreSQL's storage"] = postgres.storage(flags.scratch)
    print("building the load program", file=sys.stderr)
    load = program.LoadProgram(flags.gopath.resolve())
    load.build()
    rounds = Rounds(flags.seconds, flags.runs, flags.messages)
    results: dict[tuple[Workload, Side], Sample] = {}
    before, began = machine.ticks(), time.monotonic()
    with TemporaryDirectory(prefix="bench-", dir=flags.scratch) as scratch, ExitStack() as servers:
        flood_seconds = _FLOOD_FACTOR * flags.seconds
        lineup = Lineup(load, Path(scratch).resolve(), flags.timeout, flood_seconds, servers)
        for row in rows:
            with lineup.apart() if row.apart else nullcontext(lineup) as its:
                measured = rounds.measure(row.workload, its.contenders(row))
            results |= measured
            # So that a failure in a later row does not take these figures with it.
            print(f"\n{report.details(measured)}\n", file=sys.stderr)
    facts["Runs"] += f"; {time.monotonic() - began:.0f} s in all"
    facts["Noise"] = machine.stolen_since(before)
    flags.chart.write_text(chart.draw(results), encoding="utf-8")
    if flags.regressions:
        tables = [report.comparisons(comparisons, results)]
    else:
        tables = report.figures(results, flags.against) or [report.details(results)]
    return "\n\n".join([*tables, "## Conditions", report.bullets(facts)])


if __name__ == "__main__":
    print_report(bench, parse_flags())
