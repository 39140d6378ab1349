from contextlib import ExitStack

import pytest

from tests.amqp.raw import Peer


@pytest.fixture
def open_peer(daemon, vhost):
    """Opens raw connections to the test's virtual host, each with channel 1."""
    with ExitStack() as peers:
        yield lambda **tuning: peers.enter_context(Peer(daemon.amqp_address)).open(vhost, **tuning)


@pytest.fixture
def peer(open_peer):
    """A raw connection that has declared the queue "q"."""
    opened = open_peer()
    opened.call("queue.declare", queue="q")
    return opened
