"""tests/interop/test_amqp_reply_codes.py proves the same cases against RabbitMQ."""

import pytest

from tests.amqp.misuse.cases import CASES
from tests.amqp.misuse.script import locked_queue, play_when_open
from tests.wire import Wire

VHOST = "misuse"


@pytest.fixture(scope="module")
def address(daemon):
    with Wire(daemon.address) as admin:
        admin.call("DeclareVhost", name=VHOST)
        with locked_queue(daemon.amqp_address, VHOST):
            yield daemon.amqp_address
        admin.call("DeleteVhost", name=VHOST)


@pytest.mark.parametrize("name", CASES)
def test_misuse_gets_its_reply_code(address, name):
    outcome, *steps = CASES[name]
    assert play_when_open(address, VHOST, steps) == outcome
