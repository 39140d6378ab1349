"""Deletes the copies that no replica uses, after checking that none is ahead of the database."""

import asyncio
import logging
from collections.abc import Callable, Container
from contextlib import closing, suppress

from exchanged.cluster.context import NodeContext
from exchanged.cluster.copy import Copy
from exchanged.cluster.database import DatabaseUnavailable
from exchanged.cluster.lease import now
from exchanged.log.checksum import StoreError

logger = logging.getLogger(__name__)

_CHECK_SECONDS = 1
_KEEP_SECONDS = 10
# After a start, the node may soon be given a virtual host that it had in its last run.
_KEEP_AFTER_START_SECONDS = 60


class UnusedCopies:
    def __init__(self, context: NodeContext, in_use: Callable[[], Container[int]]) -> None:
        # The copy that is being checked. No replica may open it meanwhile.
        self.busy: int | None = None
        self._context = context
        self._in_use = in_use
        self._kept_until: dict[int, float] = {}

    async def check_unknown(self) -> bool:
        """At start-up, checks the copies of virtual hosts that the database does not list. Returns
        whether there were any."""
        known = {each.id for each in self._context.view.vhosts.values()}
        unknown = [each for each in self._context.directory.vhosts() if each not in known]
        for vhost in unknown:
            if vhost not in self._in_use():
                await self._check(vhost, may_delete=True)
        return bool(unknown)

    async def run(self) -> None:
        directory, soonest = self._context.directory, now() + _KEEP_AFTER_START_SECONDS
        await asyncio.to_thread(directory.sweep)
        while True:
            with suppress(DatabaseUnavailable, OSError):
                unused = [each for each in directory.vhosts() if each not in self._in_use()]
                self._kept_until = {each: self._kept_until.get(each, 0) for each in unused}
                for vhost, until in self._kept_until.items():
                    if now() > until and vhost not in self._in_use() and self._context.lease.holds:
                        await self._check(vhost, may_delete=until > 0)
                        self._kept_until[vhost] = max(now() + _KEEP_SECONDS, soonest)
            await asyncio.sleep(_CHECK_SECONDS)

    async def _check(self, vhost: int, may_delete: bool) -> None:
        directory = self._context.directory
        names = {each.id: each.name for each in self._context.view.vhosts.values()}
        self.busy = vhost
        try:
            name = names.get(vhost) or directory.name_of(directory.path_of(vhost))
            rows, pacer = self._context.rows, self._context.pacer
            with closing(Copy(vhost, name or "", directory, rows, pacer)) as copy:
                # A copy that is damaged, or whose virtual host's name is unknown, is of no use.
                with suppress(StoreError):
                    if await copy.set_aside_if_ahead() or (vhost in names and not may_delete):
                        return
                await copy.discard()
        except DatabaseUnavailable:
            raise
        except Exception as error:
            logger.error("the copy in %s cannot be checked: %s", directory.path_of(vhost), error)
        finally:
            self.busy = None
