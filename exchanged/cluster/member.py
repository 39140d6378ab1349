"""A node's membership: it keeps its lease, reads the cluster's state, and runs its shards."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import replace

from exchanged.cluster import schema
from exchanged.cluster.database import DatabaseUnavailable, Pool
from exchanged.cluster.lease import now
from exchanged.cluster.placement import place
from exchanged.cluster.registry import Registry
from exchanged.cluster.risks import Risks, unverified_hosts
from exchanged.cluster.rows import Rows
from exchanged.cluster.shard import Ground, Shard
from exchanged.cluster.spares import Spares
from exchanged.cluster.view import View
from exchanged.engine.broker import Unusable
from exchanged.engine.config import VhostConfig
from exchanged.engine.driver import STOPPING, Driver
from exchanged.errors import Refused
from exchanged.log.copies import CopyDirectory
from exchanged.log.seal import StoreError, TooNew

logger = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_HURRIED_SECONDS = 0.02
_VIEW_SECONDS = 3
# After the database was away, every lease has run out. The others get so long to renew theirs.
_GRACE_SECONDS = 2
# How long a node that is stopping goes on serving, for standbys that are not ready.
_HANDOVER_SECONDS = 10
_TIDY_SECONDS = 10
_WATCH_SECONDS = 2


class Member:
    def __init__(
        self,
        url: str,
        address: str,
        directory: CopyDirectory,
        config: VhostConfig,
        drivers: dict[str, Driver],
    ) -> None:
        """It keeps in `drivers` those that serve."""
        self.address = address
        self.shards: dict[int, Shard] = {}
        # Why the latest view could not be read.
        self.away: DatabaseUnavailable | None = None
        # Why the node is waiting to upgrade the database, or "" if it is not.
        self.upgrade_blocked = ""
        self.risks = Risks()
        self._url = url
        self._is_leaving = self._has_left = False
        self._hurried = asyncio.Event()
        # For the next view that is asked for.
        self._awaited = asyncio.Event()
        self.ground = Ground(
            Registry(url, address), Rows(url), directory, config, drivers, self._hurried.set
        )
        self._spares = Spares(self.ground, lambda: self.shards)

    async def join(self) -> str:
        """Waits for the database, for as long as that takes. Returns the cluster's secret."""
        if warning := unverified_hosts(self._url):
            logger.warning("PostgreSQL: %s", warning)
        for path in self.ground.directory.copies_set_aside():
            logger.warning(
                "a copy is still set aside; run `exchanged cluster recover %s`, then delete it",
                path,
            )
        while not self._is_leaving:
            try:
                return await self._join()
            except schema.UpgradeBlocked as blocked:
                if str(blocked) != self.upgrade_blocked:
                    logger.warning("waiting to join: %s", blocked)
                self.upgrade_blocked = str(blocked)
            except StoreError as error:
                raise Unusable(str(error)) from None
            except DatabaseUnavailable as away:
                if away.is_lasting:
                    raise Unusable(f"cannot use the cluster's database: {away.cause}") from None
                self._note(away)
            await asyncio.sleep(2 * _TICK_SECONDS)
        return ""

    async def _join(self) -> str:
        with closing(Pool(self._url, 1)) as pool:
            async with pool.connection(10) as connection:
                secret = await schema.set_up(connection)
                await self.risks.check(connection)
        self.upgrade_blocked = ""
        try:
            self.ground.directory.mark_format()
        except OSError as error:
            path = self.ground.directory.path
            raise Unusable(f"cannot use the data directory {path}: {error}") from error
        await self.ground.registry.join()
        await self._tick()
        # They may raise the floor, which the owners here must know before clients come.
        if await self._spares.look_at_unknown():
            await self._tick()
            for shard in self.shards.values():
                shard.wake()
        logger.info("joined the cluster as %s", self.address)
        return secret

    async def run(self, health: Callable[[bool], Awaitable[None]]) -> None:
        work = self._tidy(), self._watch_database(), self._spares.run()
        chores = [asyncio.create_task(each) for each in work]
        try:
            await self._beat(health)
        finally:
            for housekeeping in chores:
                housekeeping.cancel()

    async def hand_over(self) -> None:
        """Goes on serving until the standbys have taken over, or have had their time."""
        self._is_leaving, until = True, now() + _HANDOVER_SECONDS
        while self._has_heirs() and now() < until:
            await self.next_view()

    async def leave(self) -> None:
        self._has_left = True
        # No further view will come.
        self._awaited.set()
        await self.stop_shards(list(self.shards.values()), STOPPING)
        if self.ground.lease.holds:
            with suppress(DatabaseUnavailable):
                await self.ground.registry.leave()
        self.ground.registry.close()
        self.ground.rows.close()

    def _has_heirs(self) -> bool:
        ground = self.ground
        others = (node for node in ground.view.nodes.values() if node.address != self.address)
        willing = any(node.is_live and not node.abstains for node in others)
        return bool(ground.drivers) and willing and ground.lease.holds

    async def stop_shards(self, shards: list[Shard], why: Refused) -> None:
        for shard in shards:
            shard.stop(why)
        await asyncio.gather(*(shard.task for shard in shards), return_exceptions=True)

    async def _beat(self, health: Callable[[bool], Awaitable[None]]) -> None:
        was_healthy, began = True, now()
        while True:
            await asyncio.sleep(_HURRIED_SECONDS)
            # The time that a slow renewal took counts towards the pause after it.
            if (pause := began + _TICK_SECONDS - now()) > 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._hurried.wait()
            began = now()
            self._hurried.clear()
            if self._has_left:
                return
            awaited, self._awaited = self._awaited, asyncio.Event()
            try:
                if not self.ground.lease.holds:
                    await self.ground.registry.check_format()
                await self._tick()
            except DatabaseUnavailable as away:
                self._note(away)
            except schema.UpgradeBlocked as blocked:
                self._note(DatabaseUnavailable(str(blocked)))
            except TooNew as error:
                raise Unusable(str(error)) from None
            except Unusable:
                self.ground.lease.end()
                raise
            except Exception:
                logger.exception("the cluster's state cannot be read")
            awaited.set()
            for shard in self.shards.values():
                shard.wake()
            if self.ground.lease.holds != was_healthy:
                await health(was_healthy := not was_healthy)

    async def _tick(self) -> None:
        ground, asked_at = self.ground, now()
        self.shards = {id: each for id, each in self.shards.items() if not each.task.done()}
        following = {id: each for id, each in self.shards.items() if not each.is_owner}
        progress = {shard: shard.progress for shard in self.shards.values()}
        view = await ground.registry.renew(
            self._is_leaving or asked_at < ground.abstains_until,
            {id: shard.copy.version for id, shard in following.items()},
            [id for id, shard in following.items() if shard.is_ready],
        )
        ground.lease.renewed(asked_at)
        self._note(None)
        ground.view = view
        for shard, before in progress.items():
            shard.compare(before)
        ground.places = place(_all_live(view) if ground.lease.age < _GRACE_SECONDS else view)
        for vhost in () if self._has_left else view.vhosts.values():
            is_free = vhost.id not in self.shards and vhost.id != self._spares.busy
            if is_free and self.address in ground.places[vhost.id][:2]:
                self.shards[vhost.id] = Shard(ground, vhost)

    def _note(self, away: DatabaseUnavailable | None) -> None:
        if away and (not self.away or away.cause != self.away.cause):
            logger.warning("the database is away: %s", away.cause)
        elif self.away and not away:
            logger.info("the database is back")
        self.away = away

    async def next_view(self) -> None:
        """One that is read after this call, unless the database is away."""
        self._hurried.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(_VIEW_SECONDS):
                await self._awaited.wait()

    async def _watch_database(self) -> None:
        """A reload can change the settings, and a failover brings another server's."""
        while not self._has_left:
            with suppress(DatabaseUnavailable):
                await self.ground.registry.check(self.risks)
                await self.ground.rows.floor()
            await asyncio.sleep(_WATCH_SECONDS)

    async def _tidy(self) -> None:
        ground = self.ground
        while True:
            await asyncio.sleep(_TIDY_SECONDS)
            live = [node for node in ground.view.nodes.values() if node.is_live]
            needed = {
                id: min(shard.copy.version, *(node.followed.get(id, 1 << 62) for node in live))
                for id, shard in self.shards.items()
                if shard.is_owner and live
            }
            with suppress(DatabaseUnavailable):
                await ground.rows.tidy(needed)


def _all_live(view: View) -> View:
    nodes = {
        address: node if node.is_live else replace(node, is_live=True, abstains=True)
        for address, node in view.nodes.items()
    }
    return replace(view, nodes=nodes)
