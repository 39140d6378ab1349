"""The command behind `make bench-bystander`: its flags, the order of the loads, and the report."""

import argparse
import asyncio
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import grpc

from ops.bench import BenchError, machine, program, report
from ops.bench.bystander.loads import LOADS, Load
from ops.bench.bystander.session import Result, Session, Settings
from ops.bench.command import BUILD, positive, print_report

BOUND_SECONDS = 0.25
# Setting up may take this many times as long as a load may.
_SET_UP_FACTOR = 5
_SIZES = ["usual", "large"]


class Row(NamedTuple):
    load: Load
    size: int
    variant: str
    result: Result


def fraction(text: str) -> float:
    if not 0 < (number := float(text)) <= 1:
        raise argparse.ArgumentTypeError("must be more than 0, and at most 1")
    return number


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m ops.bench.bystander",
        description="Measure how long one client waits during another's heaviest requests.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add, keys = parser.add_argument, [load.key for load in LOADS]
    add("--only", nargs="+", choices=keys, default=keys, metavar="KEY", help="the loads to run")
    add("--sizes", nargs="+", choices=_SIZES, default=_SIZES, help="the sizes to run them at")
    add("--scale", type=fraction, default=1.0, help="multiplies every size and count")
    add("--checkout", type=Path, default=program.ROOT, help="the source tree of the broker to run")
    add("--timeout", type=positive, default=60, help="seconds after which a load is given up")
    add("--memory", type=positive, default=2048, help="MiB of heap growth that ends a load")
    add("--scratch", type=Path, default=BUILD, help="where the broker keeps data")
    flags = parser.parse_args()
    if not (flags.checkout / "exchanged" / "__init__.py").is_file():
        parser.error(f"{flags.checkout} is not a checkout of exchanged")
    return flags


def plan(flags: argparse.Namespace) -> list[list[tuple[Load, int]]]:
    """Returns the runs of each broker, in order."""
    groups: dict[object, list[tuple[Load, int]]] = {}
    for load in LOADS:
        sizes = {load.sizes[_SIZES.index(each)] for each in flags.sizes if load.key in flags.only}
        for size in sorted({max(2, round(each * flags.scale)) for each in sizes}):
            groups.setdefault(load.group or (load.key, size), []).append((load, size))
    return [sorted(runs, key=lambda run: run[1]) for runs in groups.values()]


async def run_group(runs: list[tuple[Load, int]], scratch: Path, settings: Settings) -> list[Row]:
    """Runs loads on one broker. After a load fails, the rest get a new broker."""
    rows: list[Row] = []
    with TemporaryDirectory(prefix="bench-", dir=scratch) as directory:
        session = Session(Path(directory).resolve(), settings)
        try:
            await session.start()
            while runs:
                (load, size), *runs = runs
                began = time.monotonic()
                results = await run_load(session, load, size, settings.timeout)
                for variant, result in results.items():
                    rows.append(Row(load, size, variant, result))
                    progress = ", ".join(filter(None, cells(rows[-1])[2:]))
                    spent = time.monotonic() - began
                    print(f"{load.key}: {progress} ({spent:.0f} s in all)", file=sys.stderr)
                if rows[-1].result.failure:
                    break
        finally:
            await session.kill()
    return rows + (await run_group(runs, scratch, settings) if runs else [])


async def run_load(session: Session, load: Load, size: int, timeout: float) -> dict[str, Result]:
    session.result = Result()
    try:
        async with asyncio.timeout(_SET_UP_FACTOR * timeout):
            return await load.run(session, size) or {"": session.result}
    except TimeoutError:
        session.result.failure = f"setting up took more than {_SET_UP_FACTOR * timeout:g} s"
    except grpc.aio.AioRpcError as error:
        session.result.failure = f"{error.code().name}: {error.details()}"
    except (BenchError, OSError) as error:
        session.result.failure = str(error)
    return {"": session.result}


def verdict(*results: Result) -> str:
    if any(result.failure or not result.waits for result in results):
        return "FAILED"
    longest = max(max(result.waits) for result in results if result.waits)
    return "met" if longest <= BOUND_SECONDS else "MISSED"


def summary(rows: list[Row]) -> str:
    """A line for each load, with its longest wait at each size over both doors and all variants."""
    lines = []
    for load in dict.fromkeys(row.load for row in rows):
        own = [row for row in rows if row.load == load]
        sizes = sorted({row.size for row in own})
        waits = [
            [wait for row in own if row.size == size for wait in row.result.waits or ()]
            for size in sizes
        ]
        lines.append(
            [
                load.title,
                f"{' / '.join(f'{size:,}' for size in sizes)} {load.unit}",
                " / ".join(f"{max(each) * 1000:,.0f}" if each else "-" for each in waits),
                verdict(*(row.result for row in own)),
            ]
        )
    return report.table(["load", "sizes", "longest wait, ms", "verdict"], lines)


def cells(row: Row) -> list[str]:
    load, size, variant, result = row
    return [
        load.key,
        f"{load.title}, {variant}" if variant else load.title,
        f"{size:,} {load.unit}",
        *([f"{wait * 1000:,.0f}" for wait in result.waits] if result.waits else ["", ""]),
        verdict(result),
        "" if result.seconds is None else f"{result.seconds:.2f}",
        f"{result.heap_bytes / 1e6:,.0f}",
        "" if result.restart_seconds is None else f"{result.restart_seconds:.2f}",
    ]


def bench(flags: argparse.Namespace) -> str:
    flags.scratch.mkdir(parents=True, exist_ok=True)
    # The load of connections needs a file for each.
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    settings = Settings(flags.checkout.resolve(), flags.timeout, flags.memory << 20, flags.scale)
    before = machine.ticks()

    async def run_all() -> list[Row]:
        return [r for runs in plan(flags) for r in await run_group(runs, flags.scratch, settings)]

    rows = sorted(asyncio.run(run_all()), key=lambda row: (LOADS.index(row.load), row.size))
    header = ["key", "load", "size", "AMQP wait, ms", "gRPC wait, ms", "verdict"]
    header += ["load, s", "heap growth, MB", "restart, s"]
    facts = {
        "Wait": "the longest that a bystander took to publish, be confirmed and get its message",
        "Verdict": f"met if neither wait is over {BOUND_SECONDS * 1000:.0f} ms",
        "Run": f"at scale {flags.scale:g}",
        "Machine": machine.hardware(),
        "Storage": machine.storage(flags.scratch),
        "Noise": machine.stolen_since(before),
    }
    for load, size, _, result in rows:
        if result.failure:
            facts[f"{load.key} failed at {size:,} {load.unit}"] = result.failure
    details = report.table(header, list(map(cells, rows)), names=3)
    return "\n\n".join([summary(rows), details, report.bullets(facts)])


if __name__ == "__main__":
    print_report(bench, parse_flags())
