"""Runs the code of docs/other-languages.md, which needs ruby-grpc and ruby-grpc-tools."""

import re
import subprocess

import pytest

from exchanged.client import Client
from tests.harness import ROOT, clean_environment
from tests.security import Secured

PAGE = (ROOT / "docs/other-languages.md").read_text()
PRINTS = re.findall(r"# prints: (.*)", PAGE)


def blocks(language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    directory = tmp_path_factory.mktemp("ruby")
    (directory / "proto").symlink_to(ROOT / "proto")
    subprocess.run(["sh", "-ec", blocks("sh")], cwd=directory, check=True)
    (directory / "orders.rb").write_text(blocks("ruby"))
    return directory


@pytest.fixture
def start(project):
    started = []

    def start(daemon, **variables):
        named = {f"EXCHANGED_{name.upper()}": str(value) for name, value in variables.items()}
        started.append(
            subprocess.Popen(
                ["ruby", "-I", "lib", "orders.rb"],
                cwd=project,
                env=clean_environment(
                    EXCHANGED_SERVER=daemon.address, no_proxy="127.0.0.1", **named
                ),
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def check(process):
    output, errors = process.communicate()
    assert (process.returncode, output.splitlines()) == (0, PRINTS), errors


def test_the_program_waits_for_the_daemon_and_settles_all(start, start_daemon):
    daemon = start_daemon()
    daemon.kill()
    process = start(daemon)
    assert any("trying again" in line for line in process.stderr)
    daemon.start()
    check(process)
    with Client(daemon.address) as client:
        queue = client.get_queue("billing")
    assert (queue.acked, queue.ready, queue.unacked) == (3, 0, 0)


def test_the_program_logs_in_over_mutual_tls(start, start_daemon, tmp_path):
    secret = "long enough to break a line of Base64, and not ASCII: sésame"
    users = {
        "app": {"secret": secret, "admin": True},
        "ops": {"certificate": "client", "admin": True},
    }
    secured = Secured(tmp_path, users, mutual=True)
    daemon = start_daemon(*secured.flags)
    tls = {"ca": secured.ca, "cert": secured.client_cert, "key": secured.client_key}
    check(start(daemon, **tls))
    check(start(daemon, user="app", secret=secret, **tls))
    errors = start(daemon, user="app", secret="wrong", **tls).communicate()[1]
    assert "GRPC::Unauthenticated" in errors
    assert "trying again" not in errors
