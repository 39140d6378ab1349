"""What the benchmark needs to know about a broker."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from ops.bench.servers import Server


@dataclass(frozen=True)
class Broker:
    name: str
    driver: str
    """Its key in the table in load/driver.go."""
    packages: tuple[str, ...]
    """The Debian packages of the server."""
    serve: Callable[[Path], AbstractContextManager[Server]]
    """Runs it in a directory, empty or left by its last run, and returns once it is ready."""
    version: Callable[[], str]
    """It raises BenchError if a server that is no Debian package is missing."""
    caveat: str = ""
    """What a reader must know to compare its figures."""
