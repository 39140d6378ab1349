"""The one thread whose event loop serves every blocking client of the process."""

import asyncio
import atexit
import concurrent.futures
import os
import threading
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import uvloop

from exchanged.client._connection import log
from exchanged.client._errors import ExchangedError
from exchanged.client._waiting import INTERRUPTED_CLOSE_SECONDS, Latch

T = TypeVar("T")
Close = Callable[[float | None], Awaitable[None]]


class Background:
    def __init__(self) -> None:
        self._loop = uvloop.new_event_loop()
        self._open: set[Close] = set()
        self._forked = False
        threading.Thread(target=self._loop.run_forever, name="exchanged", daemon=True).start()
        atexit.register(self._at_exit)
        os.register_at_fork(after_in_child=self._after_fork)

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Runs a coroutine on the loop and returns its result. Ctrl-C cancels the coroutine."""
        if self._forked:
            coroutine.close()
        self.require_alive()
        # Avoid run_coroutine_threadsafe: its future shares a lock with the loop, and Ctrl-C can
        # leave that lock held.
        done = Latch()
        started: list[asyncio.Task[T]] = []

        def start() -> None:
            started.append(self._loop.create_task(coroutine))
            started[0].add_done_callback(finish)

        def finish(task: asyncio.Task[T]) -> None:
            if not task.cancelled():
                # Retrieve it, or asyncio logs the exception of an interrupted caller.
                task.exception()
            done.open()

        def cancel() -> None:
            if started:
                started.pop().cancel()

        try:
            self._loop.call_soon_threadsafe(start)
            done.block()
        except BaseException:
            self._loop.call_soon_threadsafe(cancel)
            raise
        # An exception's traceback holds this frame. If that held the task, the cycle would keep
        # the caller's consumer or client open until the next garbage collection.
        return started.pop().result()

    def require_alive(self) -> None:
        if self._forked:
            raise RuntimeError(
                "gRPC does not survive a fork: make the first Client after forking, "
                "or start processes with multiprocessing's 'spawn' method"
            )

    def close_at_exit(self, close: Close) -> None:
        self._open.add(close)

    def close_soon(self, close: Close) -> None:
        """Starts closing a garbage-collected client. It may run in any thread, and never blocks."""
        if not self._forked:
            asyncio.run_coroutine_threadsafe(self._close(close, None), self._loop)

    async def _close(self, close: Close, grace: float | None) -> None:
        try:
            await close(grace)
        except ExchangedError as error:
            log.error("a client that was never closed left work undone: %s", error)
        finally:
            self._open.discard(close)

    def _at_exit(self) -> None:
        if not self._forked:
            closing = [
                asyncio.run_coroutine_threadsafe(
                    self._close(close, INTERRUPTED_CLOSE_SECONDS), self._loop
                )
                for close in self._open.copy()
            ]
            concurrent.futures.wait(closing, timeout=INTERRUPTED_CLOSE_SECONDS + 1)

    def _after_fork(self) -> None:
        self._forked = True


_lock = threading.Lock()
_background: Background | None = None


def background() -> Background:
    global _background
    with _lock:
        if _background is None:
            _background = Background()
        return _background
