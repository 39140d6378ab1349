"""Builds the Go program in load/ from Debian's sources, and runs it."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from ops.bench import BenchError, debian
from ops.bench.workloads import Workload

ROOT = Path(__file__).resolve().parents[2]
SOURCE = ROOT / "ops/bench/load"
BUILD_SECONDS = 600
PACKAGES = (
    "golang-go",
    "golang-github-rabbitmq-amqp091-go-dev",
    "golang-google-grpc-dev",
    "golang-google-protobuf-dev",
    # Left to itself apt takes protobuf 1.3, which is too old for what protoc-gen-go generates.
    "golang-github-golang-protobuf-1-5-dev",
    "protoc-gen-go",
    "protoc-gen-go-grpc",
)


@dataclass(frozen=True)
class Run:
    """A run in which every message arrived once and in order. Any other raises BenchError."""

    seconds: float
    cpu_seconds: float
    confirmed: int
    delivered: int

    @property
    def rate(self) -> float:
        return self.delivered / self.seconds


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
        protos = [f"exchanged/v1/{name}.proto" for name in ("message", "messaging", "topology")]
        options = ",".join(f"M{proto}=exchanged/v1" for proto in protos)
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT / 'proto'}", *protos]
        protoc += [f"--{plugin}_out={options}:{generated}" for plugin in ("go", "go-grpc")]
        self._call("generating Go code", protoc, BUILD_SECONDS)
        self._call("go build", ["go", "build", "-o", str(self.binary)], BUILD_SECONDS)

    def run(
        self,
        driver: str,
        address: str,
        options: Mapping[str, str],
        workload: Workload,
        *,
        messages: int,
        timeout: int,
    ) -> Run:
        job = {
            "driver": driver,
            "address": address,
            "options": dict(options),
            "workload": asdict(workload),
            "messages": messages,
        }
        what = f"the run against {driver}"
        return Run(**json.loads(self._call(what, [str(self.binary)], timeout, json.dumps(job))))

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
        job = {
            "driver": driver,
            "address": address,
            "options": dict(options),
            "workload": asdict(Workload(queue)),
            "messages": messages,
            "backlog": True,
        }
        what = f"filling {driver}"
        return Backlog(**json.loads(self._call(what, [str(self.binary)], timeout, json.dumps(job))))

    def _call(self, what: str, command: Sequence[str], timeout: int, stdin: str = "") -> str:
        try:
            done = subprocess.run(
                command,
                cwd=SOURCE,
                env=self.go_env,
                input=stdin,
                capture_output=True,
                text=True,
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            raise BenchError(f"{what} did not finish within {timeout} s") from None
        if done.returncode != 0:
            raise BenchError(f"{what} failed: {done.stderr.strip()}")
        return done.stdout


def version() -> str:
    return (
        f"Go {debian.version('golang-go')}, grpc-go {debian.version('golang-google-grpc-dev')}, "
        f"amqp091-go {debian.version('golang-github-rabbitmq-amqp091-go-dev')}"
    )
