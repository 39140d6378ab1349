"""A client that publishes all the time, so that the players' commands share their turns with it."""

import threading
from contextlib import contextmanager

from tests.interop.differential.commands import Command
from tests.interop.differential.content import Content
from tests.interop.differential.link import Link

_PUBLISH = Command("Basic.Publish", {"routing_key": "no such queue"}, Content({}, b""))


@contextmanager
def busy_neighbour(address):
    link, done = Link(address), threading.Event()
    link.open(1)

    def publish():
        while not done.wait(0.0003):
            link.send(1, _PUBLISH)

    (thread := threading.Thread(target=publish)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        link.drop()
