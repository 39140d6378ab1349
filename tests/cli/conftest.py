import shlex
import subprocess
import sys

import pytest

from exchanged.cli.app import run
from exchanged.client import Client


@pytest.fixture
def client(daemon, vhost, monkeypatch):
    """A client of a fresh virtual host with the queue "q". Commands go there too."""
    monkeypatch.setenv("EXCHANGED_SERVER", daemon.address)
    monkeypatch.setenv("EXCHANGED_VHOST", vhost)
    with Client() as client:
        client.declare_queue("q")
        yield client


@pytest.fixture
def exchanged(client, capfd):
    """Runs a command line in this process, and gives its exit code, output and errors."""

    def command(line):
        capfd.readouterr()
        code = run(shlex.split(line))
        return (code, *capfd.readouterr())

    return command


@pytest.fixture
def spawn(client):
    """Starts a command line as a process, by default with pipes."""
    started = []

    def start(line, **streams):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        command = [sys.executable, "-m", "exchanged.cli", *shlex.split(line)]
        started.append(subprocess.Popen(command, **(pipes | streams)))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
