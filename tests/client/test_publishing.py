import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from exchanged.client import (
    AsyncClient,
    Client,
    ClientClosed,
    InvalidArgument,
    Message,
    NotFound,
    Outcome,
)

MIB = 2**20


def bodies(client, count):
    with client.consume("q", prefetch=count, limit=count) as deliveries:
        return [delivery.body for delivery in deliveries]


def test_the_receipt_tells_where_the_message_went(client):
    client.declare_exchange("later", "x-delayed-message", arguments={"x-delayed-type": "direct"})
    receipts = [
        client.publish("", "q"),
        client.publish("amq.topic", "nobody.listens"),
        client.publish("later", "q", delay=timedelta(hours=1)),
    ]
    assert [r.outcome for r in receipts] == [Outcome.ROUTED, Outcome.UNROUTED, Outcome.DELAYED]
    assert 0 < receipts[0].sequence < receipts[1].sequence < receipts[2].sequence


def test_more_publishes_than_the_window_holds_keep_their_order(client):
    sent = [b"%d" % n for n in range(25_000)]
    confirmations = [client.publish_nowait("", "q", body) for body in sent]
    client.flush()
    assert all(confirmation.done() for confirmation in confirmations)
    with client.consume("q", prefetch=5_000, limit=len(sent)) as deliveries:
        for delivery, body, confirmation in zip(deliveries, sent, confirmations, strict=True):
            assert (delivery.body, delivery.sequence) == (body, confirmation.result().sequence)
            delivery.ack()


def test_threads_that_share_a_client_each_get_their_own_receipts(client):
    def publish(body):
        return client.publish("", "q", body).sequence, body

    with ThreadPoolExecutor(8) as pool:
        sent = dict(pool.map(publish, [b"%d" % n for n in range(400)]))
    with client.consume("q", prefetch=400, limit=400) as deliveries:
        assert {delivery.sequence: delivery.body for delivery in deliveries} == sent


def test_concurrent_tasks_publish_in_the_order_of_their_calls(client, daemon, vhost):
    sent = [b"%d" % n for n in range(2_500)]

    async def scenario():
        async with AsyncClient(daemon.address, vhost=vhost) as publisher:
            await asyncio.gather(*(publisher.publish("", "q", body) for body in sent))

    asyncio.run(scenario())
    assert bodies(client, len(sent)) == sent


def test_a_cancelled_wait_disturbs_no_publish(client, daemon, vhost):
    async def scenario():
        async with AsyncClient(daemon.address, vhost=vhost) as publisher:
            first = asyncio.create_task(publisher.publish("", "q", b"1"))
            await asyncio.sleep(0)
            second = await publisher.publish_nowait("", "q", b"2")
            first.cancel()
            return await second

    assert asyncio.run(scenario()).outcome is Outcome.ROUTED
    assert bodies(client, 2) == [b"1", b"2"]


def test_flush_raises_once_for_failures_that_nobody_looked_at(client):
    for exchange in "nope", "", "nope":
        client.publish_nowait(exchange, "q")
    with pytest.raises(NotFound, match="nobody had asked for: 2"):
        client.flush()
    client.flush()
    assert client.get_queue("q").ready == 1


def test_flush_passes_over_the_failures_that_were_looked_at(client):
    seen = client.publish_nowait("seen", "q")
    client.publish_nowait("unseen", "q")
    with pytest.raises(NotFound):
        seen.result()
    with pytest.raises(NotFound):
        client.publish("awaited", "q")
    with pytest.raises(NotFound, match=r"(?s)unseen.*asked for: 1"):
        client.flush()


def test_closing_flushes_and_then_refuses_calls(client, daemon, vhost):
    other = Client(daemon.address, vhost=vhost)
    other.publish_nowait("", "q")
    other.publish_nowait("nope", "q")
    with pytest.raises(NotFound):
        other.close()
    other.close()
    assert client.get_queue("q").ready == 1
    for call in other.list_queues, lambda: other.publish("", "q"), lambda: other.consume("q"):
        with pytest.raises(ClientClosed):
            call()


def test_a_failure_in_closing_does_not_hide_the_programs_own_error(daemon, vhost):
    with (
        pytest.raises(KeyError, match="Closing failed too"),
        Client(daemon.address, vhost=vhost) as client,
    ):
        client.publish_nowait("nope", "q")
        raise KeyError("mine")


def test_an_unknown_virtual_host_refuses_each_message(daemon):
    with Client(daemon.address, vhost="nowhere") as client, pytest.raises(NotFound) as caught:
        client.publish("", "q")
    assert caught.value.reason == "VHOST_NOT_FOUND"


def test_a_message_beyond_grpcs_default_limit_gets_through(client):
    body = bytes(range(256)) * (15 * MIB // 256)
    client.publish("", "q", body)
    assert bodies(client, 1) == [body]


@pytest.mark.parametrize("size", [17 * MIB, 65 * MIB])
def test_an_oversized_message_fails_only_itself(client, size):
    client.publish_nowait("", "q", b"before")
    with pytest.raises(InvalidArgument) as caught:
        client.publish("", "q", bytes(size))
    assert caught.value.reason == "MESSAGE_TOO_LARGE"
    client.publish("", "q", b"after")
    assert bodies(client, 2) == [b"before", b"after"]


def test_a_batch_is_stored_whole_and_after_earlier_publishes(client):
    client.publish_nowait("", "q", b"0")
    receipts = client.publish_batch([Message("", "q", b"1"), Message("amq.topic", "k", b"2")])
    assert [receipt.outcome for receipt in receipts] == [Outcome.ROUTED, Outcome.UNROUTED]
    assert bodies(client, 2) == [b"0", b"1"]
    assert client.publish_batch([]) == []


def test_a_batch_with_one_bad_message_stores_nothing(client):
    with pytest.raises(NotFound):
        client.publish_batch([Message("", "q"), Message("nope", "q")])
    assert client.get_queue("q").ready == 0
