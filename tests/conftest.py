import itertools
import signal

import pytest
from hypothesis import settings

from tests.harness import Daemon
from tests.rig import Rig
from tests.wire import Wire

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores SIGINT, and so would every process that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

_numbers = itertools.count(1)


@pytest.fixture(scope="session")
def daemon(tmp_path_factory):
    """Shared by all tests, each in a virtual host of its own."""
    shared = Daemon(tmp_path_factory.mktemp("shared"))
    try:
        yield shared.start()
        assert shared.stop() == 0
        assert "Traceback" not in shared.log, shared.log
    finally:
        shared.kill()


@pytest.fixture
def vhost(daemon):
    name = f"test-{next(_numbers)}"
    with Wire(daemon.address) as admin:
        admin.call("DeclareVhost", name=name)
        yield name
        admin.call("DeleteVhost", name=name)


@pytest.fixture
def wire(daemon, vhost):
    with Wire(daemon.address, vhost) as connected:
        yield connected


@pytest.fixture
def start_daemon(tmp_path):
    """Starts a daemon that the test may kill."""
    started = []

    def start(*flags):
        started.append(Daemon(tmp_path / f"daemon-{len(started)}", *flags))
        return started[-1].start()

    yield start
    for each in started:
        each.kill()


@pytest.fixture
def rig(tmp_path):
    made = Rig(tmp_path)
    yield made
    made.store.close()
