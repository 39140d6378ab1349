"""Measures the time without service, independently of the other clients' timeouts."""

import asyncio
import time
from contextlib import suppress
from typing import TYPE_CHECKING

import grpc

from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import PublishRequest

if TYPE_CHECKING:
    from exchanged.v1.messaging_pb2_grpc import MessagingServiceAsyncStub

_INTERVAL = 0.1
_DEADLINE = 5


class Probe:
    """Publishes unroutable messages at a steady pace, without waiting for earlier confirms."""

    def __init__(self, stub: "MessagingServiceAsyncStub", vhost: str) -> None:
        # The send time of the latest confirmed publish.
        self.confirmed_send_time = 0.0
        self.longest_gap = 0.0
        self._stub = stub
        self._request = PublishRequest(vhost=vhost, messages=[Message(exchange="topic")])
        self._last_confirm: float | None = None
        self._tasks = {asyncio.create_task(self._run())}

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _run(self) -> None:
        while True:
            self._tasks.add(task := asyncio.create_task(self._publish()))
            task.add_done_callback(self._tasks.discard)
            await asyncio.sleep(_INTERVAL)

    async def _publish(self) -> None:
        sent = time.monotonic()
        with suppress(grpc.aio.AioRpcError):
            await self._stub.Publish(self._request, timeout=_DEADLINE)
            now = time.monotonic()
            self.longest_gap = max(self.longest_gap, now - (self._last_confirm or now))
            self._last_confirm, self.confirmed_send_time = now, max(sent, self.confirmed_send_time)
