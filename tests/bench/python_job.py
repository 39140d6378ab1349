"""Runs the load program for Python clients."""

import json
import subprocess
import sys
from dataclasses import asdict

from ops.bench.workloads import ONE_QUEUE
from tests.harness import ROOT

# More than a window, and not a whole number of batches.
MESSAGES = 2345


def job(driver, address="", **options):
    target = {"driver": driver, "address": address, "options": options}
    return json.dumps({**target, "workload": asdict(ONE_QUEUE), "messages": MESSAGES})


def run(text):
    command = [sys.executable, "-m", "ops.bench.python_load"]
    return subprocess.run(command, cwd=ROOT, input=text, capture_output=True, text=True, timeout=60)


def assert_all_accounted_for(done):
    assert (done.returncode, done.stderr) == (0, "")
    result = json.loads(done.stdout)
    assert list(result) == ["seconds", "cpu_seconds", "confirmed", "delivered"]
    assert result["confirmed"] == result["delivered"] == MESSAGES
