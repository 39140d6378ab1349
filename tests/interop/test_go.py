"""The Go client. Most cases are Go tests in clients/go, and get their daemon from here."""

import os
import re
import signal
import subprocess

import pytest

from tests.harness import clean_environment
from tests.interop import go
from tests.manual import snippets
from tests.security import Secured

# A first build of gRPC for Go takes minutes on a small machine.
pytestmark = pytest.mark.timeout(600)

CASES = [
    name
    for file in sorted(go.SOURCE.glob("*_test.go"))
    for name in re.findall(r"^func Test(\w+)", file.read_text(), re.MULTILINE)
]
OPS = {"ops": {"secret": "sécret: 1", "admin": True}}
APP_RIGHTS = {"vhost": "*", "publish": ["amq.fanout"], "consume": ["q"]}
APP = {"app": {"secret": "secret 2", "rights": [APP_RIGHTS]}}


def cases(prefix):
    return pytest.mark.parametrize("name", [name for name in CASES if re.match(prefix, name)])


@pytest.fixture(scope="module")
def go_test():
    binary = go.build_tests()

    def run(name, actions=None, **settings):
        """Runs one Go test, and each of the `actions` when the test asks for it."""
        variables = {f"TEST_{key.upper()}": str(value) for key, value in settings.items()}
        printed = ""
        with subprocess.Popen(
            [binary, "-test.v", "-test.timeout=170s", f"-test.run=^Test{name}$"],
            cwd=go.SOURCE,
            env=clean_environment(GORACE="atexit_sleep_ms=0", **variables),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            try:
                for line in process.stdout:
                    printed += line
                    if asked := re.fullmatch(r"please (\w+)\n", line):
                        actions[asked[1]]()
                        print("done", file=process.stdin, flush=True)
                assert process.wait() == 0 and f"--- PASS: Test{name} " in printed, printed
            finally:
                process.kill()

    return run


@pytest.mark.parametrize("check", ["gofmt -l .", "go vet ./...", "go-staticcheck ./..."])
def test_the_code_is_clean(check):
    assert go.run(*check.split()) == ""


def test_the_generated_code_is_current(tmp_path):
    def files(directory):
        # The version of protoc comes with grpcio-tools, and changes nothing else.
        texts = {file.name: file.read_text() for file in directory.iterdir()}
        return {name: re.sub(r"// \tprotoc .*", "", text) for name, text in texts.items()}

    go.generate(tmp_path)
    fresh, committed = files(tmp_path / "v1"), files(go.SOURCE / "v1")
    stale = [name for name in fresh | committed if fresh.get(name) != committed.get(name)]
    assert stale == [], "run: python -m tests.interop.go"


@cases("Offline")
def test_without_a_daemon(go_test, name):
    go_test(name)


@cases("(?!Offline|Break|TLS|MutualTLS)")
def test_with_a_daemon(go_test, name, daemon, vhost):
    go_test(name, server=daemon.address, vhost=vhost)


@cases("Break")
def test_across_a_break(go_test, name, start_daemon):
    daemon = start_daemon()
    actions = {
        "kill": daemon.kill,
        "stop": daemon.stop,
        "start": daemon.start,
        "freeze": lambda: freeze(daemon),
    }
    go_test(name, actions, server=daemon.address, vhost="/")


def freeze(daemon):
    daemon.process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, daemon.pid, os.WSTOPPED)


@cases("TLS")
def test_with_tls(go_test, name, start_daemon, tmp_path):
    secured = Secured(tmp_path, OPS | APP)
    daemon = start_daemon(*secured.flags)
    actions = {"revoke": lambda: secured.write_users(OPS)}
    go_test(name, actions, server=daemon.address, vhost="/", ca=secured.ca)


@cases("MutualTLS")
def test_with_mutual_tls(go_test, name, start_daemon, tmp_path):
    secured = Secured(tmp_path, {"ops": {"certificate": "client", "admin": True}}, mutual=True)
    daemon = start_daemon(*secured.flags)
    files = {"ca": secured.ca, "cert": secured.client_cert, "key": secured.client_key}
    go_test(name, server=daemon.address, vhost="/", **files)


def test_the_example_and_the_manual_run(start_daemon, tmp_path):
    address = start_daemon().address
    printed = go.run(go.build("./examples/workqueue"), "-server", address).splitlines()
    done = [f"{name}.png done" for name in ("ant", "bee", "cat", "dog", "elk")]
    assert sorted(printed) == sorted([*done, "cat.png failed, and will be tried again"])

    program = next(text for language, text in snippets("docs/go-client.md") if language == "go")
    (tmp_path / "main.go").write_text(program.replace("127.0.0.1:7672", address))
    printed = go.run("go", "run", tmp_path / "main.go").splitlines()
    assert printed == re.findall(r"// prints: (.*)", program)
