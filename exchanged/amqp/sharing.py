"""Shares the event loop between one peer's work and everyone else's."""

import asyncio
import time

# How long one peer's work may keep the loop before others have their turn.
SLICE_SECONDS = 0.005
# In processor time. Only what cannot be cut short takes this long, such as a vast table.
_COSTLY_SECONDS = 0.03


class Stint:
    """A stretch of work on the loop, from now."""

    def __init__(self) -> None:
        self._began = time.thread_time()

    @property
    def is_over(self) -> bool:
        return time.thread_time() - self._began > SLICE_SECONDS

    async def make_way(self) -> None:
        """After costly work it rests as long: another's call takes many rounds of the loop."""
        took = time.thread_time() - self._began
        await asyncio.sleep(took if took > _COSTLY_SECONDS else 0)
