"""A broker that is one node of a cluster: it keeps its lease, and does its part."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Callable, Coroutine, Sequence
from contextlib import aclosing, closing, suppress
from dataclasses import replace
from typing import Any

from exchanged import limits
from exchanged.cluster import schema
from exchanged.cluster.database import Away, Pool
from exchanged.cluster.lease import now
from exchanged.cluster.placement import place
from exchanged.cluster.registry import Registry
from exchanged.cluster.rows import Rows
from exchanged.cluster.shard import Ground, Shard
from exchanged.cluster.status import describe
from exchanged.cluster.view import View
from exchanged.engine.broker import DEFAULT_VHOST, Broker, Unusable, deleted, moving
from exchanged.engine.driver import STOPPING, Driver
from exchanged.engine.policy import Policy
from exchanged.errors import Reason, Refused, quote
from exchanged.log.copies import CopyDirectory
from exchanged.log.seal import StoreError
from exchanged.v1.cluster_pb2 import GetClusterResponse
from exchanged.v1.snapshot_pb2 import BackupFrame

logger = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_HURRIED_SECONDS = 0.02
# After the database was away, every lease has run out. The others get so long to renew theirs.
_GRACE_SECONDS = 2
# How long a call waits for a virtual host that is between owners.
_PATIENCE = 3
# How long a node that is stopping goes on serving, for standbys that are not ready.
_HANDOVER_SECONDS = 10
_TIDY_SECONDS = 10
_KEEP_COPIES_SECONDS = 60


class Node(Broker):
    is_cluster = True

    def __init__(self, url: str, directory: CopyDirectory, policy: Policy) -> None:
        super().__init__()
        self._url = url
        self._directory = directory
        self._policy = policy
        self._shards: dict[int, Shard] = {}
        self._ground: Ground | None = None
        self._has_left = False
        self._is_leaving = False
        self._away: Away | None = None
        self._hurried = asyncio.Event()
        # For the next view that is asked for.
        self._awaited = asyncio.Event()

    @property
    def ground(self) -> Ground:
        assert self._ground
        return self._ground

    async def start(self, address: str) -> None:
        """Waits for the database, for as long as that takes."""
        registry, rows = Registry(self._url, address), Rows(self._url)
        hurry = self._hurried.set
        self._ground = Ground(registry, rows, self._directory, self._policy, self.drivers, hurry)
        while not self.ground.lease.holds and not self._is_leaving:
            try:
                await self._join()
            except StoreError as error:
                raise Unusable(str(error)) from None
            except Away as away:
                if away.is_lasting:
                    raise Unusable(f"cannot use the cluster's database: {away.cause}") from None
                self._note(away)
                await asyncio.sleep(2 * _TICK_SECONDS)
        if not self._is_leaving:
            logger.info("joined the cluster as %s", address)
            self._closed = None

    async def run(self, health: Callable[[bool], Coroutine[Any, Any, None]]) -> None:
        tidying = asyncio.create_task(self._tidy())
        try:
            await self._beat(health)
        finally:
            tidying.cancel()

    async def _join(self) -> None:
        with closing(Pool(self._url, 1)) as pool:
            async with pool.connection(10) as connection:
                self.secret = await schema.set_up(connection)
                risks = await schema.risks(connection)
        await self.ground.registry.join()
        await self._tick()
        for risk in risks:
            logger.warning("PostgreSQL: %s", risk)

    async def stop(self) -> None:
        if not self._ground:
            return
        self._is_leaving, until = True, now() + _HANDOVER_SECONDS
        while self._has_heirs() and now() < until:
            await self._next_view()
        self._closed = STOPPING
        await self._stop_shards(list(self._shards.values()), STOPPING)
        self._has_left = True
        if self.ground.lease.holds:
            with suppress(Away):
                await self.ground.registry.leave()
        self.ground.registry.close()
        self.ground.rows.close()

    def _has_heirs(self) -> bool:
        ground = self.ground
        others = (node for node in ground.view.nodes.values() if node.address != self.address)
        willing = any(node.is_live and not node.abstains for node in others)
        return bool(self.drivers) and willing and ground.lease.holds

    async def _stop_shards(self, shards: list[Shard], why: Refused) -> None:
        for shard in shards:
            shard.stop(why)
        await asyncio.gather(*(shard.task for shard in shards), return_exceptions=True)

    @property
    def address(self) -> str:
        return self.ground.registry.address

    async def _beat(self, health: Callable[[bool], Coroutine[Any, Any, None]]) -> None:
        was_healthy = True
        while True:
            await asyncio.sleep(_HURRIED_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS - _HURRIED_SECONDS):
                    await self._hurried.wait()
            self._hurried.clear()
            if self._has_left:
                return
            awaited, self._awaited = self._awaited, asyncio.Event()
            try:
                await self._tick()
            except Away as away:
                self._note(away)
            except Unusable:
                self.ground.lease.end()
                raise
            except Exception:
                logger.exception("the cluster's state cannot be read")
            awaited.set()
            for shard in self._shards.values():
                shard.wake()
            if self.ground.lease.holds != was_healthy:
                await health(was_healthy := not was_healthy)

    async def _tick(self) -> None:
        ground, asked_at = self.ground, now()
        self._shards = {id: each for id, each in self._shards.items() if not each.task.done()}
        following = {id: each for id, each in self._shards.items() if not each.is_owner}
        view = await ground.registry.renew(
            self._is_leaving or asked_at < ground.abstains_until,
            {id: shard.copy.version for id, shard in following.items()},
            [id for id, shard in following.items() if shard.is_ready],
        )
        ground.lease.renewed(asked_at)
        self._note(None)
        ground.view = view
        ground.places = place(_all_live(view) if ground.lease.age < _GRACE_SECONDS else view)
        for vhost in () if self._closed is STOPPING else view.vhosts.values():
            if self.address in ground.places[vhost.id][:2] and vhost.id not in self._shards:
                self._shards[vhost.id] = Shard(ground, vhost)

    def _note(self, away: Away | None) -> None:
        if away and (not self._away or away.cause != self._away.cause):
            logger.warning("the database is away: %s", away.cause)
        elif self._away and not away:
            logger.info("the database is back")
        self._away = away

    async def _next_view(self) -> None:
        """One that is read after this call, unless the database is away."""
        self._hurried.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                await self._awaited.wait()

    async def _tidy(self) -> None:
        ground, began = self.ground, now()
        while True:
            await asyncio.sleep(_TIDY_SECONDS)
            live = [node for node in ground.view.nodes.values() if node.is_live]
            needed = {
                id: min(shard.copy.version, *(node.followed.get(id, 1 << 62) for node in live))
                for id, shard in self._shards.items()
                if shard.is_owner and live
            }
            with suppress(Away):
                await ground.rows.tidy(needed)
            # After a start, a copy from the last run may yet come in useful.
            if now() - began > _KEEP_COPIES_SECONDS and ground.lease.holds:
                with suppress(OSError):
                    self._directory.set_aside_all_but(self._shards)
                    await asyncio.to_thread(self._directory.sweep)

    def check_open(self) -> None:
        super().check_open()
        if not self.ground.lease.holds:
            raise (self._away or Away("no answer")).fresh()

    def vhost(self, name: str) -> Driver:
        self.check_open()
        name = name or DEFAULT_VHOST
        if name not in self.drivers and name in self.ground.view.vhosts:
            raise moving(name)
        return super().vhost(name)

    async def owner_of(self, vhost: str, afresh: bool = False, wait: bool = True) -> str | None:
        name, until, is_fresh = vhost or DEFAULT_VHOST, now() + _PATIENCE, False
        while True:
            self.check_open()
            if (driver := self.drivers.get(name)) and driver.takes_commands:
                return None
            view = self.ground.view
            found = view.vhosts.get(name)
            owner = found and view.owner_of(found)
            if owner and owner != self.address and (is_fresh or not afresh):
                return owner
            if is_fresh and self._away:
                raise self._away.fresh()
            if is_fresh and not (found and wait):
                return None
            if found and (shard := self._shards.get(found.id)) and shard.damage:
                raise shard.damage.fresh()
            if now() > until:
                raise moving(name)
            await self._next_view()
            is_fresh = True

    async def vhost_names(self) -> list[str]:
        return list((await self._fresh_view()).vhosts)

    async def _fresh_view(self) -> View:
        self.check_open()
        await self._next_view()
        self.check_open()
        if self._away:
            raise self._away.fresh()
        return self.ground.view

    async def _declare(self, name: str) -> None:
        await self.ground.registry.add_vhost(name)
        self._hurried.set()

    async def _delete(self, name: str) -> None:
        await self.ground.registry.remove_vhost(name)
        ours = [shard for shard in self._shards.values() if shard.copy.name == name]
        await self._stop_shards(ours, deleted(name))
        await self._next_view()

    async def backup(self, names: Sequence[str]) -> tuple[int, AsyncGenerator[BackupFrame, None]]:
        """Any node makes it, straight from the database."""
        vhosts = (await self._fresh_view()).vhosts
        wanted = dict.fromkeys(name or DEFAULT_VHOST for name in names or sorted(vhosts))
        for name in wanted.keys() - vhosts.keys():
            self.vhost(name)

        async def frames() -> AsyncGenerator[BackupFrame, None]:
            try:
                async with aclosing(self.ground.rows.backup(wanted)) as source:
                    async for frame in source:
                        yield frame
            except StoreError as error:
                detail = f"the backup has failed: in the database, {error}"
                raise Refused(Reason.STORE_DAMAGED, detail) from error

        return await self.ground.rows.size([vhosts[name].id for name in wanted]), frames()

    def figures(self) -> tuple[GetClusterResponse | None, int, int]:
        """The latest view unless it is out of date, the claims, and the failures of copies."""
        if not (ground := self._ground):
            return None, 0, 0
        return describe(ground) if ground.lease.holds else None, ground.claims, ground.copy_failures

    async def cluster(self) -> GetClusterResponse:
        await self._fresh_view()
        return describe(self.ground)

    async def drain(self, address: str, undo: bool) -> None:
        limits.check_name("the node's address", address)
        nodes = (await self._fresh_view()).nodes
        if (address := address or self.address) not in nodes:
            known = ", ".join(map(quote, sorted(nodes)))
            raise Refused(Reason.NODE_NOT_FOUND, f"there is no node {quote(address)}, only {known}")
        others = (node for node in nodes.values() if node.address != address)
        if not undo and not any(n.is_live and not n.draining and not n.abstains for n in others):
            detail = f"no other node could take over from {quote(address)}; start one first"
            raise Refused(Reason.LAST_NODE, detail)
        await self.ground.registry.set_draining(address, not undo)
        await self._next_view()


def _all_live(view: View) -> View:
    nodes = {
        address: node if node.is_live else replace(node, is_live=True, abstains=True)
        for address, node in view.nodes.items()
    }
    return View(nodes, view.vhosts)
