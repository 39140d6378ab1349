"""What `publish_nowait` returns: a handle on a confirm that is still to come."""

from collections.abc import Generator
from datetime import timedelta
from typing import Any

from exchanged.client._outbox import Batch, Outbox
from exchanged.client._receipts import Receipt


class _Handle:
    __slots__ = ("_batch", "_index", "_outbox")

    def __init__(self, outbox: Outbox, batch: Batch, index: int) -> None:
        self._outbox = outbox
        self._batch = batch
        self._index = index

    def done(self) -> bool:
        """Whether the publish has been confirmed or has failed."""
        return self._batch.done.is_open()


class Confirmation(_Handle):
    """A publish in progress, from `Client.publish_nowait`."""

    __slots__ = ()

    def result(self, timeout: float | timedelta | None = None) -> Receipt:
        """Waits for the receipt, or raises the publish's error.

        After `timeout` it raises TimeoutError, which does not cancel the publish.
        """
        if isinstance(timeout, timedelta):
            timeout = timeout.total_seconds()
        if not self._batch.done.block(timeout):
            raise TimeoutError("the publish is not confirmed yet")
        return self._outbox.result(self._batch, self._index)


class AsyncConfirmation(_Handle):
    """A publish in progress, from `AsyncClient.publish_nowait`. Await it for the receipt.

    Cancelling the wait does not cancel the publish.
    """

    __slots__ = ()

    def __await__(self) -> Generator[Any, None, Receipt]:
        if not self.done():
            yield from self._batch.done.wait().__await__()
        return self._outbox.result(self._batch, self._index)
