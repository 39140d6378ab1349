"""What is offered. tests/interop/test_completion.py presses Tab in real shells."""

import shlex
import socket

import pytest


@pytest.fixture
def offered(exchanged, monkeypatch):
    monkeypatch.setattr("exchanged.cli.completion._PATIENCE", 60)

    def complete(line):
        code, output, errors = exchanged(
            f"completion zsh --line {shlex.quote(f'exchanged {line}')}"
        )
        assert (code, errors) == (0, "")
        return output.splitlines()

    return complete


@pytest.mark.parametrize(
    "line, words",
    [
        ("pu", ["purge", "publish", "pull"]),
        ("list q", ["queues"]),
        ("consume --cou", ["--count"]),
        ("top --no", ["--no-tls"]),
        ("top --sort a", ["acked"]),
        ("log --outcome=un", ["--outcome=unrouted"]),
        ("declare exchange e --type x-j", ["x-jms-queue", "x-jms-topic"]),
        ("completion ", ["bash", "zsh", "fish"]),
        ("consume ", ["q"]),
        ("consume --count 3 --json ", ["q"]),
        ("consume --count wrong '", ["q"]),
        ("consume q ", []),
        ("bind amq.t", ["amq.topic"]),
        ("bind amq.topic --queue ", ["q"]),
        ("delete queue ", ["q"]),
        ("declare queue ", []),
        ("top --vhost /", ["/"]),
        ("consume --vhost absent ", []),
        ("consume --server wrong ", []),
        ("publish e k --file ", []),
        ("nonsense ", []),
    ],
)
def test_what_is_offered(offered, line, words):
    assert offered(line) == words


def test_a_name_that_a_terminal_would_act_on_is_left_out(offered, client):
    client.declare_queue("q\x1b[2J\nrm")
    assert offered("consume ") == ["q"]


def test_without_a_daemon_it_is_quiet(offered, monkeypatch):
    monkeypatch.setattr("exchanged.cli.completion._PATIENCE", 0.1)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        assert offered(f"consume --server 127.0.0.1:{held.getsockname()[1]} ") == []
