"""Runs a private server of Debian's NATS, with JetStream and otherwise its default settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ops.bench import debian
from ops.bench.broker import Broker
from ops.bench.servers import LOOPBACK, Server, accepts, free_ports, running

SERVER = "/usr/sbin/nats-server"


@contextmanager
def _serve(directory: Path) -> Iterator[Server]:
    [port] = free_ports(1)
    # A consumer's window of 64 KiB bodies is beyond the default, at which it would be cut off.
    (directory / "nats.conf").write_text("max_pending: 256MB\n")
    command = [
        SERVER,
        f"--config={directory / 'nats.conf'}",
        f"--addr={LOOPBACK}",
        f"--port={port}",
    ]
    command += ["--jetstream", f"--store_dir={directory / 'data'}"]
    with running(command, {}, directory / "nats.log", lambda: accepts(port)) as group:
        yield Server(f"{LOOPBACK}:{port}", group)


JETSTREAM = Broker(
    name="JetStream",
    driver="jetstream",
    packages=("nats-server",),
    serve=_serve,
    version=lambda: f"nats-server {debian.version('nats-server')}",
    caveat="It confirms before it syncs",
)
