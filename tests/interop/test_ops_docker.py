"""The Dockerfile, with no engine: its steps and its commands, run below a temporary directory."""

import json
import re
import shlex
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from tests.harness import ROOT, clean_environment
from tests.security import Secured

pytestmark = pytest.mark.timeout(600)
TEXT = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
BIN = Path(sys.executable).parent
USERS = {"ops": {"secret": "for ops", "admin": True}}


def steps(instruction):
    return re.findall(rf"^{instruction} (.*)", TEXT, re.MULTILINE)


class Image:
    def __init__(self, root):
        self.root = root
        self.variables = dict(each.split("=") for each in shlex.split(self.moved(*steps("ENV"))))
        del self.variables["PATH"]

    def moved(self, text):
        return re.sub(r"/(opt|etc|var/lib)/exchanged", rf"{self.root}\g<0>", text)

    def build(self):
        context = self.root / "src"
        context.mkdir()
        for *sources, target in (each.split() for each in steps("COPY") if "--from" not in each):
            for source in (ROOT / each for each in sources):
                copy = shutil.copytree if source.is_dir() else shutil.copy
                (context / self.moved(target)).parent.mkdir(parents=True, exist_ok=True)
                copy(source, context / self.moved(target))
        # Compiling every module would take most of the time.
        env = clean_environment(PIP_COMPILE="0")
        env["PATH"] = f"{BIN}:{env['PATH']}"
        subprocess.run(self.moved(steps("RUN")[0]), shell=True, cwd=context, env=env, check=True)
        shutil.rmtree(context)

    def run(self, command, before=(), **variables):
        env = clean_environment(**self.variables | variables)
        env["PATH"] = self.moved(re.search(r"PATH=(\S+)", TEXT)[1]).replace("$PATH", env["PATH"])
        command = [*before, *map(self.moved, command)]
        return subprocess.run(
            command, cwd=self.root, env=env, capture_output=True, text=True, timeout=60
        )

    def serve(self):
        """In a network namespace of its own, as a container would be."""
        command = json.loads(*steps("ENTRYPOINT")) + json.loads(*steps("CMD"))
        return self.run(command, before=["unshare", "--map-root-user", "--net"])

    def health(self, listen, **variables):
        command = json.loads(steps("HEALTHCHECK")[0].split("CMD")[1])
        done = self.run(command, EXCHANGED_LISTEN=listen, **variables)
        assert done.stderr == ""
        return done.returncode, done.stdout.strip()


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    made = Image(tmp_path_factory.mktemp("image"))
    made.build()
    return made


def test_hadolint_has_no_complaint():
    done = subprocess.run(
        [BIN / "hadolint", "Dockerfile"], cwd=ROOT, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "")


def test_the_builder_gets_what_is_copied_and_no_more():
    copied = {path for each in steps("COPY") if "--from" not in each for path in each.split()[:-1]}
    patterns = re.findall(r"^[^#].*", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert patterns[0] == "*"
    assert {each[1:] for each in patterns if each.startswith("!")} == copied


def test_the_data_is_in_a_volume_of_a_user_who_is_not_root():
    (volume,), (user,) = steps("VOLUME"), steps("USER")
    owner, group = map(int, user.split(":"))
    assert owner and group
    assert f"install -d -o {owner} -g {group} -m 0700 {volume}" in steps("RUN")
    assert f"EXCHANGED_DATA_DIR={volume} " in steps("ENV")[0]
    assert steps("EXPOSE")[0].split() == [*re.findall(r"LISTEN=\S+:(\d+)", TEXT), "5672"]


def test_it_can_be_a_node_of_a_cluster(image):
    done = image.run(["python", "-c", "import asyncpg, exchanged.cluster.node"])
    assert (done.returncode, done.stderr) == (0, "")


def test_it_does_not_start_without_settings_or_with_insecure_ones(image):
    settings = Path(image.moved(json.loads(*steps("CMD"))[-1]))
    done = image.serve()
    assert done.returncode != 0
    assert str(settings) in done.stderr

    settings.parent.mkdir(parents=True)
    settings.touch()
    done = image.serve()
    assert done.returncode != 0
    assert "0.0.0.0:7672" in done.stderr and "--insecure" in done.stderr


def test_the_health_check_needs_no_settings_and_leaves_the_log_alone(image, start_daemon, tmp_path):
    for daemon in (start_daemon(), start_daemon(*Secured(tmp_path, USERS).flags)):
        before = daemon.log
        # As in the image, where this stands for every address.
        assert image.health(daemon.address.replace("127.0.0.1", "0.0.0.0")) == (0, "SERVING")
        assert daemon.log == before


def test_under_mutual_tls_the_health_check_needs_a_certificate(image, start_daemon, tmp_path):
    secured = Secured(tmp_path, USERS, mutual=True)
    address = start_daemon(*secured.flags).address
    files = {"EXCHANGED_CERT": str(secured.client_cert), "EXCHANGED_KEY": str(secured.client_key)}
    assert image.health(address, **files) == (0, "SERVING")
    for wrong in ({}, files | {"EXCHANGED_KEY": str(tmp_path / "absent")}):
        code, text = image.health(address, **wrong)
        assert code == 1
        assert "EXCHANGED_CERT" in text


def test_the_health_check_fails_before_the_daemon_listens_and_until_it_serves(image):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        code, text = image.health(f"127.0.0.1:{closed.getsockname()[1]}")
    assert code == 1
    assert "refused" in text

    server, servicer = grpc.server(ThreadPoolExecutor(1)), health.HealthServicer()
    servicer.set("", health_pb2.HealthCheckResponse.NOT_SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        assert image.health(f"127.0.0.1:{port}") == (1, "NOT_SERVING")
    finally:
        server.stop(None)
