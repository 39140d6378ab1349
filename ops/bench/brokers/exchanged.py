"""Runs this checkout's daemon with its default settings, but for any flags given."""

import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from ops.bench.broker import Broker
from ops.bench.servers import LOOPBACK, Server, accepts, free_ports, running

_BYTECODE = Path(__file__).parents[3] / "build" / "bytecode"


@contextmanager
def serve(directory: Path, *flags: str, checkout: Path | None = None) -> Iterator[Server]:
    """`checkout` is a source tree to run in place of the installed package."""
    port, metrics_port, amqp_port = free_ports(3)
    command = [sys.executable, "-m", "exchanged.cli", "serve", f"--data-dir={directory / 'data'}"]
    command += [
        f"--listen={LOOPBACK}:{port}",
        f"--metrics-listen={LOOPBACK}:{metrics_port}",
        f"--amqp-listen={LOOPBACK}:{amqp_port}",
        *flags,
    ]
    env = {name: value for name, value in os.environ.items() if not name.startswith("EXCHANGED_")}
    # Bytecode is always cached, or a restart's time would include compiling. The cache is kept
    # apart, so that nothing is written to another checkout.
    env |= {"PYTHONPYCACHEPREFIX": str(_BYTECODE), "PYTHONDONTWRITEBYTECODE": ""}
    if checkout:
        env["PYTHONPATH"] = str(checkout)
    with running(command, env, directory / "exchanged.log", lambda: _serving(port)) as group:
        others = (f"{LOOPBACK}:{each}" for each in (metrics_port, amqp_port))
        yield Server(f"{LOOPBACK}:{port}", group, *others)


def _serving(port: int) -> bool:
    if not accepts(port):
        return False
    with grpc.insecure_channel(f"{LOOPBACK}:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
        check = HealthStub(channel).Check  # type: ignore[attr-defined]  # missing in the stubs
        try:
            answer = check(HealthCheckRequest(), timeout=1)
        except grpc.RpcError:
            return False
    return bool(answer.status == HealthCheckResponse.SERVING)


def _version() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("grpcio", "protobuf", "lmdb"))
    return f"{version('exchanged')} on Python {platform.python_version()}, {libraries}"


EXCHANGED = Broker(
    name="exchanged",
    driver="exchanged",
    packages=(),
    serve=serve,
    version=_version,
)
