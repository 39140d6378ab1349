import asyncio
import os
import signal
import subprocess
import sys

from ops.bench.bystander.loads import LOADS
from ops.bench.bystander.session import Session, Settings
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
    table = rows(done.stdout.split("\n\n")[0])
    assert {row["key"] for row in table} == {load.key for load in LOADS}
    assert all(row["verdict"] in ("ok", "MISS") for row in table), done.stdout
    restarted = [row for row in table if row["restart, s"] and figure(row["restart, s"])]
    assert [row["load"].split()[-1] for row in restarted] == ["sorted", "alternating"]
    assert not list(tmp_path.iterdir())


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
