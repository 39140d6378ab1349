"""Bounds the memory and the time that clients can take. While a door does not read from a client,
TCP or HTTP/2 makes that client wait."""

import asyncio
from time import monotonic

from exchanged import limits

# The limit on what one door has read from all its clients, and has not yet committed.
DOOR_BYTES = 32 * limits.MIB
# How long one client's work may keep the event loop before others have their turn.
_SLICE_SECONDS = 0.005
# Only work that cannot be cut short takes this long, such as decoding a vast header table.
_COSTLY_SECONDS = 0.015


class ByteBudget:
    """A request's size is known only once it has been read, so `used` may pass the limit."""

    def __init__(self, limit: int, parent: "ByteBudget | None" = None) -> None:
        self.used = 0
        self._limit = limit
        self._parent = parent
        self._freed = asyncio.Event()

    @property
    def has_room(self) -> bool:
        """A client with nothing waiting is read even if others have filled the parent."""
        if not self.used:
            return True
        return self.used < self._limit and (not self._parent or self._parent.has_room)

    def add(self, size: int) -> None:
        """A negative size gives room back."""
        if size < 0 and self.used >= self._limit:
            self._freed.set()
        self.used += size
        if self._parent:
            self._parent.add(size)

    async def room(self) -> None:
        while self.used >= self._limit:
            self._freed.clear()
            await self._freed.wait()


class TimeSlice:
    """A stretch of one client's work on the event loop, from now."""

    __slots__ = ("_began",)

    def __init__(self) -> None:
        self._began = monotonic()

    @property
    def is_over(self) -> bool:
        return monotonic() - self._began > _SLICE_SECONDS

    @property
    def rest(self) -> float:
        """How long to leave the loop to others. Their calls take many of its rounds each."""
        took = monotonic() - self._began
        return took if took > _COSTLY_SECONDS else 0


class Pacer:
    """Lets only a few tasks go on in each round of the loop, so that a crowd stalls nobody."""

    def __init__(self) -> None:
        self._places = asyncio.Semaphore(16)

    async def wait(self) -> None:
        """Returns at once if this round still has a place."""
        await self._places.acquire()
        asyncio.get_running_loop().call_soon(self._places.release)
