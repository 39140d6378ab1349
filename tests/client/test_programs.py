"""The client within whole programs: their environment, their signals and their exit."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from exchanged.client import AsyncClient, Client
from tests.harness import wait_until

MANUAL = Path(__file__).parents[2] / "docs" / "python-client.md"


@pytest.fixture
def python(daemon, vhost):
    started = []

    def start(program, **variables):
        environment = os.environ | {"EXCHANGED_SERVER": daemon.address, "EXCHANGED_VHOST": vhost}
        started.append(
            subprocess.Popen(
                [sys.executable, "-c", program],
                env=environment | variables,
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


def test_the_manuals_snippets_run(python):
    snippets = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    assert snippets
    for snippet in snippets:
        process = python(snippet)
        output, errors = process.communicate()
        assert (process.returncode, errors) == (0, ""), snippet
        assert output.splitlines() == re.findall(r"# prints: (.*)", snippet)


def test_a_program_that_never_closes_exits_with_its_work_done(client, python):
    client.publish("", "q", b"first")
    process = python(
        "from exchanged.client import Client\n"
        "client = Client()\n"
        "deliveries = client.consume('q')\n"
        "next(deliveries).ack()\n"
        "client.publish_nowait('', 'q', b'second')\n"
    )
    assert process.communicate() == ("", "")
    assert process.returncode == 0
    assert next(client.consume("q")).body == b"second"


def test_a_program_that_never_closes_is_told_what_was_not_published(python, nowhere):
    process = python(
        "from exchanged.client import Client\n"
        "client = Client(timeout=3600)\n"
        "client.publish_nowait('', 'q')\n",
        EXCHANGED_SERVER=nowhere,
    )
    assert "closed before the confirm came" in process.communicate()[1]


def test_ctrl_c_ends_a_blocked_consumer(client, python):
    process = python(
        "from exchanged.client import Client\n"
        "with Client() as client, client.consume('q') as deliveries:\n"
        "    next(deliveries)\n"
    )
    wait_until(lambda: client.get_queue("q").consumers)
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1].endswith("KeyboardInterrupt\n")


@pytest.mark.parametrize(
    "call",
    [
        "next(Client().consume('q'))",
        "list(Client().read_log(follow=True))",
        "away.publish('', 'q')",
        "away.publish_nowait('', 'q').result()",
    ],
)
def test_ctrl_c_ends_a_wait_that_the_signal_does_not_wake(client, python, nowhere, call):
    process = python(
        "import os, signal, threading\n"
        "from exchanged.client import Client\n"
        f"away = Client({nowhere!r}, timeout=3600)\n"
        "try:\n"
        "    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()\n"
        f"    {call}\n"
        "except KeyboardInterrupt:\n"
        "    os._exit(130)\n"
    )
    assert process.wait() == 130


def test_ctrl_c_at_any_line_of_a_call_leaves_the_client_working(client, python):
    process = python(
        "import sys\n"
        "from exchanged.client import Client\n"
        "def trace(frame, event, argument):\n"
        "    global left\n"
        "    left -= event == 'line'\n"
        "    if left < 0:\n"
        "        raise KeyboardInterrupt\n"
        "    return trace\n"
        "interrupted = 0\n"
        "with Client() as client:\n"
        "    for left in range(150):\n"
        "        try:\n"
        "            sys.settrace(trace)\n"
        "            client.get_queue('q')\n"
        "            sys.settrace(None)\n"
        "        except KeyboardInterrupt:\n"
        "            interrupted += 1\n"
        "        assert client.get_queue('q').name == 'q'\n"
        "print(interrupted)\n"
    )
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert int(output) > 10


def test_a_forked_child_gets_an_error_and_does_not_hang(python):
    process = python(
        "import os\n"
        "from exchanged.client import Client\n"
        "client = Client()\n"
        "if os.fork() == 0:\n"
        "    try:\n"
        "        client.publish('', 'q')\n"
        "    except RuntimeError as error:\n"
        "        print(error, flush=True)\n"
        "    os._exit(0)\n"
        "os.wait()\n"
    )
    assert "does not survive a fork" in process.communicate()[0]


def test_proxy_variables_do_not_apply_to_loopback(client, daemon, vhost, nowhere, monkeypatch):
    for name in "grpc_proxy", "https_proxy", "http_proxy":
        monkeypatch.setenv(name, f"http://{nowhere}")
    for name in "no_grpc_proxy", "no_proxy":
        monkeypatch.delenv(name, raising=False)
    with Client(daemon.address, vhost=vhost) as other:
        assert other.get_queue("q").name == "q"


def test_a_client_that_nothing_refers_to_closes_itself(client, daemon, vhost):
    client.publish("", "q")
    next(Client(daemon.address, vhost=vhost).consume("q")).ack()
    wait_until(lambda: client.get_queue("q").consumers == 0)
    assert client.get_queue("q").ready == 0


@pytest.mark.parametrize("server", ["", "host", "host:0", "host:65536", "http://host:1", "::1:1"])
def test_a_server_must_be_a_host_and_a_port(server):
    with pytest.raises(ValueError, match="HOST:PORT"):
        AsyncClient(server)


def test_both_clients_have_the_same_methods():
    def public(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    assert public(Client) == public(AsyncClient)
