"""One whole drill of a cluster, and its report."""

from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from itertools import islice
from pathlib import Path
from random import Random

from exchanged.drill.cluster.calls import PATIENCE
from exchanged.drill.cluster.load import Load
from exchanged.drill.cluster.node import Node
from exchanged.drill.cluster.rounds import Rounds, plan
from exchanged.drill.cluster.server import ScratchDatabase
from exchanged.drill.frame import count_losses, reporting, scratch_directory, sum_up
from exchanged.drill.processes import Scratch
from exchanged.drill.report import ClusterReport, DrillError

_NODES = 3
_VHOSTS = "/", "second", "third"
_ERROR_EXAMPLES = 5


async def run(
    directory: Path, database: ScratchDatabase, outages: int, seed: int, after: Callable[[], object]
) -> ClusterReport:
    """Raises DrillError only if it cannot begin; later trouble is in the report."""
    report = ClusterReport(seed)
    with scratch_directory(directory, report) as path:
        try:
            with reporting(report):
                await database.create()
            if refusal := report.error:
                report.error = None
                raise DrillError(refusal)
            if not report.interrupted:
                with reporting(report):
                    await _drill(path, database, outages, report, after)
        finally:
            with reporting(report):
                await database.drop()
    return report


async def _drill(
    path: Path,
    database: ScratchDatabase,
    outages: int,
    report: ClusterReport,
    after: Callable[[], object],
) -> None:
    random, backup = Random(report.seed), path / "backup"
    nodes = [Node(path / f"node-{number}", database) for number in range(1, _NODES + 1)]
    async with AsyncExitStack() as stack:
        for node in nodes:
            stack.push_async_callback(node.close)
        for node in nodes:
            await node.start()
        load = Load([node.address for node in nodes], _VHOSTS, Random(random.getrandbits(64)))
        stack.callback(_sum_up, report, load, nodes)
        stack.push_async_callback(load.close)
        await load.start(idle_bindings_in=_VHOSTS[0])

        rounds = Rounds(nodes, load)
        for outage, choices in islice(plan(random), outages):
            report.outages[outage].append(await rounds.strike(outage, choices))
            after()

        await load.finish_publishing()
        # Before the draining, so that it has queued and delayed messages.
        async with load.client() as client:
            await client.backup(backup)
        await load.drain()
        count_losses(report, load.ledgers)
    await _restore(backup)
    report.verified = True


async def _restore(backup: Path) -> None:
    scratch = Scratch(backup.parent)
    for command in (("restore", str(backup)), ("verify",)):
        async with scratch.run(*command) as child:
            await child.finish(PATIENCE)


def _sum_up(report: ClusterReport, load: Load, nodes: Sequence[Node]) -> None:
    sum_up(report, load.ledgers)
    report.duplicates = load.duplicates
    report.direct_streams, report.forwarded_streams = load.calls.direct, load.calls.forwarded
    # A node makes a damaged copy anew, and no client is any the wiser.
    errors = [line for node in nodes for line in node.scratch.errors]
    report.faults["node_error"] = len(errors)
    report.examples += [f"node_error: {line}" for line in errors[:_ERROR_EXAMPLES]]
