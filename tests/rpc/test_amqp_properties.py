import pytest

from exchanged.v1.message_pb2 import AmqpProperties
from tests.wire import message, refused

TEXTS = ("content_encoding", "type", "user_id", "app_id", "cluster_id")
ALL = AmqpProperties(delivery_mode=2, priority=0, timestamp=2**64 - 1, **dict.fromkeys(TEXTS, "é"))


@pytest.mark.parametrize("amqp", [None, AmqpProperties(), ALL], ids=["none", "empty", "all"])
def test_they_arrive_as_sent_through_a_delay_and_a_death(wire, amqp):
    wire.queue()
    wire.queue("full", {"x-max-length": 0, "x-dead-letter-exchange": "amq.fanout"})
    wire.bind("amq.fanout", queue="q")
    wire.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"})
    wire.bind("later", queue="full")
    wire.publish(message(amqp=amqp), message("later", headers={"x-delay": 1}, amqp=amqp))
    for each in (delivery.message for delivery in wire.drain(count=2)):
        assert (each.amqp if each.HasField("amqp") else None) == amqp


@pytest.mark.parametrize("name", TEXTS)
def test_a_text_must_fit_amqp(wire, name):
    wire.publish(message(amqp=AmqpProperties(**{name: "a" * 255})))
    with refused("INVALID_ARGUMENT", "NAME_TOO_LONG") as error:
        wire.publish(message(amqp=AmqpProperties(**{name: "a" * 256})))
    assert f"amqp.{name}" in error.text


def test_the_encoded_form_is_bounded(wire):
    with refused("INVALID_ARGUMENT", "MESSAGE_TOO_LARGE"):
        wire.publish(message(amqp=AmqpProperties(encoded=bytes(2**20))))
