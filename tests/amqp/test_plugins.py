"""The delayed and the consistent-hash exchange, declared as for RabbitMQ's plugins."""

import time

import pika
import pytest
from pika.exceptions import UnroutableError

from tests.amqp.clients import Inbox, channel_closed, confirming, connect, drain, numbers, ready

HOUR = 3_600_000


@pytest.fixture
def channel(daemon, vhost):
    with connect(daemon, vhost) as connection:
        yield confirming(connection)


@pytest.fixture
def later(channel):
    """Publishes, as mandatory, to a delayed topic exchange that leads `job.*` to the queue q."""
    arguments = {"x-delayed-type": "topic"}
    channel.exchange_declare("later", "x-delayed-message", durable=True, arguments=arguments)
    channel.queue_declare("q", durable=True)
    channel.queue_bind("q", "later", "job.*")

    def publish(body, delay=None, key="job.new"):
        properties = pika.BasicProperties(headers=None if delay is None else {"x-delay": delay})
        channel.basic_publish("later", key, body, properties, mandatory=True)

    return publish


def partitions(channel, weights, arguments=None):
    channel.exchange_declare("x", "x-consistent-hash", durable=True, arguments=arguments)
    for queue, weight in weights.items():
        channel.queue_declare(queue)
        channel.queue_bind(queue, "x", str(weight))


@pytest.mark.parametrize("delay", [300, "300"])
def test_a_delayed_message_comes_when_due_and_not_behind_a_longer_one(channel, later, delay):
    inbox, start = Inbox(channel), time.time()
    later(b"far", HOUR)
    later(b"near", delay)
    [(method, properties, body)] = inbox.take(1)
    assert time.time() - start >= 0.299
    assert (method.exchange, method.routing_key, body) == ("later", "job.new", b"near")
    assert properties.headers == {"x-delay": delay}


@pytest.mark.parametrize("delay", [None, 0, -5])
def test_without_a_delay_a_message_is_routed_or_returned_at_once(channel, later, delay):
    later(b"now", delay)
    assert drain(channel) == [b"now"]
    with pytest.raises(UnroutableError):
        later(b"lost", delay, key="other")


@pytest.mark.parametrize("key", ["job.new", "bound.to.nothing"])
def test_a_delayed_mandatory_message_is_held_and_not_returned(channel, later, wire, key):
    later(b"held", HOUR, key)
    assert wire.call("GetExchange", name="later").stats.delayed == 1
    assert ready(channel) == 0


@pytest.mark.parametrize("arguments", [None, {"x-delayed-type": "x-delayed-message"}])
def test_a_delayed_exchange_needs_a_type_to_route_by(channel, arguments):
    with channel_closed(406):
        channel.exchange_declare("later", "x-delayed-message", arguments=arguments)


def test_keys_are_shared_out_by_weight_and_each_keeps_its_queue(channel):
    partitions(channel, {"a": 2, "b": 18})
    batch = channel.connection.channel()
    batch.tx_select()
    for key in numbers(200) * 2:
        batch.basic_publish("x", key.decode(), key)
    batch.tx_commit()
    light, heavy = (Inbox(channel, q).bodies(n) for q, n in [(q, ready(channel, q)) for q in "ab"])
    assert sorted(light + heavy) == sorted(numbers(200) * 2)
    assert not set(light) & set(heavy)
    assert 0 < len(light) < len(heavy) / 3


def test_a_header_is_hashed_in_place_of_the_key(channel):
    partitions(channel, {"a": 10, "b": 10}, {"hash-header": "customer"})
    for customer in numbers(20):
        properties = pika.BasicProperties(headers={"customer": customer.decode()})
        for key in ("one", "two"):
            channel.basic_publish("x", key, customer, properties)
    first, second = (set(drain(channel, queue)) for queue in "ab")
    assert first and second
    assert sorted([*first, *second]) == sorted(numbers(20))


def test_a_binding_key_that_is_no_weight_is_refused(channel):
    with channel_closed(406):
        partitions(channel, {"a": "heavy"})
