"""The command behind `make bench`: its flags, and the lifetime of everything that it starts."""

import argparse
import sys
from contextlib import ExitStack, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

from ops.bench import chart, debian, machine, postgres, program, report
from ops.bench.brokers.node import NODE
from ops.bench.command import BUILD, checkout, positive, print_report
from ops.bench.contenders import Lineup
from ops.bench.rounds import Rounds
from ops.bench.rows import ROWS

KEYS = [row.workload.key for row in ROWS]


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
        "--only", nargs="+", choices=KEYS, default=KEYS, metavar="KEY", help="the rows to measure"
    )
    parser.add_argument(
        "--against", type=checkout, help="another checkout to compare with, in place of the peers"
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--seconds", type=duration, default=2, help="how long a run should last")
    size.add_argument("--messages", type=positive, help="messages in a run, in place of a time")
    parser.add_argument("--runs", type=positive, help="runs in every row, in place of its 3 or 5")
    parser.add_argument("--timeout", type=positive, default=120, help="seconds that a run may take")
    # The system's temporary directory is often in memory.
    parser.add_argument("--scratch", type=Path, default=BUILD, help="where the brokers keep data")
    parser.add_argument(
        "--chart", type=Path, default=BUILD / "performance.svg", help="where to write the chart"
    )
    parser.add_argument(
        "--gopath", type=Path, default=BUILD / "go", help="where to build the load program"
    )
    return parser.parse_args()


def bench(flags: argparse.Namespace) -> str:
    rows = [row for row in ROWS if row.workload.key in flags.only]
    if flags.against:
        rows = [row.against(flags.against) for row in rows]
    brokers = {side.broker.name: side.broker for row in rows for side in row.sides if side.broker}
    debian.require(
        [*program.PACKAGES, *(p for broker in brokers.values() for p in broker.packages)]
    )
    for directory in (flags.scratch, flags.chart.parent):
        directory.mkdir(parents=True, exist_ok=True)
    size = f"{flags.messages:,} messages" if flags.messages else f"about {flags.seconds:g} s"
    facts = {
        "Runs": f"{size} each, after a warm-up",
        "Machine": machine.hardware(),
        "Storage": machine.storage(flags.scratch),
        **{name: broker.version() for name, broker in brokers.items()},
        "Load": program.version(),
    }
    if NODE.name in brokers:
        facts["PostgreSQL's storage"] = postgres.storage(flags.scratch)
    print("building the load program", file=sys.stderr)
    load = program.LoadProgram(flags.gopath.resolve())
    load.build()
    rounds = Rounds(flags.seconds, flags.messages, flags.runs)
    results, before = [], machine.ticks()
    with TemporaryDirectory(prefix="bench-", dir=flags.scratch) as scratch, ExitStack() as servers:
        lineup = Lineup(load, Path(scratch).resolve(), flags.timeout, servers)
        for row in rows:
            with lineup.apart() if row.apart else nullcontext(lineup) as its:
                results.append(rounds.measure(row, its.contenders(row)))
            # So that a failure in a later row does not take these figures with it.
            print(f"\n{report.figures(results[-1:])}\n", file=sys.stderr)
    facts["Noise"] = machine.stolen_since(before)
    flags.chart.write_text(chart.draw(results), encoding="utf-8")
    return report.render(results, facts)


if __name__ == "__main__":
    print_report(bench, parse_flags())
