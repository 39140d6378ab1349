"""Delays through the real daemon. test_machine.py has those that need a clock to turn."""

import time

import pytest

from exchanged.v1 import messaging_pb2 as api
from tests.harness import wait_until
from tests.wire import message, refused

HOUR = 3_600_000


@pytest.fixture(autouse=True)
def _exchange(wire):
    wire.exchange("e", "x-delayed-message", {"x-delayed-type": "direct"})
    wire.queue()
    wire.bind("e", "k", queue="q")


def delayed(delay, key="k", body=b""):
    return message("e", key, body, {"x-delay": delay})


def test_each_message_arrives_after_its_own_delay(wire):
    cases = {"A": ("img.create", 3000), "B": ("img.log", 4000)}
    for name, (key, _) in cases.items():
        wire.queue(name)
        wire.bind("e", key, queue=name)
    began = time.time()
    sent = [delayed(delay, key) for key, delay in cases.values()]
    response = wire.publish(delayed(HOUR), *sent)
    assert list(response.outcomes) == [api.OUTCOME_DELAYED] * 3
    for index, (name, (_, delay)) in enumerate(cases.items()):
        (delivery,) = wire.drain(name, 1)
        assert time.time() - began >= delay / 1000
        assert delivery.message == sent[index]
        assert (delivery.origin, delivery.sequence) == (2 + index, 4 + index)
    assert wire.call("GetExchange", name="e").stats.delayed == 1


@pytest.mark.parametrize("delay", [0, -5, -0.5, "0", "-3", "0.0", -(2**63), -1e300])
def test_no_positive_delay_routes_at_once(wire, delay):
    assert (
        list(wire.publish(delayed(delay), message("e", "k")).outcomes) == [api.OUTCOME_ROUTED] * 2
    )


@pytest.mark.parametrize("delay", [1, 0.001, "1", "1.5", 5e-324, 10 * 365 * 24 * HOUR])
def test_a_delay_is_an_integer_a_float_or_a_decimal_string(wire, delay):
    assert list(wire.publish(delayed(delay)).outcomes) == [api.OUTCOME_DELAYED]


@pytest.mark.parametrize(
    "delay",
    [
        *(True, None, b"1", [1], "", "soon", "1e3", "1_0", " 1", "nan", "\u0661", "9" * 5000),
        *(float("nan"), float("inf"), 1e300, 2**63 - 1, 11 * 365 * 24 * HOUR),
    ],
    ids=lambda delay: repr(delay)[:20],
)
def test_any_other_delay_is_refused_but_only_by_a_delayed_exchange(wire, delay):
    with refused("INVALID_ARGUMENT", "INVALID_DELAY"):
        wire.publish(delayed(delay))
    assert wire.publish(message(headers={"x-delay": delay})).first_sequence == 1


def test_deleting_the_exchange_drops_what_it_holds(wire):
    wire.unbind("e", "k", queue="q")
    wire.publish(delayed(HOUR), delayed(HOUR + 1))
    with refused("FAILED_PRECONDITION", "EXCHANGE_IN_USE"):
        wire.call("DeleteExchange", name="e", if_unused=True)
    assert wire.call("DeleteExchange", name="e").dropped == 2


def test_a_body_is_stored_once_through_a_delay_and_ten_queues(daemon, wire):
    for name in "0123456789":
        wire.queue(name)
        wire.bind("e", "k", queue=name)
    body = bytes(2**20)
    wire.publish(*[delayed(1, body=body)] * 8)
    wait_until(lambda: wire.stats("9") == (8, 0, 0))
    assert [d.message.body for d in wire.drain("9")] == [body] * 8
    assert 8 * 2**20 < daemon.metric("exchanged_log_size_bytes", vhost=wire.vhost) < 9 * 2**20
