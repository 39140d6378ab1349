"""The command behind `make bench-scale`: its flags, and the order of the cases."""

import argparse
import asyncio
import math
from pathlib import Path
from tempfile import TemporaryDirectory

from ops.bench import BenchError, debian, machine, program, report
from ops.bench.brokers import SUBJECT
from ops.bench.brokers.rabbitmq import RABBITMQ
from ops.bench.command import BUILD, positive, print_report
from ops.bench.scale import cases, peer, retention
from ops.bench.scale.figures import Figures, Usage, backlog_table, retention_table
from ops.bench.scale.subject import BacklogCase


def factor(text: str) -> float:
    if not 1e-6 <= (number := float(text)) < math.inf:
        raise argparse.ArgumentTypeError("must be 0.000001 or more")
    return number


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m ops.bench.scale",
        description="Measure exchanged under a large backlog, and print a report in Markdown.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--cases", nargs="+", choices=cases.CASES, default=cases.CASES, help="what to run")
    add("--scale", type=factor, default=1.0, help="multiplies every count")
    add("--kills", type=positive, default=3, help="restarts in a case")
    add("--timeout", type=positive, default=1800, help="seconds that a case may take")
    add("--scratch", type=Path, default=BUILD, help="where the brokers keep data")
    return parser.parse_args()


async def measure(flags: argparse.Namespace, load: program.LoadProgram) -> list[str]:
    ours: dict[str, Figures] = {}
    peers: dict[str, Figures] = {}
    usages: list[Usage] = []
    for case in dict.fromkeys(flags.cases):
        with TemporaryDirectory(prefix="bench-", dir=flags.scratch) as scratch:
            directory = Path(scratch, case).resolve()
            directory.mkdir()
            if case == "peer":
                queued = cases.scaled(cases.PEER_QUEUED, flags.scale)
                peers[peer.NAME] = peer.measure(load, directory, queued, flags.kills, flags.timeout)
                continue
            try:
                async with asyncio.timeout(flags.timeout):
                    if case == "retention":
                        batches = cases.scaled(cases.RETENTION_BATCHES, flags.scale)
                        usages = await retention.measure(directory, batches)
                    else:
                        sizes = cases.BACKLOGS[case].times(flags.scale)
                        ours[case] = await BacklogCase(directory, sizes).measure(flags.kills)
            except TimeoutError:
                raise BenchError(f"{case} did not finish within {flags.timeout} s") from None
    tables = [backlog_table(ours, peers)] if ours or peers else []
    return [*tables, retention_table(cases.RETAIN_BYTES, usages)] if usages else tables


def bench(flags: argparse.Namespace) -> str:
    flags.scratch.mkdir(parents=True, exist_ok=True)
    facts = {
        "Run": f"at scale {flags.scale:g}; kills in each case: {flags.kills}",
        "Machine": machine.hardware(),
        "Storage": machine.storage(flags.scratch),
        SUBJECT.name: SUBJECT.version(),
    }
    load = program.LoadProgram(BUILD / "go")
    if "peer" in flags.cases:
        debian.require(program.PACKAGES)
        facts[RABBITMQ.name] = (
            f"{RABBITMQ.version()}. Delays are left out: this build has no delayed-message plugin"
        )
        load.build()
    return "\n\n".join([*asyncio.run(measure(flags, load)), report.bullets(facts)])


if __name__ == "__main__":
    print_report(bench, parse_flags())
