"""The command behind `make bench-cluster`: its flags, and the order of its parts."""

import argparse
import asyncio
import sys
import time
from itertools import repeat
from pathlib import Path
from tempfile import TemporaryDirectory

from ops.bench import BenchError, debian, machine, postgres, program, report
from ops.bench.brokers import SUBJECT
from ops.bench.brokers.node import NODE
from ops.bench.cluster import figures, takeover
from ops.bench.cluster.nodes import Cluster, cluster_on
from ops.bench.cluster.rates import Growth
from ops.bench.cluster.traffic import BATCH, PACE_SECONDS
from ops.bench.command import BUILD, positive, print_report
from ops.bench.postgres import Postgres
from ops.bench.scale.wire import connect, encode, expect, frames

PARTS = ["rates", "rebuild", *takeover.FAULTS]
_BACKLOG = "backlog"


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m ops.bench.cluster",
        description="Measure a cluster on a private PostgreSQL, and print a report in Markdown.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="what to measure")
    add("--messages", type=positive, default=120_000, help="messages in a run for a rate")
    add("--runs", type=positive, default=3, help="runs of each setup, and trials of each fault")
    add("--backlog", type=positive, default=1_000_000, help="messages to rebuild and take over")
    add("--timeout", type=positive, default=120, help="seconds that a run or a trial may take")
    add("--scratch", type=Path, default=BUILD, help="where the nodes keep their copies")
    add("--gopath", type=Path, default=BUILD / "go", help="where to build the load program")
    return parser.parse_args()


async def under_backlog(
    flags: argparse.Namespace, cluster: Cluster, database: Postgres
) -> list[str]:
    print(f"queueing {flags.backlog:,} messages", file=sys.stderr)
    async with connect(cluster.add()) as owner:
        await owner.declare_queue(_BACKLOG)
        await owner.publish(frames(repeat(encode(_BACKLOG), flags.backlog)))
    stored = int(database.sql(f"SELECT pg_database_size('{_BACKLOG}')"))
    database.sql("CHECKPOINT")
    began = time.monotonic()
    cluster.add()
    cluster.at_rest()
    rebuild = figures.Rebuild(flags.backlog, stored, time.monotonic() - began)
    tables = [figures.rebuild_table(rebuild)] if "rebuild" in flags.only else []
    if faults := [key for key in takeover.FAULTS if key in flags.only]:
        tables.append(figures.takeovers_table(await takeover.measure(cluster, faults, flags.runs)))
    await read_back(cluster, flags.backlog)
    return tables


async def read_back(cluster: Cluster, backlog: int) -> None:
    """From the node that began empty, so that the rebuild is shown to be whole."""
    print("reading the backlog", file=sys.stderr)
    first, rebuilt = cluster.in_order()
    cluster.at_rest()
    cluster.drain(first)
    cluster.wait("the hand-over", lambda status: status.vhosts[0].owner == rebuilt.address)
    try:
        async with asyncio.timeout(cluster.timeout), connect(rebuilt) as owner:
            expect("the backlog", (await owner.depths())[_BACKLOG], backlog)
            await owner.pass_through(_BACKLOG, (), backlog)
    except TimeoutError:
        raise BenchError(f"the backlog was not read within {cluster.timeout} s") from None


def bench(flags: argparse.Namespace) -> str:
    debian.require([*program.PACKAGES, *NODE.packages])
    flags.scratch.mkdir(parents=True, exist_ok=True)
    facts = {
        "Runs": f"{flags.runs} of {flags.messages:,} messages each, after a warm-up",
        "Takeovers": f"with a backlog of {flags.backlog:,} messages; each client publishes "
        f"{BATCH} messages every {PACE_SECONDS * 1000:g} ms",
        "Machine": f"{machine.hardware()}, shared by the nodes, PostgreSQL and the load",
        "Storage": machine.storage(flags.scratch),
        "PostgreSQL's storage": postgres.storage(flags.scratch),
        **{broker.name: broker.version() for broker in (SUBJECT, NODE)},
    }
    tables, before = [], machine.ticks()
    with (
        TemporaryDirectory(prefix="bench-", dir=flags.scratch.resolve()) as scratch,
        postgres.serve() as database,
    ):
        if "rates" in flags.only:
            load = program.LoadProgram(flags.gopath.resolve())
            load.build()
            with cluster_on(database, Path(scratch, "rates"), flags.timeout) as cluster:
                rates = list(Growth(cluster, database, load, flags.messages, flags.runs).measure())
            tables += [figures.rates_table(rates), figures.costs_table(rates)]
            # So that a failure in a later part does not take these figures with it.
            print("", *tables, "", sep="\n\n", file=sys.stderr)
        if set(flags.only) != {"rates"}:
            with cluster_on(database, Path(scratch, _BACKLOG), flags.timeout) as cluster:
                tables += asyncio.run(under_backlog(flags, cluster, database))
    facts["Noise"] = machine.stolen_since(before)
    return "\n\n".join([*tables, report.bullets(facts)])


if __name__ == "__main__":
    print_report(bench, parse_flags())
