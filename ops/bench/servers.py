"""A server process on loopback: its ports, the wait until it is ready, and its certain end."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ops.bench import BenchError

LOOPBACK = "127.0.0.1"
START_SECONDS = 120
STOP_SECONDS = 30


@dataclass(frozen=True)
class Server:
    address: str
    group: int
    """The id of the process group that holds it, and nothing else."""
    metrics_address: str | None = None
    amqp_address: str | None = None
    """If AMQP is served at another address."""

    def kill(self) -> None:
        os.killpg(self.group, signal.SIGKILL)


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        # All are held at once so that they differ.
        held = [stack.enter_context(socket.socket()) for _ in range(count)]
        for each in held:
            each.bind((LOOPBACK, 0))
        return [each.getsockname()[1] for each in held]


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((LOOPBACK, port)) == 0


@contextmanager
def running(
    command: Sequence[str], env: Mapping[str, str], log: Path, ready: Callable[[], bool]
) -> Iterator[int]:
    """Runs a server in its log's directory, and gives the id of its process group.

    A failure in the block shows the end of the log.
    """
    with log.open("wb") as output:
        # In a session of its own, Ctrl-C passes it by and servers stop in the right order.
        process = subprocess.Popen(
            command,
            cwd=log.parent,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        await_ready(log.stem, process, ready)
        yield process.pid
    except BenchError as error:
        if lines := log.read_text(errors="replace").splitlines()[-15:]:
            error.add_note("\n  ".join([f"The last output of {log.stem}:", *lines]))
        raise
    finally:
        _stop(process)


def await_ready(name: str, process: subprocess.Popen[bytes], ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + START_SECONDS
    while not ready():
        if process.poll() is not None:
            raise BenchError(f"{name} exited with status {process.returncode} while starting")
        if time.monotonic() > deadline:
            raise BenchError(f"{name} was not ready after {START_SECONDS} s")
        # This is the resolution of the restart times.
        time.sleep(0.02)


def _stop(process: subprocess.Popen[bytes]) -> None:
    try:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(STOP_SECONDS)
    finally:
        # Reached on a second Ctrl-C too. The group has whatever a start script left behind.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
