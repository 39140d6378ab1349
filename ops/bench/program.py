"""Runs the load programs, and builds the one in load/ from Debian's Go sources."""

import json
import os
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path

from ops.bench import BenchError, debian
from ops.bench.workloads import Workload

ROOT = Path(__file__).resolve().parents[2]
SOURCE = ROOT / "ops/bench/load"
BUILD_SECONDS = 600
DRAIN_SECONDS = 120
PACKAGES = (
    "golang-go",
    "golang-github-rabbitmq-amqp091-go-dev",
    "golang-google-grpc-dev",
    "golang-google-protobuf-dev",
    "golang-github-nats-io-go-nats-dev",
    "protoc-gen-go-grpc",
)


@dataclass(frozen=True)
class Latency:
    """In seconds."""

    p50: float
    p99: float


@dataclass(frozen=True)
class Counts:
    confirmed: int
    delivered: int


@dataclass(frozen=True)
class Run:
    """A run in which every message arrived once and in order. Any other raises BenchError."""

    seconds: float
    cpu_seconds: float
    confirmed: int
    delivered: int
    confirm_latency: Latency | None = None
    delivery_latency: Latency | None = None
    broker_cpu_seconds: float = 0
    flood: Counts | None = None
    """In a flood, the counts when its time was up."""

    @classmethod
    def from_json(cls, text: str) -> "Run":
        fields = json.loads(text)
        timed = {name: Latency(**fields[name]) for name in fields if name.endswith("_latency")}
        flood = {"flood": Counts(**fields["flood"])} if "flood" in fields else {}
        return cls(**fields | timed | flood)

    @property
    def operations(self) -> int:
        """The deliveries in the timed part or, where nobody consumes, the confirms."""
        return self.flood.delivered if self.flood else self.delivered or self.confirmed

    @property
    def rate(self) -> float:
        return self.operations / self.seconds


@dataclass(frozen=True)
class Backlog:
    seconds: float
    """From the first publish to the last confirm."""
    depth: int


@dataclass(frozen=True)
class LoadProgram:
    gopath: Path

    @property
    def binary(self) -> Path:
        return self.gopath / "load"

    @property
    def go_env(self) -> dict[str, str]:
        return os.environ | {
            "GO111MODULE": "off",
            "GOPATH": f"{self.gopath}:/usr/share/gocode",
            "GOFLAGS": "",
            "CGO_ENABLED": "0",
        }

    def build(self) -> None:
        generated = self.gopath / "src"
        shutil.rmtree(generated, ignore_errors=True)
        generated.mkdir(parents=True)
        # Debian's package of this plugin cannot be installed beside its NATS client.
        plugin = self.gopath / "protoc-gen-go"
        self._go_build(plugin, "google.golang.org/protobuf/cmd/protoc-gen-go")
        protos = [f"exchanged/v1/{name}.proto" for name in ("message", "messaging", "topology")]
        options = ",".join(f"M{proto}=exchanged/v1" for proto in protos)
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT / 'proto'}", *protos]
        protoc += [f"--plugin={plugin}"]
        protoc += [f"--{kind}_out={options}:{generated}" for kind in ("go", "go-grpc")]
        self._call("generating Go code", protoc, BUILD_SECONDS)
        self._go_build(self.binary, ".")

    def run(
        self,
        driver: str,
        address: str,
        options: Mapping[str, str],
        workload: Workload,
        *,
        messages: int,
        timeout: int,
        flood_seconds: float = 0,
        broker_pids: Sequence[int] = (),
    ) -> Run:
        extras = {"messages": messages, "flood_seconds": flood_seconds, "broker_pids": broker_pids}
        job = _job(driver, address, options, workload, **extras)
        what = f"the run against {driver}"
        return Run.from_json(self._call(what, [str(self.binary)], timeout, job))

    def steady(
        self,
        driver: str,
        address: str,
        options: Mapping[str, str],
        workload: Workload,
        *,
        seconds: int,
    ) -> Iterator[tuple[int, int]]:
        """Yields each second's number, from 1, with the deliveries so far.

        The last checks come after the last second, so read it to its end.
        """
        what, timeout = f"the steady run against {driver}", seconds + DRAIN_SECONDS
        pipe = subprocess.PIPE
        with subprocess.Popen(
            [self.binary], stdin=pipe, stdout=pipe, stderr=pipe, text=True
        ) as load:
            assert load.stdin and load.stdout and load.stderr
            watchdog = threading.Timer(timeout, load.kill)
            watchdog.daemon = True
            watchdog.start()
            try:
                with load.stdin:
                    load.stdin.write(_job(driver, address, options, workload, seconds=seconds))
                for line in map(json.loads, load.stdout):
                    if "second" in line:
                        yield line["second"], line["delivered"]
                if load.wait() != 0:
                    why = load.stderr.read().strip() or f"it was killed; its limit is {timeout} s"
                    raise BenchError(f"{what} failed: {why}")
            finally:
                watchdog.cancel()
                load.kill()

    def add_backlog(
        self,
        driver: str,
        address: str,
        options: Mapping[str, str],
        queue: str,
        *,
        messages: int,
        timeout: int,
    ) -> Backlog:
        """Publishes to a queue that nobody reads. With no messages, it only asks for the depth."""
        job = _job(driver, address, options, Workload(queue), messages=messages, backlog=True)
        what = f"filling {driver}"
        return Backlog(**json.loads(self._call(what, [str(self.binary)], timeout, job)))

    def _go_build(self, binary: Path, package: str) -> None:
        self._call("go build", ["go", "build", "-o", str(binary), package], BUILD_SECONDS)

    def _call(self, what: str, command: Sequence[str], timeout: int, stdin: str = "") -> str:
        return _output(what, command, SOURCE, self.go_env, timeout, stdin)


def run_python(
    driver: str,
    address: str,
    options: Mapping[str, str],
    workload: Workload,
    *,
    messages: int,
    timeout: int,
) -> Run:
    """As LoadProgram.run, with a Python client."""
    command = [sys.executable, "-m", "ops.bench.python_load"]
    job = _job(driver, address, options, workload, messages=messages)
    return Run.from_json(_output(f"the run of {driver}", command, ROOT, os.environ, timeout, job))


def _output(
    what: str, command: Sequence[str], cwd: Path, env: Mapping[str, str], timeout: int, stdin: str
) -> str:
    try:
        done = subprocess.run(
            command, cwd=cwd, env=env, input=stdin, capture_output=True, text=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        raise BenchError(f"{what} did not finish within {timeout} s") from None
    if done.returncode != 0:
        raise BenchError(f"{what} failed: {done.stderr.strip()}")
    return done.stdout


def _job(
    driver: str, address: str, options: Mapping[str, str], workload: Workload, **extras: object
) -> str:
    target = {"driver": driver, "address": address, "options": dict(options)}
    return json.dumps({**target, "workload": asdict(workload), **extras})


def version() -> str:
    return (
        f"Go {debian.version('golang-go')}, grpc-go {debian.version('golang-google-grpc-dev')}, "
        f"amqp091-go {debian.version('golang-github-rabbitmq-amqp091-go-dev')}, "
        f"nats.go {debian.version('golang-github-nats-io-go-nats-dev')}; "
        f"pika {metadata.version('pika')}, aio-pika {metadata.version('aio-pika')}"
    )
