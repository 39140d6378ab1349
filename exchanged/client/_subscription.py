"""The task behind a consumer: it fills a buffer, sends settlements, and subscribes again."""

import asyncio
import contextlib
import copy
import math
import time
from collections import deque
from collections.abc import Sequence

from exchanged.client._connection import Connection, log
from exchanged.client._delivery import Delivery, Settlements
from exchanged.client._errors import ExchangedError, FailedPrecondition, NotFound, Unavailable
from exchanged.client._stream import Stream
from exchanged.client._waiting import backoff
from exchanged.v1 import messaging_pb2
from exchanged.v1.messaging_pb2 import ConsumeRequest, ConsumeResponse, Settle, Subscribe

_ConsumeStream = Stream[ConsumeRequest, ConsumeResponse]

_TAKEN = ("EXCLUSIVE_CONSUMER", "QUEUE_LOCKED")


class Subscription:
    """Any thread may pop from `buffer`. The rest happens on the event loop."""

    def __init__(
        self,
        connection: Connection,
        subscribe: Subscribe,
        limit: int | None,
        idle_timeout: float | None,
    ) -> None:
        self.buffer: deque[Delivery] = deque()
        self._connection = connection
        self._subscribe = subscribe
        self.queue = subscribe.queue
        self._wanted: float = math.inf if limit is None else limit
        self._idle_timeout = idle_timeout
        self._settlements = Settlements()
        self._changed = asyncio.Event()
        self._connected = False
        self._stopping = False
        self._error: ExchangedError | None = None
        self.task = asyncio.create_task(self._run(), name="exchanged consumer")
        self.task.add_done_callback(lambda _: self._changed.set())

    async def wait_subscribed(self) -> None:
        while not (self._connected or self.task.done()):
            await self._change()
        self._raise_error()

    async def fill(self) -> bool:
        """Waits for a delivery in the buffer. False means that the iteration is over."""
        while not self.buffer:
            if self._stopping or not self._wanted:
                return False
            if self.task.done():
                self._raise_error()
                return False
            try:
                # An outage says nothing about the queue, so it does not count as idleness.
                async with asyncio.timeout(self._idle_timeout if self._connected else None):
                    await self._change()
            except TimeoutError:
                return bool(self.buffer)
        return True

    def stop(self) -> None:
        """Starts closing: the remaining settlements are sent, and then the stream is
        half-closed.
        """
        if self._stopping:
            return
        self._stopping = True
        self.buffer.clear()
        self._changed.set()
        if self._connected:
            self._settlements.wakeup.notify()
            timer = self.task.get_loop().call_later(self._connection.timeout, self.task.cancel)
            self.task.add_done_callback(lambda _: timer.cancel())
        else:
            self.task.cancel()

    async def close(self, grace: float | None) -> None:
        self.stop()
        try:
            await asyncio.wait([self.task], timeout=grace)
        finally:
            self.task.cancel()
        await asyncio.wait([self.task])
        in_doubt, self._settlements.used = self._settlements.used, False
        # An exclusive queue is deleted with its stream, so its messages cannot be redelivered.
        gone = isinstance(self._error, NotFound) or self._subscribe.HasField("own_queue")
        if in_doubt and not gone:
            raise Unavailable(
                f"the daemon at {self._connection.address} did not confirm the settlements on "
                f"queue {self.queue!r}; those messages may be delivered again"
            )

    async def _change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def _raise_error(self) -> None:
        if self._error:
            raise copy.copy(self._error)
        if self.task.done() and not self.task.cancelled():
            self.task.result()

    async def _run(self) -> None:
        again = False
        try:
            while self._wanted and not self._stopping:
                self._subscribe.limit = int(self._wanted) if self._wanted < 2**64 else 0
                stream, first = await (
                    self._open_again() if again else self._connection.retry(self._open)
                )
                again = True
                try:
                    await self._receive(stream, first)
                except Unavailable as error:
                    log.info("consuming from %s broke off: %s", self._connection.address, error)
                    self._connection.forget_owner()
                    await asyncio.sleep(next(backoff()))
        except ExchangedError as error:
            self._error = error

    async def _open_again(self) -> tuple[_ConsumeStream, ConsumeResponse | None]:
        """Subscribes again, retrying while the daemon still holds the queue for the old stream."""
        deadline = time.monotonic() + self._connection.timeout
        pauses = backoff()
        while True:
            try:
                return await self._connection.retry(self._open)
            except FailedPrecondition as error:
                if error.reason not in _TAKEN or time.monotonic() > deadline:
                    raise
            await asyncio.sleep(next(pauses))

    async def _open(self) -> tuple[_ConsumeStream, ConsumeResponse | None]:
        stream = Stream(self._connection.messaging.Consume())
        try:
            await stream.send(ConsumeRequest(subscribe=self._subscribe))
            return stream, await stream.receive()
        except BaseException:
            stream.cancel()
            raise

    async def _receive(self, stream: _ConsumeStream, response: ConsumeResponse | None) -> None:
        settlements = self._settlements = Settlements()
        sender = asyncio.create_task(self._send(stream, settlements))
        self._connected = True
        if response is not None and response.queue:
            self.queue = response.queue
        try:
            while response is not None:
                if not self._stopping:
                    self._buffer(response.deliveries, settlements)
                response = await stream.receive()
            settlements.used = False
        finally:
            self._connected = False
            settlements.ended = True
            sender.cancel()
            stream.cancel()
            self._drop_buffer()

    def _buffer(self, deliveries: Sequence[messaging_pb2.Delivery], to: Settlements) -> None:
        self._wanted -= len(deliveries)
        self.buffer.extend([Delivery(delivery, to) for delivery in deliveries])
        self._changed.set()

    def _drop_buffer(self) -> None:
        # One by one, because another thread may be taking from it.
        with contextlib.suppress(IndexError):
            while True:
                self.buffer.pop()
                self._wanted += 1
        self._changed.set()

    async def _send(self, stream: _ConsumeStream, source: Settlements) -> None:
        while not self._stopping:
            if taken := source.take():
                await _settle(stream, taken)
            else:
                await source.wakeup.wait()
        await _settle(stream, source.take())
        await stream.half_close()


async def _settle(stream: _ConsumeStream, taken: list[Settle]) -> None:
    for settle in taken:
        await stream.send(ConsumeRequest(settle=settle))
