import asyncio

import aio_pika
import pytest
from aio_pika import Message
from aio_pika.exceptions import DeliveryError, PublishError
from aio_pika.patterns import RPC

from tests.amqp.clients import in_a_loop, numbers, url


@pytest.fixture
def address(daemon, vhost):
    return url(daemon, vhost)


async def ready(channel, name="q"):
    underlay = await channel.get_underlay_channel()
    return (await underlay.queue_declare(name, passive=True)).message_count


@in_a_loop
async def test_publishes_in_flight_together_are_confirmed_and_arrive_in_order(address):
    async with await aio_pika.connect(address) as connection:
        channel = await connection.channel()
        exchange = await channel.declare_exchange("x", "topic")
        queue = await channel.declare_queue("q")
        await queue.bind(exchange, "a.*")
        confirms = await asyncio.gather(
            *(exchange.publish(Message(body), "a.b") for body in numbers(300))
        )
        assert {confirm.name for confirm in confirms} == {"Basic.Ack"}
        await channel.set_qos(prefetch_count=7)
        async with queue.iterator() as messages:
            for expected in numbers(300):
                async with (await anext(messages)).process() as message:
                    assert message.body == expected
        await channel.close()
        assert await ready(await connection.channel()) == 0


@in_a_loop
async def test_each_publish_in_flight_gets_its_own_outcome(address):
    async with await aio_pika.connect(address) as connection:
        channel = await connection.channel(on_return_raises=True)
        await channel.declare_queue("q")
        bounds = {"x-max-length": 1, "x-overflow": "reject-publish"}
        await channel.declare_queue("full", arguments=bounds)
        await channel.default_exchange.publish(Message(b""), "full")
        keys = ["q", "nowhere", "full", "q", "full", "nowhere", "q"]
        outcomes = await asyncio.gather(
            *(channel.default_exchange.publish(Message(b""), key) for key in keys),
            return_exceptions=True,
        )
        failures = {"nowhere": PublishError, "full": DeliveryError}
        failed = [type(each) if isinstance(each, Exception) else None for each in outcomes]
        assert failed == [failures.get(key) for key in keys]
        assert await ready(channel) == 3


@in_a_loop
async def test_a_transaction_that_raises_is_rolled_back(address):
    async with await aio_pika.connect(address) as connection:
        channel = await connection.channel(publisher_confirms=False)
        queue = await channel.declare_queue("q")
        with pytest.raises(KeyError):
            async with channel.transaction():
                await channel.default_exchange.publish(Message(b"undone"), "q")
                raise KeyError
        async with channel.transaction():
            await channel.default_exchange.publish(Message(b"done"), "q")
        assert (await queue.get(timeout=None)).body == b"done"
        assert await queue.get(fail=False, timeout=None) is None


@in_a_loop
async def test_a_message_whose_handler_fails_comes_again(address):
    async with await aio_pika.connect(address) as connection:
        channel = await connection.channel()
        queue = await channel.declare_queue("q")
        await channel.default_exchange.publish(Message(b"work"), "q")
        async with queue.iterator() as messages:
            with pytest.raises(KeyError):
                async with (await anext(messages)).process(requeue=True):
                    raise KeyError
            again = await anext(messages)
        assert (again.body, again.redelivered) == (b"work", True)


@in_a_loop
async def test_the_rpc_pattern_carries_results_and_errors(address):
    async def divide(*, top, bottom):
        return top / bottom

    async with await aio_pika.connect(address) as one, await aio_pika.connect(address) as two:
        server = await RPC.create(await one.channel())
        caller = await RPC.create(await two.channel())
        await server.register("divide", divide, auto_delete=True)
        calls = (caller.proxy.divide(top=top, bottom=2) for top in range(20))
        assert await asyncio.gather(*calls) == [top / 2 for top in range(20)]
        with pytest.raises(ZeroDivisionError):
            await caller.proxy.divide(top=1, bottom=0)
        with pytest.raises(aio_pika.exceptions.MessageProcessError):
            await caller.proxy.nobody_serves_this()
        await caller.close()
        await server.close()


@in_a_loop
async def test_a_robust_connection_carries_on_over_restarts(start_daemon):
    daemon, back, arrived = start_daemon(), asyncio.Event(), asyncio.Queue()
    async with await aio_pika.connect_robust(url(daemon), reconnect_interval=0.1) as connection:
        connection.reconnect_callbacks.add(lambda *_: back.set())
        channel = await connection.channel()
        exchange = await channel.declare_exchange("x", "fanout")
        kept = await channel.declare_queue("kept", durable=True)
        passing = await channel.declare_queue("passing", exclusive=True)
        await passing.bind(exchange)
        for queue in (kept, passing):
            await queue.consume(arrived.put)
        await channel.default_exchange.publish(Message(b"held", delivery_mode=2), "kept")
        assert not (await arrived.get()).redelivered

        for end in (daemon.kill, daemon.stop):
            back.clear()
            await asyncio.to_thread(end)
            await asyncio.to_thread(daemon.start)
            await back.wait()
            held = await arrived.get()
            assert (held.body, held.redelivered) == (b"held", True)
            await exchange.publish(Message(b"new"), "")
            assert (await arrived.get()).body == b"new"
