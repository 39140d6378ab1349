"""A message with every type of header goes from each language's client to each other's.

Every language builds the message from its own values, and compares what it gets with that.
"""

import itertools
import subprocess
from datetime import UTC, datetime
from functools import partial

import pytest

from exchanged.client import Client
from tests.interop import go, node

# A first build of gRPC for Go takes minutes on a small machine.
pytestmark = pytest.mark.timeout(600)

QUEUE = "samples"
SAMPLE = {
    "body": bytes(range(256)),
    "message_id": "id-é",
    "content_type": "application/octet-stream",
    "correlation_id": "c",
    "reply_to": "r",
    "headers": {
        "string": "héllo ✓",
        "empty_string": "",
        "int": 42,
        "int_min": -(2**63),
        "int_max": 2**63 - 1,
        "double": 0.1,
        "whole_double": 2.0,
        "true": True,
        "false": False,
        "bytes": b"\x00\xff",
        "time": datetime(2030, 1, 2, 3, 4, 5, 678_000, tzinfo=UTC),
        "list": [1, "two", [3.5]],
        "table": {"k": {"n": None}},
        "null": None,
    },
}


def typed(value):
    """For comparing, since 2 == 2.0 and 1 == True."""
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    return type(value), value


def in_python(action, address, vhost):
    with Client(address, vhost=vhost) as client:
        if action == "publish":
            client.publish("", QUEUE, **SAMPLE)
            return
        with client.consume(QUEUE, limit=1) as deliveries:
            (delivery,) = deliveries
            arrived = {name: getattr(delivery, name) for name in SAMPLE}
            assert typed(arrived) == typed(SAMPLE), repr(arrived)
            delivery.ack()


def in_program(command, action, address, vhost):
    arguments = [*command(), action, address, vhost, QUEUE]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


LANGUAGES = {
    "python": in_python,
    "node": partial(in_program, lambda: node.command("test/interop.js")),
    "go": partial(in_program, lambda: [go.build("./internal/interop")]),
}


@pytest.fixture
def client(daemon, vhost):
    with Client(daemon.address, vhost=vhost) as connected:
        connected.declare_queue(QUEUE)
        yield connected


@pytest.mark.parametrize(("publisher", "consumer"), list(itertools.permutations(LANGUAGES, 2)))
def test_a_message_crosses_unchanged(daemon, vhost, client, publisher, consumer):
    LANGUAGES[publisher]("publish", daemon.address, vhost)
    assert client.get_queue(QUEUE).ready == 1
    LANGUAGES[consumer]("consume", daemon.address, vhost)
    queue = client.get_queue(QUEUE)
    assert (queue.ready, queue.unacked) == (0, 0)


@pytest.mark.parametrize("consumer", LANGUAGES)
def test_each_consumer_would_notice_a_changed_type(daemon, vhost, client, consumer):
    client.publish("", QUEUE, **SAMPLE | {"headers": SAMPLE["headers"] | {"whole_double": 2}})
    with pytest.raises(AssertionError, match="whole_double"):
        LANGUAGES[consumer]("consume", daemon.address, vhost)
