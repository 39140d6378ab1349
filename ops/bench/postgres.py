"""Runs a private server of Debian's PostgreSQL, which shares nothing with the system's own."""

import os
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ops.bench import BenchError, debian, machine
from ops.bench.servers import LOOPBACK, await_ready, free_ports

PACKAGES = ("postgresql",)
USER = "exchanged"
_PLACE = Path("/var/tmp")
# PostgreSQL refuses to run as root. With `user=`, subprocess would fork in full, which runs gRPC's
# fork handlers in the caller.
_AS = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"] * (os.geteuid() == 0)


class Postgres:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        (self.port,) = free_ports(1)
        self.address = f"{LOOPBACK}:{self.port}"
        self._process: subprocess.Popen[bytes] | None = None

    def url(self, database: str = "postgres") -> str:
        return f"postgresql://{USER}@{self.address}/{database}"

    def sql(self, statement: str, database: str = "postgres") -> str:
        return self.run("psql", "-XAtq", "-vON_ERROR_STOP=1", "-c", statement, self.url(database))

    def run(self, program: str, *arguments: str) -> str:
        command = [*_AS, str(_path_of(program)), *arguments]
        done = subprocess.run(command, capture_output=True, text=True, **self._setting())
        if done.returncode:
            raise BenchError(f"{program} failed: {done.stderr.strip()}")
        return str(done.stdout.strip())

    def start(self, **settings: object) -> None:
        given = {"listen_addresses": LOOPBACK, "port": self.port, "unix_socket_directories": ""}
        flags = [f"--{name}={value}" for name, value in (given | settings).items()]
        with (self.directory / "postgres.log").open("ab") as log:
            self._process = subprocess.Popen(
                [*_AS, _path_of("postgres"), "-D", "data", *flags],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **self._setting(),
            )
        await_ready("postgres", self._process, self._is_ready)

    def signal(self, number: int) -> None:
        """To all of its processes. Each is in a process group of its own."""
        if self._process and self._process.poll() is None:
            pid = self._process.pid
            os.kill(pid, signal.SIGSTOP)
            for each in (*machine.children(pid), pid):
                with suppress(ProcessLookupError):
                    os.kill(each, number)

    def cpu_seconds(self) -> float:
        """Of all its processes, past and present."""
        assert self._process
        return machine.cpu_seconds(self._process.pid)

    def stop(self) -> None:
        """At once, as in a crash, but it clears away its shared memory."""
        if self._process:
            self.signal(signal.SIGCONT)
            self._process.send_signal(signal.SIGQUIT)
            self._process.wait()

    def _is_ready(self) -> bool:
        with suppress(BenchError):
            return bool(self.sql("SELECT 1"))
        return False

    def _setting(self) -> dict[str, Any]:
        return {"cwd": self.directory, "env": {"PATH": os.defpath, "LANG": "C.UTF-8"}}


@contextmanager
def serve(standby_of: Postgres | None = None, **settings: object) -> Iterator[Postgres]:
    """It keeps its data on disk, in a place that its user can reach."""
    debian.require(PACKAGES)
    with TemporaryDirectory(prefix="exchanged-postgres-", dir=_PLACE) as directory:
        if _AS:
            shutil.chown(directory, "postgres", "postgres")
        server = Postgres(Path(directory))
        if standby_of:
            quickly = ("--checkpoint=fast", "--no-sync", "--write-recovery-conf")
            server.run("pg_basebackup", "-D", "data", "-d", standby_of.url(), *quickly)
        else:
            server.run("initdb", "-D", "data", "-U", USER, "--auth=trust", "--no-sync")
        try:
            server.start(**settings)
            yield server
        finally:
            server.stop()


def storage(beside: Path) -> str:
    is_same = _PLACE.stat().st_dev == beside.stat().st_dev
    which = "the same file system as" if is_same else "ANOTHER FILE SYSTEM than"
    return f"{machine.storage(_PLACE)}, {which} the daemons' data"


def version() -> str | None:
    return debian.version(f"postgresql-{_path_of('postgres').parts[-3]}")


def _path_of(program: str) -> Path:
    installed = Path("/usr/lib/postgresql").glob(f"*/bin/{program}")
    return max(installed, key=lambda path: float(path.parts[-3]))
