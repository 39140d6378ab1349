"""Runs a private node of Debian's RabbitMQ, which shares nothing with the system's own."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ops.bench import debian
from ops.bench.broker import Broker, Client
from ops.bench.servers import LOOPBACK, Server, accepts, free_ports, running

# The one on PATH is a wrapper that switches to the system's user and directories.
SERVER = "/usr/lib/rabbitmq/bin/rabbitmq-server"


@contextmanager
def _serve(directory: Path) -> Iterator[Server]:
    port, distribution_port, epmd_port = free_ports(3)
    (directory / "plugins").write_text("[rabbitmq_consistent_hash_exchange].\n")
    (directory / "rabbitmq.conf").write_text(
        f"listeners.tcp.1 = {LOOPBACK}:{port}\ndistribution.listener.interface = {LOOPBACK}\n"
        "classic_queue.default_version = 2\n"
    )
    env = {
        "PATH": os.defpath,
        "LANG": "C.UTF-8",
        "HOME": str(directory),
        "ERL_EPMD_ADDRESS": LOOPBACK,
        "ERL_EPMD_PORT": str(epmd_port),
        # For the short-lived Erlang node that RabbitMQ starts before it reads its configuration.
        "ERL_AFLAGS": "-kernel inet_dist_use_interface {127,0,0,1}",
        "RABBITMQ_NODENAME": "bench@localhost",
        "RABBITMQ_DIST_PORT": str(distribution_port),
        "RABBITMQ_CONF_ENV_FILE": str(directory / "rabbitmq-env.conf"),
        "RABBITMQ_CONFIG_FILE": str(directory / "rabbitmq.conf"),
        "RABBITMQ_ADVANCED_CONFIG_FILE": str(directory / "advanced.config"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(directory / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(directory / "data"),
        "RABBITMQ_LOG_BASE": str(directory),
        "RABBITMQ_LOGS": "-",
    }
    with (
        # If Erlang finds no epmd it starts one as a daemon, which would outlive the benchmark.
        running(["epmd"], env, directory / "epmd.log", lambda: accepts(epmd_port)),
        running([SERVER], env, directory / "rabbitmq.log", lambda: accepts(port)) as group,
    ):
        yield Server(f"{LOOPBACK}:{port}", group)


RABBITMQ = Broker(
    name="RabbitMQ",
    driver="rabbitmq",
    setups={
        # Version 1 confirms a lone message sooner, and version 2 has the higher rate.
        "classic v1": {"queue_type": "classic", "queue_version": "1"},
        "classic v2": {"queue_type": "classic"},
        "quorum": {"queue_type": "quorum"},
    },
    packages=("rabbitmq-server",),
    serve=_serve,
    version=lambda: (
        f"{debian.version('rabbitmq-server')} on Erlang {debian.version('erlang-base')}"
    ),
    python_clients=tuple(
        Client(library, library, without=("classic v1",)) for library in ("pika", "aio-pika")
    ),
)
