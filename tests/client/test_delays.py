import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from exchanged.client import AsyncClient, DelayedMessage, Message

HOUR = timedelta(hours=1)


@pytest.fixture(autouse=True)
def later(client):
    client.declare_exchange("later", "x-delayed-message", arguments={"x-delayed-type": "fanout"})
    client.bind("later", queue="q")


def test_both_clients_list_every_page_soonest_first(client, daemon, vhost):
    receipts = client.publish_batch(
        Message("later", "", delay=n * HOUR) for n in range(1_500, 0, -1)
    )
    soonest_first = [receipt.sequence for receipt in reversed(receipts)]

    async def scenario():
        async with AsyncClient(daemon.address, vhost=vhost) as other:
            return [held.sequence async for held in other.list_delayed("later")]

    assert [held.sequence for held in client.list_delayed("later")] == soonest_first
    assert asyncio.run(scenario()) == soonest_first


def test_a_cancel_counts_what_was_still_waiting(client):
    first, *_ = client.publish_batch(
        Message("later", "", delay=HOUR, message_id=name) for name in "abbccc"
    )
    choices = [{"sequence": first.sequence}] * 2 + [{"message_id": "b"}, {"all": True}]
    assert [client.cancel_delayed("later", **choice) for choice in choices] == [1, 0, 2, 3]


def test_a_message_is_rescheduled_to_a_time_or_by_a_delay(client):
    sequence = client.publish("later", "k", b"body", delay=HOUR, message_id="m").sequence
    due = datetime.now(UTC).replace(microsecond=0) + 5 * HOUR
    assert client.reschedule_delayed("later", message_id="m", due_time=due) == 1
    message = Message("later", "k", b"body", headers={"x-delay": 3_600_000}, message_id="m")
    assert list(client.list_delayed("later")) == [
        DelayedMessage(sequence=sequence, due_time=due, message=message)
    ]
    assert client.reschedule_delayed("later", sequence=sequence, delay=timedelta()) == 1
    assert next(client.consume("q")).origin == sequence
    assert client.reschedule_delayed("later", sequence=sequence, delay=HOUR) == 0
