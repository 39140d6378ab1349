import asyncio
from contextlib import asynccontextmanager

import pytest

from exchanged.drill.cluster.relay import Relay


@asynccontextmanager
async def relayed():
    """A connection through a relay to an echo server, and the lines that reach the server."""
    heard, relay = asyncio.Queue(), Relay()

    async def echo(reader, writer):
        try:
            async for line in reader:
                heard.put_nowait(line)
                writer.write(line)
        except ConnectionError:
            pass
        finally:
            writer.close()

    async with await asyncio.start_server(echo, "127.0.0.1", 0) as server:
        (address,) = await relay.listen([server.sockets[0].getsockname()])
        reader, writer = await asyncio.open_connection(*address)
        try:
            writer.write(b"hello\n")
            assert await reader.readline() == await heard.get() == b"hello\n"
            yield relay, reader, writer, heard
        finally:
            writer.close()
            await relay.close()


def test_a_reset_reaches_the_node():
    async def story():
        async with relayed() as (relay, reader, _, _):
            relay.reset()
            with pytest.raises(ConnectionResetError):
                await reader.readline()

    asyncio.run(story())


def test_a_large_request_gets_through_and_its_answer_is_lost():
    async def story():
        async with relayed() as (relay, reader, writer, heard):
            with relay.losing_answers(10):
                writer.write(b"small\n")
                assert await reader.readline() == await heard.get() == b"small\n"
                writer.write(b"large enough\n")
                with pytest.raises(ConnectionResetError):
                    await reader.readline()
            assert await heard.get() == b"large enough\n"

    asyncio.run(story())


def test_what_is_sent_into_a_silence_arrives_after_it_though_the_sender_has_gone():
    async def story():
        async with relayed() as (relay, _, writer, heard):
            with relay.silent():
                writer.write(b"late\n")
                writer.close()
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(heard.get(), 0.1)
            assert await heard.get() == b"late\n"

    asyncio.run(story())
