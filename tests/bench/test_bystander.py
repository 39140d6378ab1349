import asyncio
import os
import signal
import subprocess
import sys

from ops.bench.bystander.__main__ import Row, summary
from ops.bench.bystander.loads import LOADS
from ops.bench.bystander.probe import Waits
from ops.bench.bystander.session import Result, Session, Settings
from tests.bench.markdown import figure, rows
from tests.harness import ROOT, clean_environment


def test_every_load_runs_and_has_its_effect_at_a_tiny_size(tmp_path):
    command = [sys.executable, "-m", "ops.bench.bystander", "--sizes", "usual", "--scale", "0.002"]
    done = subprocess.run(
        [*command, "--scratch", tmp_path],
        cwd=ROOT,
        env=clean_environment(),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    loads, table = map(rows, done.stdout.split("\n\n")[:2])
    assert [row["load"] for row in loads] == [load.title for load in LOADS]
    assert {row["key"] for row in table} == {load.key for load in LOADS}
    assert all(row["verdict"] in ("met", "MISSED") for row in loads + table), done.stdout
    restarted = [row for row in table if row["restart, s"] and figure(row["restart, s"])]
    assert [row["load"].split()[-1] for row in restarted] == ["sorted", "alternating"]
    assert not list(tmp_path.iterdir())


def test_the_summary_has_the_longest_wait_at_each_size_and_the_worst_verdict():
    first, second = LOADS[:2]
    table = summary(
        [
            Row(first, 10, "sorted", Result(Waits(0.01, 0.02))),
            Row(first, 10, "alternating", Result(Waits(0.03, 0.01))),
            Row(first, 100, "", Result(Waits(0.1, 0.251))),
            Row(second, 5, "", Result(failure="refused")),
        ]
    )
    assert [list(row.values())[1:] for row in rows(table)] == [
        [f"10 / 100 {first.unit}", "30 / 251", "MISSED"],
        [f"5 {second.unit}", "-", "FAILED"],
    ]


def test_the_bystander_reports_a_broker_that_stands_still(tmp_path):
    async def stop_for_a_second():
        session = Session(tmp_path, Settings(ROOT, timeout=60, memory_bytes=1 << 30, scale=1))
        try:
            await session.start()
            async with session.measured() as result:
                os.kill(session.server.group, signal.SIGSTOP)
                await asyncio.sleep(1)
                os.kill(session.server.group, signal.SIGCONT)
            return result.waits
        finally:
            await session.kill()

    assert min(asyncio.run(stop_for_a_second())) > 0.25
