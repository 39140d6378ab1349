"""The task that sends the outbox over a PublishStream, and reconnects when the stream breaks."""

import asyncio
import contextlib

from exchanged.client._connection import Connection, log
from exchanged.client._errors import ClientClosed, ExchangedError, Unavailable
from exchanged.client._messages import Properties, encode
from exchanged.client._outbox import Batch, Outbox
from exchanged.client._stream import PublishStream
from exchanged.client._waiting import Wakeup, backoff
from exchanged.client._wire import encode_frame, encode_plain


class Publisher:
    def __init__(self, connection: Connection, *, deduplicate: bool) -> None:
        self.outbox = Outbox(deduplicate=deduplicate)
        self._deduplicate = deduplicate
        self._connection = connection
        self._wakeup = Wakeup()
        self._pauses = backoff()
        self._outage: Unavailable | None = None
        self._task = asyncio.create_task(self._run(), name="exchanged publisher")

    def submit(
        self, exchange: str, routing_key: str, body: bytes, properties: Properties, *, awaited: bool
    ) -> tuple[Batch, int]:
        """Adds a message to the outbox, from any thread."""
        if properties or self._deduplicate or not isinstance(body, bytes):
            place = self.outbox.add(encode(exchange, routing_key, body, **properties), awaited)
        else:
            place = self.outbox.add_encoded(encode_plain(exchange, routing_key, body), awaited)
        self._wakeup.notify()
        return place

    async def drain(self) -> None:
        """Waits until everything submitted so far is confirmed or has failed."""
        if batch := self.outbox.newest():
            self._wakeup.notify()
            await batch.done.wait()

    async def close(self, grace: float | None) -> None:
        self.outbox.close()
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(grace):
                    await self.drain()
        finally:
            self._task.cancel()
        await asyncio.wait([self._task])
        self.outbox.raise_unseen()

    async def _run(self) -> None:
        try:
            while True:
                try:
                    async with asyncio.timeout(None) as deadline:
                        await self._reconnect_forever(deadline)
                except TimeoutError:
                    error = self._connection.timed_out(self._connection.timeout, self._outage)
                    self.outbox.fail_all(error)
                except ExchangedError as error:
                    self.outbox.fail_all(error)
        finally:
            self.outbox.close()
            self.outbox.fail_all(ClientClosed("the client was closed before the confirm came"))

    async def _reconnect_forever(self, deadline: asyncio.Timeout) -> None:
        self._outage = None
        while True:
            while not self.outbox.newest():
                await self._wakeup.wait()
            self._start_clock(deadline)
            try:
                await self._connect_and_stream(deadline)
            except Unavailable as error:
                if self._outage is None:
                    log.info("publishing to %s broke off: %s", self._connection.address, error)
                self._outage = error
            self._connection.forget_owner()
            self.outbox.rewind()
            await asyncio.sleep(next(self._pauses))

    async def _connect_and_stream(self, deadline: asyncio.Timeout) -> None:
        await self._connection.find_node()
        stream = self._connection.publish_stream()
        try:
            if self._outage:
                await self._send_empty_frame(stream)
            await self._send_and_receive(stream, deadline)
        finally:
            stream.cancel()

    async def _send_empty_frame(self, stream: PublishStream) -> None:
        """Sends an empty frame first, to get a clear error if the daemon denies the stream.

        A denial that arrives during a long write looks like a broken connection.
        """
        await stream.send(encode_frame(self._connection.vhost, []))
        await stream.receive()

    async def _send_and_receive(self, stream: PublishStream, deadline: asyncio.Timeout) -> None:
        sender = asyncio.create_task(self._send(stream, deadline))
        try:
            await self._receive(stream, deadline)
        finally:
            sender.cancel()

    async def _send(self, stream: PublishStream, deadline: asyncio.Timeout) -> None:
        vhost = self._connection.vhost
        while True:
            while batch := self.outbox.next_to_send():
                self._start_clock(deadline)
                await stream.send(encode_frame(vhost, batch.messages))
            await self._wakeup.wait()

    async def _receive(self, stream: PublishStream, deadline: asyncio.Timeout) -> None:
        while (confirm := await stream.receive()) is not None:
            self.outbox.confirm_oldest(confirm)
            if self._outage:
                self._outage, self._pauses = None, backoff()
            if not deadline.expired():
                deadline.reschedule(None)
            if self.outbox.newest():
                self._start_clock(deadline)
                self._wakeup.notify()

    def _start_clock(self, deadline: asyncio.Timeout) -> None:
        """Starts the timeout, which runs while anything is unconfirmed. Each confirm resets it."""
        if deadline.when() is None:
            deadline.reschedule(asyncio.get_running_loop().time() + self._connection.timeout)
