"""What the benchmark needs to know about a broker."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from ops.bench.servers import Server


@dataclass(frozen=True)
class Broker:
    name: str
    driver: str
    """Its key in the table in load/driver.go."""
    setups: Mapping[str, Mapping[str, str]]
    """The driver's options, by the name in the report. All are measured; the fastest counts."""
    packages: tuple[str, ...]
    """The Debian packages of the server."""
    serve: Callable[[Path], AbstractContextManager[Server]]
    """Runs it in a directory, empty or left by its last run, and returns once it is ready."""
    version: Callable[[], str]
