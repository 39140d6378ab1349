"""Which Debian packages are installed, and what to tell a user who lacks some."""

import shutil
import subprocess
from collections.abc import Iterable

from ops.bench import BenchError


def version(package: str) -> str | None:
    """The installed version, or None if there is none."""
    if not shutil.which("dpkg-query"):
        return None
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status} ${Version}", package]
    status, _, found = subprocess.run(query, capture_output=True, text=True).stdout.partition(" ")
    return found if status == "installed" else None


def require(packages: Iterable[str]) -> None:
    if missing := sorted({package for package in packages if version(package) is None}):
        raise BenchError(
            "some Debian packages are missing. As root, run:\n"
            f"  apt-get install --no-install-recommends {' '.join(missing)}"
        )
