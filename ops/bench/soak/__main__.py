"""The command behind `make soak`: its flags, and the lifetime of the daemon and the load."""

import argparse
import math
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from exchanged.daemon.settings import parse_size
from ops.bench import debian, machine, program, report
from ops.bench.brokers.exchanged import EXCHANGED, serve
from ops.bench.command import BUILD, print_report
from ops.bench.soak import figures
from ops.bench.soak.readings import Reading, Watch
from ops.bench.workloads import ONE_QUEUE


def minutes(text: str) -> float:
    if not 0.1 <= (number := float(text)) < math.inf:
        raise argparse.ArgumentTypeError("must be 0.1 or more")
    return number


def size(text: str) -> str:
    parse_size(text)
    return text


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m ops.bench.soak",
        description="Keep exchanged under steady load, and print a report in Markdown.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--minutes", type=minutes, default=30, help="how long the load lasts; may be a fraction")
    add("--retain-bytes", type=size, default="256MiB", help="the daemon's flag of that name")
    add("--scratch", type=Path, default=BUILD, help="where the daemon keeps data")
    return parser.parse_args()


def run(
    load: program.LoadProgram, directory: Path, seconds: int, retain_bytes: str
) -> list[Reading]:
    """A reading for every second, from 0."""
    with serve(directory, f"--retain-bytes={retain_bytes}") as server:
        watch = Watch(server, directory, figures.span_seconds(seconds))
        readings = [watch.read(0, 0)]
        progress = load.steady(EXCHANGED.driver, server.address, {}, ONE_QUEUE, seconds=seconds)
        for second, delivered in progress:
            readings.append(watch.read(second, delivered))
            if second % 60 == 0:
                rate = figures.Span(readings, second - 60, second).rate
                print(f"minute {second // 60}: {rate:,.0f} msg/s", file=sys.stderr)
    return readings


def soak(flags: argparse.Namespace) -> str:
    debian.require(program.PACKAGES)
    flags.scratch.mkdir(parents=True, exist_ok=True)
    seconds = round(flags.minutes * 60)
    before = machine.ticks()
    facts = {
        "Machine": machine.hardware(),
        "Storage": machine.storage(flags.scratch),
        EXCHANGED.name: EXCHANGED.version(),
    }
    print("building the load program", file=sys.stderr)
    load = program.LoadProgram(BUILD / "go")
    load.build()
    with TemporaryDirectory(prefix="soak-", dir=flags.scratch) as scratch:
        readings = run(load, Path(scratch).resolve(), seconds, flags.retain_bytes)
    extent = (
        f"{readings[-1].delivered:,} messages in {figures.clock(seconds)}, "
        f"with `--retain-bytes {flags.retain_bytes}`"
    )
    blocks = [figures.timeline(readings), figures.verdicts(readings)]
    facts["Noise"] = machine.stolen_since(before)
    return "\n\n".join([*blocks, report.bullets({"Run": extent, **facts})])


if __name__ == "__main__":
    print_report(soak, parse_flags())
