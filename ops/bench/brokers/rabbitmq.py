"""Runs a private node of RabbitMQ, which shares nothing with any that the system runs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from ops.bench import rabbitmq_package
from ops.bench.broker import Broker
from ops.bench.servers import LOOPBACK, Server, accepts, free_ports, running


@contextmanager
def node(
    directory: Path, listeners: Mapping[str, int], plugins: Sequence[str], settings: str = ""
) -> Iterator[tuple[int, dict[str, str]]]:
    """Gives the node's process group, and the environment in which rabbitmqctl reaches it.

    `listeners` has the ports by their purpose: amqp, distribution, epmd and, if wanted, http.
    """
    installation = rabbitmq_package.require()
    (directory / "plugins").write_text(f"[{','.join(f'rabbitmq_{name}' for name in plugins)}].\n")
    (directory / "rabbitmq.conf").write_text(
        f"listeners.tcp.1 = {LOOPBACK}:{listeners['amqp']}\n"
        f"distribution.listener.interface = {LOOPBACK}\n{settings}"
    )
    env = {
        "PATH": installation.search_path,
        "LANG": "C.UTF-8",
        "HOME": str(directory),
        "ERL_EPMD_ADDRESS": LOOPBACK,
        "ERL_EPMD_PORT": str(listeners["epmd"]),
        # For the short-lived Erlang node that RabbitMQ starts before it reads its configuration.
        "ERL_AFLAGS": "-kernel inet_dist_use_interface {127,0,0,1}",
        "RABBITMQ_NODENAME": "peer@localhost",
        "RABBITMQ_DIST_PORT": str(listeners["distribution"]),
        "RABBITMQ_CONF_ENV_FILE": str(directory / "rabbitmq-env.conf"),
        "RABBITMQ_CONFIG_FILE": str(directory / "rabbitmq.conf"),
        "RABBITMQ_ADVANCED_CONFIG_FILE": str(directory / "advanced.config"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(directory / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(directory / "data"),
        "RABBITMQ_LOG_BASE": str(directory),
        "RABBITMQ_LOGS": "-",
    }
    server = [installation.script("rabbitmq-server")]
    with (
        # If Erlang finds no epmd it starts one as a daemon, which would outlive the benchmark.
        running(["epmd"], env, directory / "epmd.log", lambda: accepts(listeners["epmd"])),
        running(
            server,
            env,
            directory / "rabbitmq.log",
            lambda: all(accepts(listeners[name]) for name in ("amqp", "http") if name in listeners),
        ) as group,
    ):
        yield group, env


@contextmanager
def _serve(directory: Path) -> Iterator[Server]:
    listeners = dict(zip(("amqp", "distribution", "epmd"), free_ports(3), strict=True))
    with node(directory, listeners, ["consistent_hash_exchange"]) as (group, _):
        yield Server(f"{LOOPBACK}:{listeners['amqp']}", group)


def _version() -> str:
    installation = rabbitmq_package.require()
    return f"{installation.version()} on Erlang {installation.version('erlang')}"


RABBITMQ = Broker(
    name="RabbitMQ",
    driver="rabbitmq",
    packages=(),
    serve=_serve,
    version=_version,
    caveat="Its quorum queues sync before they confirm, as exchanged does. Classic ones do not",
)
