"""What the benchmark needs to know about a broker."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

from ops.bench.servers import Server


@dataclass(frozen=True)
class Client:
    name: str
    """What the report adds to the name of a setup."""
    driver: str
    """Its key in its load program's table."""
    options: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Broker:
    name: str
    driver: str
    """Its key in the table in load/driver.go."""
    setups: Mapping[str, Mapping[str, str]]
    """The driver's options, by what the report adds to the broker's name."""
    packages: tuple[str, ...]
    """The Debian packages of the server."""
    serve: Callable[[Path], AbstractContextManager[Server]]
    """Runs it in a directory, empty or left by its last run, and returns once it is ready."""
    version: Callable[[], str]
    """It raises BenchError if a server that is no Debian package is missing."""
    python_clients: tuple[Client, ...] = ()
    """Of python_load/."""
    caveat: str = ""
    """What a reader must know to compare its figures."""
