"""Two ways to run the real daemon: under strace, and forked to save the time of its imports."""

import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from exchanged import cli
from tests.harness import EXCHANGED, ROOT, Daemon, clean_environment, wait_until
from tests.power import trace

# So little history is retained that snapshots and compactions happen all the time.
_FLAGS = ("--retain-bytes", "256KiB", "--dedup-window", "24h", "--min-free", "0")
_FORKS = multiprocessing.get_context("forkserver")
# The command imports these only when it needs them.
_LATE_IMPORTS = ("exchanged.daemon.process", "exchanged.maintenance.verify", "typer._adapters")
_FORKS.set_forkserver_preload([__name__, *_LATE_IMPORTS])


def _serve(data_dir):
    ports = (f"--{each}=127.0.0.1:0" for each in ("listen", "amqp-listen", "metrics-listen"))
    return ["serve", "--data-dir", str(data_dir), *ports, *_FLAGS]


class TracedDaemon(Daemon):
    """Its `process` is strace, which ends when the daemon does."""

    def __init__(self, directory, data_dir, output):
        super().__init__(directory)
        self.data_dir = data_dir
        self._output = output

    @property
    def pid(self):
        strace = self.process.pid
        return int(Path(f"/proc/{strace}/task/{strace}/children").read_text())

    def launch(self):
        command = [*trace.strace(self._output), *EXCHANGED, *_serve(self.data_dir)]
        with self._log_file.open("w") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=ROOT, env=clean_environment()
            )

    def freeze(self):
        """Stops every thread between two calls. A kill within a call would hide its result."""
        start, tasks = self._output.stat().st_size, Path(f"/proc/{self.pid}/task")
        os.kill(self.pid, signal.SIGSTOP)
        wait_until(
            lambda: (
                trace.stopped_threads(self._output, start)
                >= {int(each.name) for each in tasks.iterdir()}
            )
        )

    def kill(self):
        if self.process and self.process.poll() is None:
            with suppress(ValueError, ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
            self.process.wait()

    def stop(self):
        os.kill(self.pid, signal.SIGTERM)
        return self.process.wait(timeout=60)


class ForkedDaemon(Daemon):
    def launch(self):
        self.process = Forked(_serve(self.data_dir), self._log_file)


class Forked:
    """The `exchanged` command, with as much of `Popen` as a `Daemon` needs."""

    def __init__(self, arguments, log):
        log.write_text("")
        self._process = _FORKS.Process(target=_run, args=(arguments, log), daemon=True)
        self._process.start()

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self.poll()

    def send_signal(self, number):
        os.kill(self._process.pid, number)

    def kill(self):
        self._process.kill()


def _run(arguments, log):
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    for name in os.environ.keys() - clean_environment().keys():
        del os.environ[name]
    sys.argv = ["exchanged", *arguments]
    cli.main()
