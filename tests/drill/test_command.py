import asyncio
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from exchanged.drill.run import run
from tests.harness import EXCHANGED, clean_environment, wait_until

# It aims at load twice, then at a recovery, an offline compact, a compaction and a snapshot.
SEED = 35


def test_a_drill_passes_and_touches_nothing_else(tmp_path):
    env = clean_environment(
        EXCHANGED_DATA_DIR=str(tmp_path / "real"),
        EXCHANGED_VHOST="real",
        EXCHANGED_CLUSTER="not for the drill",
        EXCHANGED_MAX_MESSAGE_SIZE="1",
    )
    command = [*EXCHANGED, "drill", "--kills", "6", "--seed", str(SEED), "--json"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads(done.stdout)
    assert sum(report["kills"].values()) == 6
    assert (report["passed"], report["verified"], report["lost"]) == (True, True, 0)
    assert report["confirmed"] > 0 and report["delivered"] > 0
    assert list(tmp_path.iterdir()) == []


def test_a_disk_that_forgets_fails_the_drill_and_is_kept(tmp_path):
    saved = tmp_path / "saved"

    def forget_the_second_life():
        (data,) = tmp_path.glob("exchanged-drill-*/data")
        if saved.exists():
            shutil.rmtree(data)
            saved.rename(data)
        else:
            shutil.copytree(data, saved)

    report = asyncio.run(run(tmp_path, 2, SEED, forget_the_second_life))

    assert not report.passed
    assert report.lost or any(report.faults.values())
    assert "serving on" in Path(report.kept, "drill.log").read_text()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda each: each.name)
def test_a_signal_ends_the_daemon_too(tmp_path, number):
    command = [*EXCHANGED, "drill", "--dir", str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as drill:
        try:
            daemon = int(
                wait_until(lambda: "".join(f.read_text() for f in tmp_path.glob("*/data/lock")))
            )
        finally:
            drill.send_signal(number)
        printed, _ = drill.communicate()

    assert (drill.returncode, printed.split()[-1]) == (130, "interrupted")
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(ProcessLookupError):
        os.kill(daemon, 0)


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--outages 1", "needs --cluster"),
        ("--cluster nonsense --kills 1", "give --outages"),
        ("--cluster nonsense", "postgresql://"),
    ],
)
def test_flags_that_do_not_fit_are_refused(tmp_path, flags, advice):
    command = [*EXCHANGED, "drill", *flags.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert (done.returncode, done.stdout) == (2, "")
    assert advice in done.stderr
