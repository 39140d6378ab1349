"""A connection of pika's with one channel, whose callbacks can be awaited."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

import pika
from pika.adapters.asyncio_connection import AsyncioConnection
from pika.channel import Channel

from ops.bench import BenchError


class Link:
    channel: Channel

    def __init__(self) -> None:
        self._events: asyncio.Queue[object] = asyncio.Queue()

    def notify(self, event: object = None) -> None:
        self._events.put_nowait(event)

    def on_close(self, _: object, reason: BaseException | str) -> None:
        # A channel that this side closed gives 200, AMQP's code for success.
        orderly = getattr(reason, "reply_code", None) == 200
        self.notify(None if orderly else BenchError(f"pika: {reason!r}"))

    async def event(self) -> Any:
        """The next thing that `notify` was given. An exception is raised."""
        event = await self._events.get()
        if isinstance(event, Exception):
            raise event
        return event

    async def call(self, method: Callable[..., object], *args: object, **kwargs: object) -> Any:
        method(*args, **kwargs, callback=self.notify)
        return await self.event()

    async def close_channel(self) -> None:
        self.channel.close(reply_code=200)
        await self.event()


@asynccontextmanager
async def open_link(address: str) -> AsyncIterator[Link]:
    link = Link()
    connection = AsyncioConnection(
        pika.URLParameters(f"amqp://guest:guest@{address}/%2F"),
        on_open_callback=link.notify,
        on_open_error_callback=link.on_close,
        on_close_callback=link.on_close,
        custom_ioloop=asyncio.get_running_loop(),
    )
    await link.event()
    try:
        connection.channel(on_open_callback=link.notify)
        link.channel = await link.event()
        link.channel.add_on_close_callback(link.on_close)
        yield link
    finally:
        if connection.is_open:
            connection.close()
