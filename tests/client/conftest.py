import contextlib
import os
import signal
import socket

import pytest

from exchanged.client import Client


@pytest.fixture
def client(daemon, vhost):
    """A client of a fresh virtual host that has the queue "q"."""
    with Client(daemon.address, vhost=vhost) as client:
        client.declare_queue("q")
        yield client


@pytest.fixture
def own_daemon(start_daemon):
    """A daemon that the test may kill, with the queue "q"."""
    daemon = start_daemon()
    with Client(daemon.address) as client:
        client.declare_queue("q")
    return daemon


@pytest.fixture
def frozen(own_daemon):
    """Within `with frozen():`, `own_daemon` keeps its connections and answers nothing."""

    @contextlib.contextmanager
    def freeze():
        pid = own_daemon.pid
        os.kill(pid, signal.SIGSTOP)
        os.waitpid(pid, os.WUNTRACED)
        try:
            yield
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)

    return freeze


@pytest.fixture
def nowhere():
    """An address that refuses connections: its port is ours, and we do not listen."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"
