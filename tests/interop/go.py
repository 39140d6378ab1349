"""Builds the Go client from Debian's Go sources, in GOPATH mode, since that needs no network.

`python -m tests.interop.go` rewrites clients/go/v1 from proto/.
"""

import functools
import shutil
import subprocess
import sys
from pathlib import Path

from ops.bench import debian
from tests.harness import ROOT, clean_environment

SOURCE = ROOT / "clients/go"
PUBLIC_PROTOS = ("admin", "cluster", "delay", "history", "message", "messaging", "topology")
PACKAGES = (
    "golang-go",
    "golang-google-grpc-dev",
    "golang-google-protobuf-dev",
    "protoc-gen-go-grpc",
)

# The same from run to run, because Go's cache goes by paths.
_GOPATH = ROOT / "build/go-client"


@functools.cache
def _package() -> Path:
    debian.require(PACKAGES)
    link = _GOPATH / "src/exchanged"
    link.parent.mkdir(parents=True, exist_ok=True)
    if not link.is_symlink():
        link.symlink_to("../../../clients/go")
    return link


def run(*command: str | Path, cgo: bool = False) -> str:
    """Runs a tool in the client's package, and gives all that it printed. It must succeed."""
    env = clean_environment(
        GO111MODULE="off",
        GOPATH=f"{_GOPATH}:/usr/share/gocode",
        GOFLAGS="",
        CGO_ENABLED=str(int(cgo)),
        PWD=str(_package()),
    )
    done = subprocess.run(command, cwd=_package(), env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@functools.cache
def build(package: str) -> Path:
    binary = _GOPATH / "bin" / Path(package).name
    run("go", "build", "-o", binary, package)
    return binary


def build_tests() -> Path:
    """The package's own tests, with the race detector."""
    binary = _GOPATH / "bin/tests"
    # The detector needs everything compiled anew, which is a third quicker without optimizing.
    quickly = ["-vet=off", "-gcflags=all=-N -l -dwarf=false"]
    run("go", "test", "-c", "-race", *quickly, "-o", binary, ".", cgo=True)
    return binary


def generate(directory: Path) -> None:
    """Writes the stubs into directory/v1."""
    # Debian's package of this plugin cannot be installed beside its NATS client.
    plugin = build("google.golang.org/protobuf/cmd/protoc-gen-go")
    protos = [f"exchanged/v1/{name}.proto" for name in PUBLIC_PROTOS]
    options = ",".join(["module=exchanged", *(f"M{p}=exchanged/v1;exchangedv1" for p in protos)])
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT / 'proto'}", *protos]
    outputs = [f"--{kind}_out={options}:{directory}" for kind in ("go", "go-grpc")]
    run(*protoc, f"--plugin={plugin}", *outputs)
    run("gofmt", "-w", directory / "v1")


if __name__ == "__main__":
    shutil.rmtree(SOURCE / "v1", ignore_errors=True)
    generate(SOURCE)
