"""What tests/amqp expects of exchanged for each misuse is what a real RabbitMQ answers."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.amqp.misuse import handshake
from tests.amqp.misuse.cases import CASES
from tests.amqp.misuse.script import (
    ACCEPTED,
    DROPPED,
    GREETED,
    GREETED_IN_1_0,
    connection,
    locked_queue,
    play_from_start,
    play_when_open,
)

RABBITMQ_INSTEAD = {
    **{name: DROPPED for name, case in handshake.CASES.items() if type(case[0]) is handshake.Early},
    # It speaks AMQP 1.0 too, and offers that.
    **{name: GREETED_IN_1_0 for name, case in handshake.CASES.items() if case[0] == GREETED},
    # Its parser crashes, where exchanged reports a frame error.
    "an unknown class": DROPPED,
    "an unknown method": DROPPED,
    "a table with an unknown type": DROPPED,
    "a table with a value cut short": DROPPED,
    "a table with a name and no value": DROPPED,
    "a header without flags": connection(541),
    "a flag without its property": connection(541),
    "properties with bytes to spare": connection(541),
    "a second word of flags": connection(541),
    "headers that do not parse": connection(541),
    "declaring a made-up reply queue": connection(541),
    # It routes a transaction's message when it is published, and exchanged at the commit.
    "an exchange deleted before the commit": ACCEPTED,
    "more channels than agreed": connection(530),
    # It judges a body's size only when it has all of it.
    "a body that claims an exabyte": connection(505, "basic.publish"),
    # exchanged is more lenient.
    "PLAIN with an identity": DROPPED,
    "the least frame_max": DROPPED,
    # exchanged is stricter.
    "an unknown delivery mode": ACCEPTED,
}


@pytest.fixture(scope="module")
def address(rabbitmq):
    with locked_queue(rabbitmq.address, "/"):
        yield rabbitmq.address


def test_rabbitmq_ends_each_handshake_as_the_table_says(address):
    cases = handshake.CASES
    # All at once, since RabbitMQ waits three seconds before it drops a connection.
    with ThreadPoolExecutor(len(cases)) as pool:
        outcomes = pool.map(lambda case: play_from_start(address, case[1:]), cases.values())
    expected = {name: RABBITMQ_INSTEAD.get(name, case[0]) for name, case in cases.items()}
    assert dict(zip(cases, outcomes, strict=True)) == expected


@pytest.mark.parametrize("name", CASES)
def test_rabbitmq_answers_misuse_as_the_table_says(address, name):
    outcome, *steps = CASES[name]
    assert play_when_open(address, "/", steps) == RABBITMQ_INSTEAD.get(name, outcome)


def test_each_difference_names_a_case_that_differs():
    cases = handshake.CASES | CASES
    assert [name for name, outcome in RABBITMQ_INSTEAD.items() if cases[name][0] == outcome] == []
