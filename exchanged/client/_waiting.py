"""Signals between threads and the event loop, retry back-off, and the time limit for closing."""

import asyncio
import math
import random
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from datetime import timedelta

from exchanged.client._errors import ExchangedError

# How long closing may take after Ctrl-C or a cancellation, or at exit.
INTERRUPTED_CLOSE_SECONDS = 2.0
# A signal that arrives just before a wait, or in another thread, does not interrupt the wait. Its
# handler runs only once the main thread wakes, so no thread blocks for longer than this at a time.
_MAX_BLOCK_SECONDS = 0.1


class Wakeup:
    """Lets any thread wake one task. Notifications before the task wakes are merged into one."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._event = asyncio.Event()
        self._notified = False

    def notify(self) -> None:
        if self._notified:
            return
        try:
            self._notified = True
            self._loop.call_soon_threadsafe(self._event.set)
        except BaseException:
            # Otherwise a Ctrl-C between those two lines would suppress every later notification.
            self._notified = False
            raise

    async def wait(self) -> None:
        """Waits for a notification. The caller checks for work afterwards, so none is missed."""
        await self._event.wait()
        self._event.clear()
        self._notified = False


class Latch:
    """Opens once, on the event loop. Tasks and threads can wait for that."""

    def __init__(self) -> None:
        # Thousands of publishes may wait here, and an asyncio.Event costs each twice as much.
        self._for_tasks: list[asyncio.Future[None]] = []
        # Held until the latch opens. A threading.Event would not do: Ctrl-C inside one can leave it
        # broken or locked.
        self._for_threads = threading.Lock()
        self._for_threads.acquire()
        self._open = False

    def open(self) -> None:
        if self._open:
            return
        self._open = True
        self._for_threads.release()
        waiters, self._for_tasks = self._for_tasks, []
        for waiter in waiters:
            if not waiter.cancelled():
                waiter.set_result(None)

    def is_open(self) -> bool:
        return self._open

    def wait(self) -> Awaitable[None]:
        """Each caller gets a future of its own, so that cancelling one leaves the others."""
        waiter: asyncio.Future[None] = asyncio.Future()
        if self._open:
            waiter.set_result(None)
        else:
            self._for_tasks.append(waiter)
        return waiter

    def block(self, timeout: float | None = None) -> bool:
        end = math.inf if timeout is None else time.monotonic() + timeout
        while not self._open and (left := end - time.monotonic()) > 0:
            if self._for_threads.acquire(timeout=min(left, _MAX_BLOCK_SECONDS)):
                self._for_threads.release()
        return self._open


def backoff() -> Iterator[float]:
    """Yields pauses between attempts, jittered so that clients do not all reconnect at once."""
    pause = 0.02
    while True:
        yield random.uniform(pause / 2, pause)
        pause = min(pause * 2, 0.5)


def seconds(name: str, duration: float | timedelta) -> float:
    value = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be above zero and finite, not {duration}")
    return value


async def close_after(
    error: BaseException | None, close: Callable[[float | None], Awaitable[None]]
) -> None:
    """Closes at the end of a `with` block, without hiding the `error` that ended it."""
    interrupted = isinstance(error, KeyboardInterrupt | asyncio.CancelledError)
    try:
        await close(INTERRUPTED_CLOSE_SECONDS if interrupted else None)
    except ExchangedError as failure:
        # SystemExit and GeneratorExit print no traceback, so a note on them would not be seen.
        if error is None or isinstance(error, SystemExit | GeneratorExit):
            raise
        error.add_note(f"Closing failed too: {failure}")
