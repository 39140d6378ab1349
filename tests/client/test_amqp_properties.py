from dataclasses import replace

import pytest

from exchanged.client import AmqpProperties, Message

TEXTS = dict.fromkeys(["content_encoding", "type", "user_id", "app_id", "cluster_id"], "é")
ALL = AmqpProperties(delivery_mode=2, priority=0, timestamp=2**64 - 1, **TEXTS)


@pytest.mark.parametrize("amqp", [None, AmqpProperties(), ALL])
def test_they_come_back_as_published(client, amqp):
    client.publish("", "q", amqp=amqp)
    client.publish_batch([Message("", "q", amqp=amqp)])
    logged = [entry.message for entry in client.read_log() if entry.message]
    with client.consume("q", limit=2) as deliveries:
        assert [each.amqp for each in (*logged, *deliveries)] == [amqp] * 4


def test_passing_them_on_keeps_the_encoded_form(client):
    client.publish("", "q", amqp=AmqpProperties(encoded=b"\0\0"))
    client.publish("", "q", amqp=replace(client.peek("q")[0].amqp, priority=1))
    passed_on = client.peek("q", limit=2)[1].amqp
    assert (passed_on.priority, passed_on.encoded) == (1, b"\0\0")


@pytest.mark.parametrize(
    ("amqp", "error", "words"),
    [
        ({"priority": 1}, TypeError, "must be AmqpProperties"),
        (AmqpProperties(priority=256), ValueError, "amqp.priority must be from 0 to 255"),
        (AmqpProperties(timestamp=-1), ValueError, "amqp.timestamp"),
        (AmqpProperties(timestamp=1.5), TypeError, "amqp.timestamp must be an int"),
    ],
)
def test_a_wrong_one_is_named_before_it_is_sent(client, amqp, error, words):
    with pytest.raises(error, match=words):
        client.publish("", "q", amqp=amqp)
