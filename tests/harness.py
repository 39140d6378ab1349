"""Runs the real daemon as a process of its own."""

import os
import re
import signal
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parent.parent
EXCHANGED = [sys.executable, "-m", "exchanged.cli"]


def clean_environment(**variables):
    """Without the user's settings, and without what `make test` passes on to a make below it."""
    dropped = ("EXCHANGED_", "MAKE", "MFLAGS", "ARGS")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    return kept | variables


def wait_until(predicate, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := predicate()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


class Daemon:
    # The tree whose code it runs.
    root = ROOT

    def __init__(self, directory, *flags):
        directory.mkdir(parents=True, exist_ok=True)
        self.data_dir = directory / "data"
        self.flags = flags
        self.address = self.amqp_address = self.metrics_address = "127.0.0.1:0"
        self.process = None
        self._log_file = directory / "daemon.log"

    @property
    def pid(self):
        return self.process.pid

    @property
    def log(self):
        """What it has printed since it was last started."""
        return self._log_file.read_text()

    def launch(self):
        """Starts it, on the address that it had before, and does not wait."""
        where = ["--data-dir", str(self.data_dir), "--listen", self.address]
        where += ["--amqp-listen", self.amqp_address]
        command = [*EXCHANGED, "serve", *where, "--metrics-listen", "127.0.0.1:0", *self.flags]
        with self._log_file.open("w") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=self.root, env=clean_environment()
            )

    def start(self):
        def serving():
            assert self.process.poll() is None, self.log
            return re.search(r'serving on ([^\s"]+)[\n"]', self.log)

        self.launch()
        self.address = wait_until(serving)[1]
        self.amqp_address = re.search(r'AMQP on ([^\s"]+)', self.log)[1]
        self.metrics_address = re.search(r"https?://(\S+)/metrics", self.log)[1]
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(timeout=30)

    def crash_and_restart(self):
        self.kill()
        self.start()

    def scrape(self):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.metrics_address}/metrics", timeout=30) as response:
            return response.read().decode()

    def metric(self, name, **labels):
        """The sum of the series that have these labels, or None if there is none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.scrape())
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None
