from datetime import UTC, datetime, timedelta

import pytest

from exchanged.client import Client, InvalidArgument, Message, ResourceExhausted
from tests.harness import wait_until

HOUR = timedelta(hours=1)
MOMENT = timedelta(milliseconds=1)


def fill(client, count):
    client.publish_batch(Message("", "q", b"%d" % n) for n in range(count))


def counts(client):
    queue = client.get_queue("q")
    return queue.ready, queue.unacked, queue.waiting


def test_a_message_expires_by_its_own_ttl(client):
    for ttl in HOUR + MOMENT, MOMENT, None:
        client.publish("", "q", ttl=ttl)
    wait_until(lambda: client.get_queue("q").ready == 2)
    assert [message.ttl for message in client.peek("q", limit=3)] == [HOUR + MOMENT, None]


def test_a_full_queue_refuses_a_publish(client):
    client.declare_queue("full", arguments={"x-max-length": 1, "x-overflow": "reject-publish"})
    client.publish("", "full")
    with pytest.raises(ResourceExhausted) as caught:
        client.publish("", "full")
    assert caught.value.reason == "QUEUE_FULL"


def test_each_requeue_has_its_own_pause(client):
    fill(client, 4)
    with client.consume("q", limit=4) as deliveries:
        for delivery, after in zip(list(deliveries), [HOUR, None, MOMENT, 2 * HOUR], strict=True):
            delivery.requeue(after=after)
    wait_until(lambda: counts(client) == (2, 0, 2))
    assert [message.body for message in client.peek("q", limit=4)] == [b"1", b"2"]


def test_a_pause_that_the_daemon_would_refuse_settles_nothing(client):
    fill(client, 1)
    with client.consume("q", limit=1) as deliveries:
        delivery = next(deliveries)
        for after in -MOMENT, timedelta(days=3653) + MOMENT:
            with pytest.raises(ValueError, match="ten years"):
                delivery.requeue(after=after)
        delivery.requeue(after=timedelta(days=3653))
    assert counts(client) == (0, 0, 1)


def test_another_client_settles_what_was_pulled(client, daemon, vhost):
    fill(client, 5)
    before = datetime.now(UTC)
    lease = client.pull("q", limit=4, lease=HOUR)
    assert before + HOUR <= lease.end_time <= datetime.now(UTC) + HOUR
    assert [message.body for message in lease.messages] == [b"0", b"1", b"2", b"3"]
    a, b, c, _ = (message.sequence for message in lease.messages)
    with Client(daemon.address, vhost=vhost) as other:
        assert (
            other.settle("q", lease.id, ack=[a], requeue=[b], reject=[c], requeue_after=HOUR) == 3
        )
    assert counts(client) == (1, 1, 1)
    assert client.settle("q", lease.id, ack=[a]) == 0


def test_a_settlement_after_the_lease_does_not_count(client):
    fill(client, 1)
    late = client.pull("q", lease=MOMENT)
    [again] = wait_until(lambda: client.pull("q")).messages
    assert again.redelivered
    assert client.settle("q", late.id, ack=[again.sequence]) == 0
    assert counts(client) == (0, 1, 0)


def test_a_peek_goes_past_one_response_and_takes_nothing(client):
    fill(client, 1_200)
    seen = client.peek("q", limit=1_100, after_sequence=50)
    assert [message.sequence for message in seen] == list(range(51, 1_151))
    assert counts(client) == (1_200, 0, 0)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda client: client.publish("", "q", ttl=5), TypeError),
        (lambda client: client.publish("", "q", ttl=-MOMENT), ValueError),
        (lambda client: client.pull("q", limit=0), ValueError),
        (lambda client: client.pull("q", lease=13 * HOUR), InvalidArgument),
        (lambda client: client.pull("q", lease=timedelta()), InvalidArgument),
        (lambda client: client.peek("q", limit=0), ValueError),
        (lambda client: client.cancel_delayed("x"), TypeError),
        (lambda client: client.cancel_delayed("x", sequence=1, all=True), TypeError),
        (lambda client: client.reschedule_delayed("x", sequence=1), TypeError),
        (lambda client: client.reschedule_delayed("x", delay=HOUR), TypeError),
        (lambda client: client.trace(), TypeError),
        (lambda client: client.read_log(position=1, since=datetime.now(UTC)), TypeError),
        (lambda client: client.read_log(since=datetime.now()), ValueError),
        (lambda client: client.read_log(kinds=["nonsense"]), ValueError),
        (lambda client: client.replay(to_queue=""), ValueError),
        (lambda client: client.redrive("q", limit=0), ValueError),
    ],
)
def test_a_wrong_argument_is_never_taken_for_a_default(client, call, error):
    with pytest.raises(error):
        call(client)
