import json
import shlex

import pytest

from exchanged.cli.app import run
from exchanged.client import Client


@pytest.fixture
def client(daemon, vhost, monkeypatch):
    """A client of a fresh virtual host. Entries that name none go there too."""
    monkeypatch.setenv("EXCHANGED_SERVER", daemon.address)
    monkeypatch.setenv("EXCHANGED_VHOST", vhost)
    with Client() as client:
        yield client


@pytest.fixture
def exchanged(capfd):
    """Runs a command line in this process, and gives its exit code, output and errors."""

    def command(line):
        capfd.readouterr()
        code = run(shlex.split(line))
        return (code, *capfd.readouterr())

    return command


@pytest.fixture
def load(client, exchanged, tmp_path, monkeypatch):
    """Imports bytes, text or a value as the file d.json."""
    monkeypatch.chdir(tmp_path)

    def load(content, flags=""):
        if not isinstance(content, str | bytes):
            content = json.dumps(content, indent=1)
        (tmp_path / "d.json").write_bytes(content.encode() if isinstance(content, str) else content)
        return exchanged(f"import d.json {flags}")

    return load
