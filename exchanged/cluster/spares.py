"""The copies that no shard uses. None is deleted before it has been compared with the database."""

import asyncio
import logging
from collections.abc import Callable, Container
from contextlib import closing, suppress

from exchanged.cluster.copy import Copy
from exchanged.cluster.database import DatabaseUnavailable
from exchanged.cluster.lease import now
from exchanged.cluster.shard import Ground
from exchanged.log.seal import StoreError

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 1
_KEEP_SECONDS = 10
# After a start, a copy from the last run may yet come in useful.
_KEEP_AFTER_START_SECONDS = 60


class Spares:
    def __init__(self, ground: Ground, in_use: Callable[[], Container[int]]) -> None:
        # No shard may open this one for now.
        self.busy: int | None = None
        self._ground = ground
        self._in_use = in_use
        self._kept_until: dict[int, float] = {}

    async def look_at_unknown(self) -> bool:
        """For the start: the copies of virtual hosts that the database lacks. False if none."""
        known = {each.id for each in self._ground.view.vhosts.values()}
        unknown = [each for each in self._ground.directory.vhosts() if each not in known]
        for vhost in unknown:
            if vhost not in self._in_use():
                await self._look_at(vhost, is_due=True)
        return bool(unknown)

    async def run(self) -> None:
        directory, soonest = self._ground.directory, now() + _KEEP_AFTER_START_SECONDS
        await asyncio.to_thread(directory.sweep)
        while True:
            with suppress(DatabaseUnavailable, OSError):
                spare = [each for each in directory.vhosts() if each not in self._in_use()]
                self._kept_until = {each: self._kept_until.get(each, 0) for each in spare}
                for vhost, until in self._kept_until.items():
                    if now() > until and vhost not in self._in_use() and self._ground.lease.holds:
                        await self._look_at(vhost, is_due=until > 0)
                        self._kept_until[vhost] = max(now() + _KEEP_SECONDS, soonest)
            await asyncio.sleep(_LOOK_SECONDS)

    async def _look_at(self, vhost: int, is_due: bool) -> None:
        directory = self._ground.directory
        names = {each.id: each.name for each in self._ground.view.vhosts.values()}
        self.busy = vhost
        try:
            name = names.get(vhost) or directory.name_of(directory.path_of(vhost))
            rows, pacer = self._ground.rows, self._ground.pacer
            with closing(Copy(vhost, name or "", directory, rows, pacer)) as copy:
                # One that is damaged, or does not say what it is a copy of, is of no use.
                with suppress(StoreError):
                    if await copy.set_aside_if_ahead() or (vhost in names and not is_due):
                        return
                await copy.discard()
        except DatabaseUnavailable:
            raise
        except Exception as error:
            logger.error("the copy in %s cannot be checked: %s", directory.path_of(vhost), error)
        finally:
            self.busy = None
