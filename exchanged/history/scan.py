"""Reads a long stretch of the store in short steps, with no transaction open between them."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from time import monotonic
from typing import Generic, TypeVar

from exchanged.engine.driver import Driver
from exchanged.history import reach
from exchanged.log.tables import Tables
from exchanged.v1.event_pb2 import Record
from exchanged.v1.snapshot_pb2 import Snapshot, SnapshotPart

T = TypeVar("T")

_STEP_SECONDS = 0.002
# This is a real sleep and not `sleep(0)`. A publish takes many iterations of the event loop, and
# would otherwise wait for a step of the scan in each of them.
_PAUSE_SECONDS = 0.001


async def pause() -> None:
    await asyncio.sleep(_PAUSE_SECONDS)


def step_timer() -> Callable[[], bool]:
    """Returns a function that tells whether the step that begins now has used up its time."""
    deadline = monotonic() + _STEP_SECONDS
    return lambda: monotonic() > deadline


class Scan(Generic[T]):
    """Reads records from the position `start` on, and yields the items that `expand` returns.

    A step may end in the middle of a record, since one event can cover a million messages.
    """

    def __init__(
        self,
        start: int,
        expand: Callable[[int, Record], Iterable[T]],
        last: int | None = None,
        until: int | None = None,
    ) -> None:
        # The position of the first record that still has items to yield.
        self.position = start
        self.last = last
        # Whether the scan has passed `last`, or has reached a record written at `until` or later.
        self.finished = False
        # Whether the latest step reached the end of the log.
        self.caught_up = False
        self._expand = expand
        self._until = until
        self._rest: Iterator[T] = iter(())
        self._ahead: T | None = None

    def step(self, tables: Tables) -> Iterator[T]:
        """Yields items for a short time. If the caller stops early, the next step resumes there."""
        self.caught_up = False
        if self._is_past_last():
            return
        reach.require_position(reach.base_of(tables), self.position)
        is_over = step_timer()
        records = tables.records(after=self.position - (self._ahead is None))
        while True:
            if (item := self._ahead) is not None:
                self._look_ahead()
                yield item
            elif (found := next(records, None)) is None:
                self.caught_up = True
                return
            elif self._until is not None and found[1].time >= self._until:
                self.finished = True
                return
            else:
                self._rest = iter(self._expand(*found))
                self._look_ahead()
            if self._is_past_last() or is_over():
                return

    async def run(self, driver: Driver, take: Callable[[Tables, T], object]) -> None:
        """Calls `take` for each item up to and including `last`, or until it sets `finished`."""
        while True:
            with driver.reading() as tables:
                for item in self.step(tables):
                    take(tables, item)
                    if self.finished:
                        return
            if self.finished or self.caught_up:
                return
            await pause()

    def _look_ahead(self) -> None:
        self._ahead = next(self._rest, None)
        if self._ahead is None:
            self.position += 1

    def _is_past_last(self) -> bool:
        self.finished |= self.last is not None and self.position > self.last
        return self.finished


async def parts(driver: Driver, snapshot: Snapshot) -> AsyncIterator[SnapshotPart]:
    position = snapshot.mark.position
    for number in range(snapshot.parts):
        with driver.reading() as tables:
            if all(each.mark.position != position for each in tables.history().snapshots):
                raise reach.dropped(f"the snapshot at position {position}", reach.base_of(tables))
            part = tables.part(position, number)
        yield part
        await pause()
