"""Back-pressure on publishers. While the daemon does not read, HTTP/2 makes them wait."""

import asyncio


class Intake:
    """Counts the weight of requests that have been read and not yet answered."""

    def __init__(self, capacity: int) -> None:
        self._free = capacity
        self._has_room = asyncio.Event()
        self._has_room.set()

    async def room(self) -> None:
        while self._free <= 0:
            await self._has_room.wait()

    def take(self, weight: int) -> None:
        """A request's size is known only once it is read, so this may go past the capacity."""
        self._free -= weight
        if self._free <= 0:
            self._has_room.clear()

    def give_back(self, weight: int) -> None:
        self._free += weight
        if self._free > 0:
            self._has_room.set()
