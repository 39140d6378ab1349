"""Runs the Node client's own tests, in clients/node/test, against daemons that are started here."""

import json
import os
import re
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from exchanged.client import Client
from tests.harness import clean_environment
from tests.interop import node
from tests.manual import snippets
from tests.security import Secured

OPS = {"secret": "pässword: ✓", "admin": True}
APP = {
    "secret": "app's secret",
    "rights": [{"vhost": "*", "publish": ["amq.fanout"], "consume": ["q"]}],
}


@pytest.fixture
def run_tests(tmp_path):
    """Runs a file of tests, and carries out the `orders` that it sends. It must exit by itself."""

    def run(name, daemon, orders=None, **variables):
        command = node.command(f"test/{name}.test.js")
        report = tmp_path / "report"
        ours, theirs = socket.socketpair()
        ours.settimeout(300)
        env = clean_environment(EXCHANGED_SERVER=daemon.address, ORDERS_FD=str(theirs.fileno()))
        env |= {name: str(value) for name, value in variables.items()}
        with theirs, report.open("w") as output:
            process = subprocess.Popen(
                command, env=env, stdout=output, stderr=output, pass_fds=[theirs.fileno()]
            )
        try:
            with ours, ours.makefile() as lines:
                for line in lines:
                    orders[line.strip()]()
                    ours.sendall(b".")
            assert process.wait(timeout=60) == 0
            assert re.search(r"pass [1-9]", report.read_text())
        finally:
            process.kill()
            process.wait()
            print(report.read_text())

    return run


@pytest.fixture(scope="module", autouse=True)
def linting():
    """Runs beside the other tests, since it takes as long as they do."""
    node.build()
    with ThreadPoolExecutor() as pool:
        yield pool.submit(node.npm, "run", "lint")


def test_the_lock_file_names_no_registry():
    packages = json.loads((node.PACKAGE / "package-lock.json").read_text())["packages"]
    assert [name for name, package in packages.items() if "resolved" in package] == []


@pytest.mark.parametrize("name", ["topology", "publishing", "consuming", "ownership"])
def test_plain_use(name, start_daemon, run_tests):
    run_tests(name, start_daemon())


def test_breaks(start_daemon, run_tests):
    daemon = start_daemon()

    def freeze():
        daemon.process.send_signal(signal.SIGSTOP)
        os.waitpid(daemon.pid, os.WUNTRACED)

    orders = {
        "kill": daemon.kill,
        "terminate": daemon.stop,
        "start": daemon.start,
        "freeze": freeze,
    }
    run_tests("breaks", daemon, orders)


def test_tls_and_users(start_daemon, run_tests, tmp_path):
    secured = Secured(tmp_path, {"ops": OPS, "app": APP})
    secret_file = tmp_path / "secret"
    secret_file.write_text(OPS["secret"] + "\r\n", encoding="utf-16")
    run_tests(
        "security",
        start_daemon(*secured.flags),
        {"revoke": lambda: secured.write_users({"ops": OPS})},
        CA=secured.ca,
        CERT=secured.client_cert,
        KEY=secured.client_key,
        SECRET_FILE=secret_file,
    )


def test_mutual_tls(start_daemon, run_tests, tmp_path):
    secured = Secured(tmp_path, {"ops": {"certificate": "client", "admin": True}}, mutual=True)
    run_tests(
        "mutual",
        start_daemon(*secured.flags),
        EXCHANGED_CA=secured.ca,
        EXCHANGED_CERT=secured.client_cert,
        EXCHANGED_KEY=secured.client_key,
    )


def test_the_example_runs_with_a_secret_on_plain_loopback(start_daemon, tmp_path):
    daemon = start_daemon(*Secured(tmp_path, {"ops": OPS}, tls=False).flags)
    done = node.run(
        "examples/work-queue.js",
        EXCHANGED_SERVER=daemon.address,
        EXCHANGED_USER="ops",
        EXCHANGED_SECRET=OPS["secret"],
    )
    assert done.returncode == 0, done.stderr
    assert sorted(done.stdout.splitlines()) == [
        "gave up on broken.png",
        "resized cat.png on attempt 1",
        "resized slow.png on attempt 2",
    ]


def test_the_interop_program_tells_an_integer_from_a_double(daemon, vhost):
    def interop(action):
        return node.run("test/interop.js", action, daemon.address, vhost, "q")

    with Client(daemon.address, vhost=vhost) as client:
        client.declare_queue("q")
        assert interop("publish").returncode == 0
        (sent,) = client.peek("q")
        assert interop("consume").returncode == 0
        names = ("message_id", "content_type", "correlation_id", "reply_to")
        properties = {name: getattr(sent, name) for name in names}
        client.publish("", "q", sent.body, headers=sent.headers | {"whole_double": 2}, **properties)
    done = interop("consume")
    assert (done.returncode, "whole_double: 2n" in done.stderr) == (1, True), done.stderr


def test_the_manual_works_as_typed_on_the_packed_package(daemon, vhost, tmp_path):
    node.build()
    package = node.npm("pack", "--silent", "--pack-destination", str(tmp_path)).strip()
    node.npm(
        "install", "--prefix", ".", "--ignore-scripts", "--prefer-offline", package, cwd=tmp_path
    )
    programs = [text for language, text in snippets("docs/node-client.md") if language == "js"]
    assert programs
    env = clean_environment(EXCHANGED_SERVER=daemon.address, EXCHANGED_VHOST=vhost)
    for program in programs:
        (tmp_path / "program.mjs").write_text(program)
        printed = subprocess.check_output(
            ["node", "program.mjs"], cwd=tmp_path, env=env, text=True, timeout=120
        )
        assert printed.splitlines() == re.findall(r"// prints: (.*)", program)


def test_eslint_and_prettier_find_nothing(linting):
    assert "All matched files use Prettier code style" in linting.result()
