"""What `consume` returns: iterators over a subscription, one for asyncio and one that blocks."""

import contextlib
import weakref
from types import TracebackType
from typing import Self

from exchanged.client._background import Background
from exchanged.client._delivery import Delivery
from exchanged.client._subscription import Subscription
from exchanged.client._waiting import close_after


class AsyncConsumer:
    """The deliveries of one queue, for `async for`. Leaving an `async with` closes it."""

    def __init__(self, subscription: Subscription) -> None:
        self._subscription = subscription
        weakref.finalize(self, _abandon, subscription)

    @property
    def queue(self) -> str:
        """The queue's name. A generated name is known once subscribed, and changes on reconnect."""
        return self._subscription.queue

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Delivery:
        subscription = self._subscription
        if not subscription.buffer and not await subscription.fill():
            raise StopAsyncIteration
        delivery = subscription.buffer.popleft()
        delivery._consumer = self
        return delivery

    async def close(self) -> None:
        """Waits until the settlements are on disk. Unsettled deliveries are requeued."""
        await self._subscription.close(None)

    async def __aenter__(self) -> Self:
        try:
            await self._subscription.wait_subscribed()
        except BaseException:
            self._subscription.stop()
            raise
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await close_after(error, self._subscription.close)


class Consumer:
    """The deliveries of one queue, for `for`. Leaving a `with` closes it.

    Threads may share it, and any may close it, which ends the iteration in the others.
    """

    def __init__(self, consumer: AsyncConsumer, background: Background, client: object) -> None:
        self._consumer = consumer
        self._subscription = consumer._subscription
        self._background = background
        # Keep the client alive, since it closes when it is garbage-collected.
        self._client = client

    @property
    def queue(self) -> str:
        """The queue's name. A generated name is known once subscribed, and changes on reconnect."""
        return self._subscription.queue

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Delivery:
        # Call into the event loop only when the buffer is empty. Deliveries are popped in this
        # thread, so an interrupted wait loses none.
        while True:
            try:
                delivery = self._subscription.buffer.popleft()
            except IndexError:
                pass
            else:
                delivery._consumer = self
                return delivery
            if not self._background.run(self._subscription.fill()):
                raise StopIteration

    def close(self) -> None:
        """Waits until the settlements are on disk. Unsettled deliveries are requeued."""
        self._background.run(self._consumer.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._background.run(self._consumer.__aexit__(kind, error, traceback))


def _abandon(subscription: Subscription) -> None:
    """Stops a garbage-collected consumer. It may run in any thread, and never blocks."""
    # RuntimeError means that the loop is closed, which has ended the stream too.
    with contextlib.suppress(RuntimeError):
        subscription.task.get_loop().call_soon_threadsafe(subscription.stop)
