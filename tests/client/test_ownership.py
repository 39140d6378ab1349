"""Flags, generated names, exclusive consumers and own queues."""

import asyncio
from contextlib import closing

import pytest

from exchanged.client import (
    AsyncClient,
    Binding,
    Client,
    FailedPrecondition,
    NotFound,
    OwnQueue,
)
from tests.client.relay import Relay
from tests.harness import wait_until

ORDERS = [Binding(source="amq.topic", key="order.*")]


@pytest.mark.parametrize("flag", ["transient", "auto_delete", "internal"])
def test_a_flag_of_an_exchange_is_read_back_alone(client, flag):
    client.declare_exchange("e", "fanout", **{flag: True})
    assert [name for name, v in vars(client.get_exchange("e")).items() if v is True] == [flag]


@pytest.mark.parametrize("flag", ["transient", "auto_delete"])
def test_a_flag_of_a_queue_is_read_back_alone(client, flag):
    assert client.declare_queue("r", **{flag: True}) == "r"
    assert [name for name, v in vars(client.get_queue("r")).items() if v is True] == [flag]


def test_a_generated_name_is_returned(client):
    name = client.declare_queue("", generate_name=True)
    assert [each.name for each in client.list_queues()] == [name, "q"]


def test_an_exclusive_consumer_is_refused_at_once_beside_another(client):
    with client.consume("q") as first, pytest.raises(FailedPrecondition) as caught:
        client.consume("q", exclusive=True)
    assert (first.queue, caught.value.reason) == ("q", "EXCLUSIVE_CONSUMER")


def test_an_own_queue_lasts_as_long_as_its_consumer(client, daemon, vhost):
    rush = Binding(source="amq.match", arguments={"rush": True})
    own = OwnQueue(arguments={"x-max-length": 5}, bindings=[*ORDERS, rush])

    async def scenario():
        listener = AsyncClient(daemon.address, vhost=vhost)
        async with listener, listener.consume(own, limit=2) as deliveries:
            made = await listener.get_queue(deliveries.queue)
            assert (made.exclusive, made.arguments) == (True, {"x-max-length": 5})
            for key in ("other", "order.paid"):
                await listener.publish("amq.topic", key)
            await listener.publish("amq.match", "k", headers={"rush": True})
            return [delivery.routing_key async for delivery in deliveries]

    assert asyncio.run(scenario()) == ["order.paid", "k"]
    assert [each.name for each in client.list_queues()] == ["q"]


@pytest.mark.parametrize(
    ("binding", "error"),
    [
        (Binding(source="amq.topic", queue="q"), TypeError),
        ("amq.topic", TypeError),
        (Binding(source="missing"), NotFound),
    ],
)
def test_a_wrong_binding_fails_the_call(client, binding, error):
    with pytest.raises(error):
        client.consume(OwnQueue(bindings=[binding]))


def test_own_queues_are_declared_anew_after_a_break(own_daemon):
    with Client(own_daemon.address) as client:
        consumers = [client.consume(OwnQueue(name=n, bindings=ORDERS)) for n in ("", "mine")]
        first = consumers[0].queue
        client.publish("amq.topic", "order.lost")
        own_daemon.crash_and_restart()
        wait_until(lambda: len(client.list_bindings()) == 2)
        client.publish("amq.topic", "order.new")
        assert [next(each).routing_key for each in consumers] == ["order.new"] * 2
        assert consumers[0].queue != first
        assert [each.queue for each in consumers] == [b.queue for b in client.list_bindings()]


@pytest.fixture
def relay(daemon):
    with closing(Relay(daemon.address)) as relay:
        yield relay


@pytest.mark.parametrize("queue", ["q", OwnQueue(name="mine")])
def test_after_a_break_a_consumer_waits_for_its_old_stream_to_go(client, relay, vhost, queue):
    def has_subscribed_again():
        client.publish("", consumer.queue, b"after")
        return b"after" in relay.answers

    with Client(relay.address, vhost=vhost) as far, far.consume(queue, exclusive=True) as consumer:
        tell_the_daemon = relay.break_unseen()
        wait_until(lambda: b"exclusive" in relay.answers)
        tell_the_daemon()
        wait_until(has_subscribed_again)
        assert next(consumer).body == b"after"


def test_a_queue_that_stays_taken_ends_the_consumer_after_the_timeout(client, relay, vhost):
    with Client(relay.address, vhost=vhost, timeout=2) as far:
        consumer = far.consume("q", exclusive=True)
        relay.break_unseen()
        with pytest.raises(FailedPrecondition, match="exclusive consumer"):
            next(consumer)
