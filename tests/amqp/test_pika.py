import pika
import pytest
from pika.exceptions import NackError, UnroutableError

from tests.amqp.clients import (
    REPLY_TO,
    Inbox,
    channel_closed,
    confirming,
    connect,
    drain,
    fill,
    numbers,
    pump_until,
    ready,
)
from tests.harness import wait_until


@pytest.fixture
def connection(daemon, vhost):
    with connect(daemon, vhost) as connected:
        yield connected


@pytest.fixture
def channel(connection):
    """Confirming, and with the queue q."""
    made = confirming(connection)
    made.queue_declare("q", durable=True)
    return made


def test_a_confirmed_message_is_in_its_queue(channel):
    channel.exchange_declare("x", "topic", durable=True)
    channel.queue_bind("q", "x", "order.#")
    channel.basic_publish("x", "order.paid", b"one")
    channel.basic_publish("x", "order", b"two")
    channel.basic_publish("x", "other", b"three")
    method, _, body = channel.basic_get("q")
    assert (method.exchange, method.routing_key, body) == ("x", "order.paid", b"one")
    assert (method.delivery_tag, method.redelivered, method.message_count) == (1, False, 1)
    assert drain(channel) == [b"two"]


@pytest.mark.parametrize("size", [0, 131_064, 131_065, 3_000_000])
def test_a_body_arrives_whole_in_any_number_of_frames(channel, size):
    body = (bytes(range(251)) * (size // 251 + 1))[:size]
    channel.basic_publish("", "q", body)
    assert Inbox(channel).bodies(1) == [body]


def test_an_unrouted_mandatory_message_is_returned_before_its_confirm(channel):
    properties = pika.BasicProperties(message_id="m", headers={"a": 1})
    with pytest.raises(UnroutableError) as caught:
        channel.basic_publish("amq.direct", "nowhere", b"lost", properties, mandatory=True)
    [returned] = caught.value.messages
    assert (returned.method.reply_code, returned.method.reply_text) == (312, "NO_ROUTE")
    assert (returned.method.exchange, returned.method.routing_key) == ("amq.direct", "nowhere")
    assert (vars(returned.properties), returned.body) == (vars(properties), b"lost")
    channel.basic_publish("", "q", b"routed", mandatory=True)
    assert drain(channel) == [b"routed"]


def test_a_full_queue_nacks_and_the_channel_goes_on(channel):
    channel.queue_declare("full", arguments={"x-max-length": 1, "x-overflow": "reject-publish"})
    channel.basic_publish("", "full", b"first")
    with pytest.raises(NackError):
        channel.basic_publish("", "full", b"second")
    assert drain(channel, "full") == [b"first"]
    channel.basic_publish("", "full", b"third")
    assert drain(channel, "full") == [b"third"]


def test_a_mistake_closes_only_its_channel(connection, channel):
    with channel_closed(404):
        confirming(connection).basic_publish("absent", "q", b"")
    with channel_closed(406):
        connection.channel().queue_declare("q", durable=False)
    fill(channel, 1)
    assert drain(channel) == numbers(1)


def test_a_transaction_publishes_at_its_commit(connection, channel):
    transaction = connection.channel()
    transaction.tx_select()
    transaction.basic_publish("", "q", b"rolled back")
    transaction.tx_rollback()
    fill(transaction, 3)
    assert ready(transaction) == 0
    transaction.tx_commit()
    assert drain(channel) == numbers(3)


def test_a_transaction_acknowledges_at_its_commit(connection, channel):
    fill(channel, 2)
    transaction = connection.channel()
    transaction.tx_select()
    first, second = (transaction.basic_get("q")[0].delivery_tag for _ in range(2))
    transaction.basic_ack(second)
    transaction.tx_rollback()
    transaction.basic_ack(first)
    transaction.tx_commit()
    transaction.close()
    assert Inbox(channel).bodies(1) == [b"1"]
    assert ready(channel) == 0


@pytest.mark.parametrize("for_the_channel", [False, True])
def test_prefetch_bounds_what_a_consumer_holds(channel, for_the_channel):
    fill(channel, 10)
    channel.basic_qos(prefetch_count=3, global_qos=for_the_channel)
    inbox = Inbox(channel)
    held = inbox.take(3)
    assert ready(channel) == 7
    channel.basic_ack(held[1][0].delivery_tag, multiple=True)
    assert inbox.bodies(2) == numbers(3, 5)
    assert ready(channel) == 5


def test_consumers_share_a_queue_in_turn(connection, channel):
    inboxes = [Inbox(connection.channel(), auto_ack=True) for _ in range(2)]
    fill(channel, 6)
    assert sorted(each.bodies(3) for each in inboxes) == [numbers(0, 6, 2), numbers(1, 6, 2)]


@pytest.mark.parametrize(
    "give_back",
    [
        lambda holder: holder.basic_nack(2, multiple=True),
        lambda holder: [holder.basic_reject(tag) for tag in (2, 1)],
        lambda holder: holder.basic_recover(requeue=True),
        lambda holder: holder.close(),
        lambda holder: holder.connection.close(),
    ],
    ids=["nack", "reject", "recover", "channel closed", "connection closed"],
)
def test_what_is_given_back_is_redelivered_in_its_old_place(daemon, vhost, channel, give_back):
    fill(channel, 3)
    with connect(daemon, vhost) as other:
        holder = other.channel()
        assert [holder.basic_get("q")[2] for _ in range(2)] == numbers(2)
        give_back(holder)
        wait_until(lambda: ready(channel) == 3)
    again = [(body, method.redelivered) for method, _, body in Inbox(channel).take(3)]
    assert again == [(b"0", True), (b"1", True), (b"2", False)]


def test_a_cancelled_consumer_gets_no_more_and_can_still_acknowledge(connection, channel):
    holder = connection.channel()
    inbox = Inbox(holder)
    channel.basic_publish("", "q", b"before")
    [(method, _, _)] = inbox.take(1)
    holder.basic_cancel(inbox.tag)
    channel.basic_publish("", "q", b"after")
    holder.basic_ack(method.delivery_tag)
    holder.close()
    assert drain(channel) == [b"after"]


def test_a_consumer_is_told_that_its_queue_is_deleted(connection, channel):
    holder, cancelled = connection.channel(), []
    holder.add_on_cancel_callback(lambda frame: cancelled.append(frame.method.consumer_tag))
    inbox = Inbox(holder)
    channel.queue_delete("q")
    assert pump_until(connection, lambda: cancelled) == [inbox.tag]
    assert holder.queue_declare("q").method.consumer_count == 0


@pytest.mark.parametrize("direct", [False, True], ids=["exclusive queue", "direct reply-to"])
def test_a_server_answers_each_caller(daemon, vhost, channel, direct):
    requests = Inbox(channel, auto_ack=True)
    with connect(daemon, vhost) as one, connect(daemon, vhost) as two:
        answers = {}
        for name, caller in (("one", one.channel()), ("two", two.channel())):
            queue = REPLY_TO if direct else caller.queue_declare("", exclusive=True).method.queue
            answers[name] = Inbox(caller, queue, auto_ack=True)
            asking = pika.BasicProperties(reply_to=queue, correlation_id=name)
            caller.basic_publish("", "q", name.encode(), asking)
        for _, asked, body in requests.take(2):
            answering = pika.BasicProperties(correlation_id=asked.correlation_id)
            channel.basic_publish("", asked.reply_to, body.upper(), answering)
        for name, inbox in answers.items():
            [(_, properties, body)] = inbox.take(1)
            assert (properties.correlation_id, body) == (name, name.upper().encode())
