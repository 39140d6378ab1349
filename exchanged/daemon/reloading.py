"""Applies changes to the users and the certificates while the daemon runs."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Generic, TypeVar

from exchanged.access.document import SettingsError

logger = logging.getLogger(__name__)
T = TypeVar("T")

_INTERVAL = 0.5
# A changed file is read again after this long, since it may be half written.
_SETTLING = 0.1


class Watch(Generic[T]):
    """Polls files by content, so it does not matter how a file, or a link to it, was replaced."""

    def __init__(
        self, what: str, read: Callable[[], T], apply: Callable[[T], Awaitable[None]], current: T
    ) -> None:
        self.ok = True
        self._what = what
        self._read = read
        self._apply = apply
        # What was last read, or why it could not be.
        self._seen: T | str | None = current
        self._hurry = asyncio.Event()

    def reload_now(self) -> None:
        self._seen = None
        self._hurry.set()

    async def run(self) -> None:
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._hurry.wait(), _INTERVAL)
            self._hurry.clear()
            if (found := await self._look()) != self._seen:
                await asyncio.sleep(_SETTLING)
                if await self._look() == found:
                    await self._take_up(found)

    async def _look(self) -> T | str:
        try:
            return await asyncio.to_thread(self._read)
        except SettingsError as error:
            return str(error)

    async def _take_up(self, found: T | str) -> None:
        self._seen, ok = found, False
        try:
            if isinstance(found, str):
                raise SettingsError(found)
            await self._apply(found)
        except SettingsError as error:
            logger.error("the %s stay as they were: %s", self._what, error)
        except Exception:
            logger.exception("the %s stay as they were", self._what)
        else:
            ok = True
            logger.info("reloaded the %s", self._what)
        self.ok = ok
