"""The command behind `make bench`: its flags, and the lifetime of everything that it starts."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from ops.bench import debian, machine, program, report
from ops.bench.brokers import BROKERS, SUBJECT
from ops.bench.command import BUILD, positive, print_report
from ops.bench.rounds import Rounds
from ops.bench.workloads import WORKLOADS


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m ops.bench",
        description="Measure exchanged beside its peers, and print a report in Markdown.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--messages", type=positive, default=200_000, help="messages in a run")
    parser.add_argument("--runs", type=positive, default=5, help="runs after the warm-up")
    parser.add_argument("--timeout", type=positive, default=120, help="seconds that a run may take")
    # The system's temporary directory is often in memory.
    parser.add_argument("--scratch", type=Path, default=BUILD, help="where the brokers keep data")
    return parser.parse_args()


def bench(flags: argparse.Namespace) -> str:
    debian.require([*program.PACKAGES, *(name for broker in BROKERS for name in broker.packages)])
    flags.scratch.mkdir(parents=True, exist_ok=True)
    facts = {
        "Runs": f"{flags.runs} of {flags.messages:,} messages each, after a warm-up",
        "Machine": machine.hardware(),
        "Storage": machine.storage(flags.scratch),
        **{broker.name: broker.version() for broker in BROKERS},
        "Load": program.version(),
    }
    with ExitStack() as stack:
        print("building the load program", file=sys.stderr)
        load = program.LoadProgram(BUILD / "go")
        load.build()
        scratch = stack.enter_context(TemporaryDirectory(prefix="bench-", dir=flags.scratch))
        addresses = {}
        for broker in BROKERS:
            print(f"starting {broker.name}", file=sys.stderr)
            directory = Path(scratch, broker.driver).resolve()
            directory.mkdir()
            addresses[broker.name] = stack.enter_context(broker.serve(directory)).address
        rounds = Rounds(load, addresses, flags.runs, flags.messages, flags.timeout)
        samples = [sample for workload in WORKLOADS for sample in rounds.measure(workload)]
    return report.render(samples, SUBJECT.name, facts)


if __name__ == "__main__":
    print_report(bench, parse_flags())
