import pytest

from exchanged.v1.message_pb2 import AmqpProperties
from exchanged.v1.messaging_pb2 import OUTCOME_REFUSED, OUTCOME_ROUTED, OwnQueue
from tests.harness import wait_until
from tests.wire import binding, message, refused, table

LISTENER = {"configure": ["amq.gen-*"], "consume": ["amq.gen-*", "amq.topic"]}
OWN = OwnQueue(bindings=[binding("amq.topic", "#")])


def queues(site):
    return site.admin.call("ListQueues").queues


@pytest.mark.parametrize(
    ("rights", "own"),
    [
        (LISTENER | {"configure": ["other"]}, OwnQueue()),
        (LISTENER | {"consume": ["amq.topic"]}, OWN),
        (LISTENER | {"consume": ["amq.gen-*"]}, OWN),
        (LISTENER, OwnQueue(arguments=table({"x-dead-letter-exchange": "amq.direct"}))),
    ],
    ids=["declare", "consume", "bind", "dead-letter"],
)
def test_an_own_queue_takes_every_right_that_its_steps_would(site, rights, own):
    with refused("PERMISSION_DENIED", "PERMISSION_DENIED"):
        site.user(**rights).consume("", own_queue=own)
    assert not queues(site)


def test_an_own_queue_goes_when_its_user_loses_the_right(site):
    consumer = site.user(**LISTENER).consume("", own_queue=OWN)
    site.admin.publish(message("amq.topic"))
    consumer.take(1)
    site.user(consume=["other"])
    with refused("PERMISSION_DENIED", "PERMISSION_DENIED"):
        consumer.receive()
    wait_until(lambda: not queues(site))


def test_a_generated_name_is_held_to_the_rights(site):
    with refused("PERMISSION_DENIED", "PERMISSION_DENIED"):
        site.user(configure=["app.*"]).call("DeclareQueue", generate_name=True)
    name = site.user(configure=["amq.gen-*"]).call("DeclareQueue", generate_name=True).name
    assert [entry.queue.name for entry in queues(site)] == [name]


@pytest.mark.parametrize("name", ["app", "admin"])
def test_a_user_id_must_be_the_publishers_name(site, name):
    def claiming(user_id, **fields):
        return message(amqp=AmqpProperties(user_id=user_id), **fields)

    site.admin.queue()
    wire = site.admin if name == "admin" else site.user(publish=["q"])
    with refused("PERMISSION_DENIED", "WRONG_USER_ID"):
        wire.publish(claiming(name), claiming("other"))
    stream = wire.publish_stream()
    once = {"idempotency_key": "k"}
    stream.send(wire.frame(claiming("other", **once), claiming(""), claiming(name, **once)))
    response = stream.receive()
    assert response.outcomes == [OUTCOME_REFUSED, OUTCOME_REFUSED, OUTCOME_ROUTED]
    assert {each.reason for each in response.refusals} == {"WRONG_USER_ID"}
    assert [each.message.amqp.user_id for each in site.admin.drain()] == [name]
