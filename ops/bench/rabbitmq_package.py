"""Finds the RabbitMQ that the tests and the benchmark compare with. As a command, installs it."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from ops.bench import BenchError

SERIES = "4.2"
PACKAGE = f"rabbitmq-server={SERIES}.5"
VARIABLE = "RABBITMQ_PREFIX"
DEFAULT_PREFIX = Path(__file__).resolve().parents[2] / "build/rabbitmq"


@dataclass(frozen=True)
class Installation:
    """A conda environment that holds RabbitMQ and its Erlang."""

    prefix: Path

    @property
    def search_path(self) -> str:
        return f"{self.prefix / 'bin'}{os.pathsep}{os.defpath}"

    def script(self, name: str) -> str:
        # Those in bin/ are wrappers, which use the environment's own directories.
        return str(self.prefix / "lib/rabbitmq/sbin" / name)

    def version(self, package: str = "rabbitmq-server") -> str | None:
        """The installed version, or None if there is none."""
        for record in self.prefix.glob("conda-meta/*-*-*.json"):
            name, version, _ = record.stem.rsplit("-", 2)
            if name == package:
                return version
        return None


def require() -> Installation:
    installation = _chosen()
    found = installation.version()
    if found is None or not found.startswith(f"{SERIES}."):
        has = f"RabbitMQ {found}. Delete it and run" if found else "none. Run"
        raise BenchError(
            f"RabbitMQ {SERIES} is needed, and {installation.prefix} has {has} "
            f"`make rabbitmq`, or set {VARIABLE} to a conda environment that has {PACKAGE}"
        )
    return installation


def install() -> Installation:
    """Leaves alone an environment that has a RabbitMQ, whichever version that is."""
    installation = _chosen()
    if installation.version() is None:
        if not shutil.which("micromamba"):
            raise BenchError(
                f"RabbitMQ {SERIES} is installed with micromamba, which is not on PATH. Install "
                f"micromamba, or get {PACKAGE} from conda-forge with conda and set {VARIABLE} "
                "to that environment"
            )
        # `create` would empty an environment that is there.
        action = "install" if (installation.prefix / "conda-meta").is_dir() else "create"
        command = ["micromamba", action, "--yes", "--quiet", "--prefix", str(installation.prefix)]
        command += ["--override-channels", "--channel", "conda-forge", PACKAGE]
        if subprocess.run(command).returncode != 0:
            raise BenchError(f"micromamba could not install {PACKAGE}; its output has the cause")
    return require()


def _chosen() -> Installation:
    return Installation(Path(os.environ.get(VARIABLE) or DEFAULT_PREFIX).resolve())


if __name__ == "__main__":
    try:
        installed = install()
    except BenchError as error:
        sys.exit(str(error))
    print(f"RabbitMQ {installed.version()} is in {installed.prefix}")
