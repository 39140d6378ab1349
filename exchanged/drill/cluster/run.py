"""One whole drill of a cluster, and its report."""

import shutil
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
from exchanged.drill.harness import count_losses, reporting, scratch_directory, sum_up
from exchanged.drill.processes import Scratch
from exchanged.drill.report import ClusterReport, DrillError, Outage

_NODES = 3
_VHOSTS = "/", "second", "third"
_ERROR_EXAMPLES = 5
# After these outages the old owner resumes. If it then wrote to the database, it could damage only
# the history. No client reads that and it is soon compacted, so only an immediate backup would show
# the damage.
_OLD_OWNER_RESUMES = Outage.LONG_FREEZE, Outage.SILENCE


async def run(
    directory: Path, database: ScratchDatabase, outages: int, seed: int, after: Callable[[], object]
) -> ClusterReport:
    """Raises DrillError only if the drill cannot start. Later failures go into the report."""
    report, has_begun = ClusterReport(seed), False
    with scratch_directory(directory, report) as path:
        try:
            with reporting(report):
                await database.create()
                has_begun = True
                await _drill(path, database, outages, report, after)
        finally:
            with reporting(report):
                await database.drop()
        if not has_begun and (error := report.error):
            # Clear the error, so that the empty scratch directory is removed.
            report.error = None
            raise DrillError(error)
    return report


async def _drill(
    path: Path,
    database: ScratchDatabase,
    outages: int,
    report: ClusterReport,
    after: Callable[[], object],
) -> None:
    random = Random(report.seed)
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
            report.outages[outage].append(await rounds.cause_outage(outage, choices))
            if outage in _OLD_OWNER_RESUMES:
                await _back_up_and_restore(load, path)
            after()

        await load.finish_publishing()
        # Back up before draining, so that the backup has queued and delayed messages.
        restored = await _back_up_and_restore(load, path)
        await load.drain()
        count_losses(report, load.ledgers)
    async with restored.run("verify") as child:
        await child.finish(PATIENCE)
    report.verified = True


async def _back_up_and_restore(load: Load, path: Path) -> Scratch:
    """Takes a backup and restores it, which also verifies the history."""
    scratch, backup = Scratch(path), path / "backup"
    async with load.client() as client:
        await client.backup(backup)
    shutil.rmtree(scratch.data_dir, ignore_errors=True)
    async with scratch.run("restore", str(backup)) as child:
        await child.finish(PATIENCE)
    return scratch


def _sum_up(report: ClusterReport, load: Load, nodes: Sequence[Node]) -> None:
    sum_up(report, load.ledgers)
    report.duplicates = load.duplicates
    report.direct_streams, report.forwarded_streams = load.calls.direct, load.calls.forwarded
    # A node rebuilds a damaged copy without any client noticing, so count logged errors too.
    errors = [line for node in nodes for line in node.scratch.errors]
    report.faults["node_error"] = len(errors)
    report.examples += [f"node_error: {line}" for line in errors[:_ERROR_EXAMPLES]]
