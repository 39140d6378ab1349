import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from exchanged.client import AsyncClient, Client, Message, NotFound
from tests.harness import wait_until


def fill(client, count):
    client.publish_batch(Message("", "q", b"%d" % n) for n in range(count))


def depth(client):
    queue = client.get_queue("q")
    return queue.ready, queue.unacked, queue.consumers


def test_a_delivery_has_all_that_was_published(client):
    properties = {"message_id": "m", "content_type": "t", "correlation_id": "c", "reply_to": "r"}
    client.bind("amq.topic", queue="q", key="#")
    receipt = client.publish("amq.topic", "a.b", bytearray(b"body"), **properties)
    delivery = next(client.consume("q"))
    assert (delivery.exchange, delivery.routing_key, delivery.body) == ("amq.topic", "a.b", b"body")
    assert {name: getattr(delivery, name) for name in properties} == properties
    assert delivery.sequence == delivery.origin == receipt.sequence
    assert (delivery.redelivered, delivery.returns, delivery.headers) == (False, 0, {})
    assert abs(delivery.publish_time - datetime.now(UTC)) < timedelta(hours=1)


def test_a_delayed_delivery_names_the_sequence_of_its_receipt(client):
    client.declare_exchange("later", "x-delayed-message", arguments={"x-delayed-type": "fanout"})
    client.bind("later", queue="q")
    receipt = client.publish("later", "", delay=timedelta(milliseconds=20))
    delivery = next(client.consume("q"))
    assert delivery.origin == receipt.sequence != delivery.sequence
    assert delivery.headers == {"x-delay": 20}


def test_only_the_first_settlement_of_a_delivery_counts(client):
    fill(client, 1)
    with client.consume("q") as deliveries:
        first = next(deliveries)
        first.requeue()
        again = next(deliveries)
        first.ack()
    assert (again.sequence, again.redelivered, again.returns) == (first.sequence, True, 1)
    assert depth(client) == (1, 0, 0)


@pytest.mark.parametrize("settle", ["ack", "reject"])
def test_settlements_hold_when_an_exception_leaves_the_block(client, settle):
    fill(client, 3)
    with pytest.raises(KeyError), client.consume("q") as deliveries:
        getattr(next(deliveries), settle)()
        raise KeyError
    assert depth(client) == (2, 0, 0)


def test_closing_the_client_closes_its_consumers(client, daemon, vhost):
    fill(client, 3)
    with Client(daemon.address, vhost=vhost) as other:
        deliveries = other.consume("q")
        next(deliveries).ack()
    assert depth(client) == (2, 0, 0)
    assert list(deliveries) == []


def test_breaking_out_of_a_plain_loop_ends_the_subscription(client):
    fill(client, 3)
    for delivery in client.consume("q"):
        delivery.ack()
        break
    wait_until(lambda: depth(client) == (2, 0, 0))


def test_deliveries_can_be_settled_after_a_plain_loop(client):
    fill(client, 3)
    deliveries = list(client.consume("q", limit=3))
    assert depth(client) == (0, 3, 1)
    for delivery in deliveries:
        delivery.ack()
    wait_until(lambda: depth(client) == (0, 0, 0))


def test_an_idle_timeout_ends_the_loop_and_not_the_subscription(client):
    with client.consume("q", idle_timeout=timedelta(milliseconds=20)) as deliveries:
        assert list(deliveries) == []
        fill(client, 1)
        wait_until(lambda: [delivery.ack() for delivery in deliveries])
    assert depth(client) == (0, 0, 0)


@pytest.mark.parametrize(("limit", "prefetch"), [(1, 100), (5, 100), (7, 3), (4, 1)])
def test_a_limit_draws_no_more_messages_than_it_yields(client, limit, prefetch):
    fill(client, 20)
    with client.consume("q", limit=limit, prefetch=prefetch) as deliveries:
        assert len([delivery.ack() for delivery in deliveries]) == limit
        assert depth(client)[0] == 20 - limit
    assert depth(client) == (20 - limit, 0, 0)
    assert not any(delivery.redelivered for delivery in client.consume("q", limit=20 - limit))


def test_threads_can_share_a_consumer(client):
    fill(client, 2_000)

    def work(deliveries):
        return [(delivery.body, delivery.ack())[0] for delivery in deliveries]

    with client.consume("q", limit=2_000) as deliveries, ThreadPoolExecutor(4) as pool:
        shares = list(pool.map(work, [deliveries] * 4))
    assert sorted(int(body) for share in shares for body in share) == list(range(2_000))
    assert depth(client) == (0, 0, 0)


def test_another_thread_can_end_a_blocked_loop(client):
    deliveries = client.consume("q")
    with ThreadPoolExecutor(1) as pool:
        blocked = pool.submit(list, deliveries)
        deliveries.close()
        assert blocked.result() == []


def test_deleting_the_queue_ends_its_consumer_with_not_found(client):
    with client.consume("q") as deliveries:
        client.delete_queue("q")
        with pytest.raises(NotFound):
            next(deliveries)


@pytest.mark.parametrize(
    "options", [{"prefetch": 0}, {"prefetch": 65_536}, {"limit": 0}, {"idle_timeout": 0}]
)
def test_an_option_out_of_range_is_named(client, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        client.consume("q", **options)


def test_a_cancelled_task_keeps_its_settlements(client, daemon, vhost):
    fill(client, 1)

    async def work(consumer, acked):
        async with consumer.consume("q") as deliveries:
            async for delivery in deliveries:
                delivery.ack()
                acked.set()

    async def scenario():
        async with AsyncClient(daemon.address, vhost=vhost) as consumer:
            acked = asyncio.Event()
            task = asyncio.create_task(work(consumer, acked))
            await acked.wait()
            task.cancel()
            await asyncio.wait([task])
            return task.cancelled(), await consumer.get_queue("q")

    cancelled, queue = asyncio.run(scenario())
    assert cancelled
    assert (queue.ready, queue.unacked, queue.consumers) == (0, 0, 0)


def test_a_plain_async_loop_consumes_and_reports_a_missing_queue(client, daemon, vhost):
    fill(client, 2)

    async def scenario():
        async with AsyncClient(daemon.address, vhost=vhost) as consumer:
            async for delivery in consumer.consume("q", limit=2):
                delivery.ack()
            with pytest.raises(NotFound):
                await anext(consumer.consume("nope"))

    asyncio.run(scenario())
    assert depth(client) == (0, 0, 0)
