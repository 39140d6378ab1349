"""Shares the event loop between a node's background jobs and everything else.

A node may copy and replay hundreds of virtual hosts at once. If each took a step in every pass of
the loop, a pass could last seconds, and a lease renewal needs several passes. So all the jobs take
turns within one time slice for each pass.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

SLICE_SECONDS = 0.01


class Pacer:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._jobs: deque[tuple[Iterator[None], asyncio.Future[Any]]] = deque()
        self._is_scheduled = False
        self._thread = asyncio.Lock()

    async def run(self, steps: Generator[None, None, T]) -> T:
        """Runs a generator to its end, and returns its value. A cancelled job takes no further
        step, so the generator must not keep a transaction open across a yield."""
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._jobs.append((steps, done))
        self._schedule()
        return await done

    async def run_in_thread(self, work: Callable[[], T]) -> T:
        """For Python code that cannot be cut into steps. Only one such thread runs at a time,
        because the loop has to compete with each of them for the GIL."""
        async with self._thread:
            return await asyncio.to_thread(work)

    def _schedule(self) -> None:
        if self._jobs and not self._is_scheduled:
            self._is_scheduled = True
            asyncio.get_running_loop().call_soon(self._run_slice)

    def _run_slice(self) -> None:
        self._is_scheduled = False
        until = self._clock() + SLICE_SECONDS
        while self._jobs:
            self._step(*self._jobs.popleft())
            if self._clock() >= until:
                break
        self._schedule()

    def _step(self, steps: Iterator[None], done: asyncio.Future[Any]) -> None:
        if done.cancelled():
            return
        try:
            next(steps)
        except StopIteration as end:
            done.set_result(end.value)
        except Exception as error:
            done.set_exception(error)
        else:
            self._jobs.append((steps, done))
