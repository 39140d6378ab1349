import asyncio
import re

import pytest

from exchanged.client import (
    AsyncClient,
    Client,
    ClientClosed,
    DeadlineExceeded,
    Message,
    Unavailable,
)
from tests.harness import wait_until


def test_unconfirmed_publishes_are_sent_again_in_order(own_daemon, frozen):
    sent = [b"%d" % n for n in range(3_000)]
    with Client(own_daemon.address) as client:
        client.publish("", "q", sent[0])
        with frozen():
            confirmations = [client.publish_nowait("", "q", body) for body in sent[1:]]
            with pytest.raises(TimeoutError):
                confirmations[0].result(timeout=0.05)
            own_daemon.kill()
        own_daemon.start()
        client.flush()
        with client.consume("q", prefetch=len(sent), limit=len(sent)) as deliveries:
            assert [delivery.body for delivery in deliveries] == sent


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_a_consumer_resubscribes_and_its_old_deliveries_settle_nothing(own_daemon, end):
    with Client(own_daemon.address) as client:
        client.publish_batch(Message("", "q", body) for body in (b"0", b"1", b"2"))
        with client.consume("q") as deliveries:
            old = next(deliveries)
            getattr(own_daemon, end)()
            own_daemon.start()
            wait_until(lambda: client.get_queue("q").unacked == 3)
            client.publish("", "q", b"3")
            old.ack()
            new = [next(deliveries) for _ in range(4)]
            new[1].ack()
        assert [delivery.body for delivery in new] == [b"0", b"1", b"2", b"3"]
        assert new[0].redelivered
        with client.consume("q", limit=3) as deliveries:
            assert [delivery.body for delivery in deliveries] == [b"0", b"2", b"3"]


def test_an_outage_past_the_timeout_is_an_error_and_the_client_outlives_it(own_daemon):
    with Client(own_daemon.address, timeout=3) as client:
        idle = client.consume("q", idle_timeout=60)
        own_daemon.kill()
        with pytest.raises(Unavailable):
            client.publish("", "q", b"lost")
        with pytest.raises(Unavailable):
            next(idle)
        own_daemon.start()
        client.wait_ready(timeout=30)
        client.publish_nowait("", "q", b"kept").result()
        assert next(client.consume("q")).body == b"kept"


def test_closing_says_when_settlements_may_be_lost(own_daemon):
    with Client(own_daemon.address) as client:
        client.publish("", "q")
        deliveries = client.consume("q")
        delivery = next(deliveries)
        own_daemon.kill()
        delivery.ack()
        with pytest.raises(Unavailable, match="may be delivered again"):
            deliveries.close()


def test_a_silent_daemon_holds_no_call_past_the_timeout(own_daemon, frozen):
    with Client(own_daemon.address, timeout=0.3) as client:
        client.wait_ready(timeout=30)
        with frozen():
            for call in client.list_queues, lambda: client.publish("", "q"):
                with pytest.raises(DeadlineExceeded, match=re.escape(own_daemon.address)):
                    call()


def test_closing_the_client_ends_a_call_under_way(own_daemon, frozen):
    async def scenario():
        client = AsyncClient(own_daemon.address)
        await client.wait_ready()
        with frozen():
            call = asyncio.create_task(client.list_queues())
            await asyncio.sleep(0)
            await client.close()
            await call

    with pytest.raises(ClientClosed):
        asyncio.run(scenario())


@pytest.mark.parametrize(
    "call",
    [
        lambda client: client.declare_queue("q"),
        lambda client: client.purge_queue("q"),
        lambda client: client.publish("", "q"),
        lambda client: client.publish_batch([Message("", "q")]),
        lambda client: client.consume("q"),
        lambda client: (client.publish_nowait("", "q"), client.flush()),
    ],
)
def test_an_unreachable_daemon_is_named(nowhere, call):
    with (
        Client(nowhere, timeout=0.1) as client,
        pytest.raises(Unavailable, match=re.escape(nowhere)),
    ):
        call(client)
