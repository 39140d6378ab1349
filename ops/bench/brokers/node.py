"""Runs this checkout's daemon as the only node of a cluster, on a PostgreSQL of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

from ops.bench import postgres
from ops.bench.broker import Broker
from ops.bench.brokers import exchanged
from ops.bench.servers import Server


@contextmanager
def _serve(directory: Path, checkout: Path | None = None) -> Iterator[Server]:
    with (
        postgres.serve() as database,
        exchanged.serve(directory, f"--cluster={database.url()}", checkout=checkout) as node,
    ):
        yield node


def _version() -> str:
    return (
        f"asyncpg {version('asyncpg')}; PostgreSQL {postgres.version()} on the same machine, "
        "with its default settings, so with fsync and synchronous_commit on"
    )


NODE = Broker(
    name="exchanged node",
    driver="exchanged",
    packages=postgres.PACKAGES,
    serve=_serve,
    version=_version,
)
