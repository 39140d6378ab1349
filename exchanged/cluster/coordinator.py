"""A node's main loop: it renews the lease, reads a view of the cluster, and starts replicas."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import replace

from exchanged.cluster import schema
from exchanged.cluster.context import NodeContext
from exchanged.cluster.database import DatabaseUnavailable, Pool
from exchanged.cluster.lease import now
from exchanged.cluster.placement import place
from exchanged.cluster.registry import Registry
from exchanged.cluster.replica import Replica
from exchanged.cluster.risks import Risks, unverified_hosts
from exchanged.cluster.rows import Rows
from exchanged.cluster.unused_copies import UnusedCopies
from exchanged.cluster.view import View
from exchanged.engine.broker import Unusable
from exchanged.engine.config import VhostConfig
from exchanged.engine.driver import STOPPING, Driver
from exchanged.errors import Refused
from exchanged.log.checksum import StoreError, TooNew
from exchanged.log.copies import CopyDirectory

logger = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_MIN_TICK_SECONDS = 0.02
_VIEW_SECONDS = 3
# After an outage of the database, every lease has run out. The other nodes get this long to renew
# theirs before they count as down.
_GRACE_SECONDS = 2
# How long a stopping node keeps serving while it waits for standbys to become ready.
_HANDOVER_SECONDS = 10
_CLEAN_UP_SECONDS = 10
_WATCH_SECONDS = 2


class Coordinator:
    def __init__(
        self,
        url: str,
        address: str,
        directory: CopyDirectory,
        config: VhostConfig,
        drivers: dict[str, Driver],
    ) -> None:
        """`drivers` is kept up to date with the virtual hosts that this node serves."""
        self.address = address
        self.replicas: dict[int, Replica] = {}
        # Why the latest view could not be read.
        self.outage: DatabaseUnavailable | None = None
        # Why the node is waiting to upgrade the database, or "" if it is not.
        self.upgrade_blocked = ""
        self.risks = Risks()
        self._url = url
        self._is_leaving = self._has_left = False
        self._view_requested = asyncio.Event()
        # Set once the next view has been read, or the attempt has failed.
        self._next_view_read = asyncio.Event()
        self.context = NodeContext(
            Registry(url, address), Rows(url), directory, config, drivers, self._view_requested.set
        )
        self._unused_copies = UnusedCopies(self.context, lambda: self.replicas)

    async def join(self) -> str:
        """Waits for the database, and for older nodes to stop, for as long as that takes. Returns
        the cluster's secret."""
        if warning := unverified_hosts(self._url):
            logger.warning("PostgreSQL: %s", warning)
        for path in self.context.directory.copies_set_aside():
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
            except DatabaseUnavailable as error:
                if error.is_permanent:
                    raise Unusable(f"cannot use the cluster's database: {error.cause}") from None
                self._record_outage(error)
            await asyncio.sleep(2 * _TICK_SECONDS)
        return ""

    async def _join(self) -> str:
        with closing(Pool(self._url, 1)) as pool:
            async with pool.connection(10) as connection:
                secret = await schema.set_up(connection)
                await self.risks.check(connection)
        self.upgrade_blocked = ""
        try:
            self.context.directory.mark_format()
        except OSError as error:
            path = self.context.directory.path
            raise Unusable(f"cannot use the data directory {path}: {error}") from error
        await self.context.registry.join()
        await self._tick()
        # A copy that is ahead raises the sequence floor. This node's owners must learn of that
        # before clients arrive.
        if await self._unused_copies.check_unknown():
            await self._tick()
            for replica in self.replicas.values():
                replica.wake()
        logger.info("joined the cluster as %s", self.address)
        return secret

    async def run(self, health: Callable[[bool], Awaitable[None]]) -> None:
        work = self._clean_up(), self._watch_database(), self._unused_copies.run()
        tasks = [asyncio.create_task(each) for each in work]
        try:
            await self._heartbeat(health)
        finally:
            for task in tasks:
                task.cancel()

    async def hand_over(self) -> None:
        """Keeps serving until the standbys have taken over, or the time for that is up."""
        self._is_leaving, until = True, now() + _HANDOVER_SECONDS
        while self._can_hand_over() and now() < until:
            await self.next_view()

    async def leave(self) -> None:
        self._has_left = True
        # No further view will come.
        self._next_view_read.set()
        await self.stop_replicas(list(self.replicas.values()), STOPPING)
        if self.context.lease.holds:
            with suppress(DatabaseUnavailable):
                await self.context.registry.leave()
        self.context.registry.close()
        self.context.rows.close()

    def _can_hand_over(self) -> bool:
        context = self.context
        others = (node for node in context.view.nodes.values() if node.address != self.address)
        willing = any(node.is_live and not node.abstains for node in others)
        return bool(context.drivers) and willing and context.lease.holds

    async def stop_replicas(self, replicas: list[Replica], why: Refused) -> None:
        for replica in replicas:
            replica.stop(why)
        await asyncio.gather(*(replica.task for replica in replicas), return_exceptions=True)

    async def _heartbeat(self, health: Callable[[bool], Awaitable[None]]) -> None:
        was_healthy, began = True, now()
        while True:
            await asyncio.sleep(_MIN_TICK_SECONDS)
            # The time that a slow renewal took counts towards the pause after it.
            if (pause := began + _TICK_SECONDS - now()) > 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._view_requested.wait()
            began = now()
            self._view_requested.clear()
            if self._has_left:
                return
            view_read, self._next_view_read = self._next_view_read, asyncio.Event()
            try:
                if not self.context.lease.holds:
                    await self.context.registry.check_format()
                await self._tick()
            except DatabaseUnavailable as error:
                self._record_outage(error)
            except schema.UpgradeBlocked as blocked:
                self._record_outage(DatabaseUnavailable(str(blocked)))
            except TooNew as error:
                raise Unusable(str(error)) from None
            except Unusable:
                self.context.lease.end()
                raise
            except Exception:
                logger.exception("the cluster's state cannot be read")
            view_read.set()
            for replica in self.replicas.values():
                replica.wake()
            if self.context.lease.holds != was_healthy:
                await health(was_healthy := not was_healthy)

    async def _tick(self) -> None:
        """Renews the lease, and starts a replica of each virtual host that is placed here."""
        context, asked_at = self.context, now()
        self.replicas = {id: each for id, each in self.replicas.items() if not each.task.done()}
        following = {id: each for id, each in self.replicas.items() if not each.is_owner}
        progress = {replica: replica.progress for replica in self.replicas.values()}
        view = await context.registry.renew(
            self._is_leaving or asked_at < context.abstains_until,
            {id: replica.copy.version for id, replica in following.items()},
            [id for id, replica in following.items() if replica.is_ready],
        )
        context.lease.renewed(asked_at)
        self._record_outage(None)
        context.view = view
        for replica, before in progress.items():
            replica.check_view(before)
        context.placements = place(
            _assume_all_live(view) if context.lease.age < _GRACE_SECONDS else view
        )
        for vhost in () if self._has_left else view.vhosts.values():
            is_free = vhost.id not in self.replicas and vhost.id != self._unused_copies.busy
            if is_free and self.address in context.placements[vhost.id][:2]:
                self.replicas[vhost.id] = Replica(context, vhost)

    def _record_outage(self, error: DatabaseUnavailable | None) -> None:
        if error and (not self.outage or error.cause != self.outage.cause):
            logger.warning("the database is unavailable: %s", error.cause)
        elif self.outage and not error:
            logger.info("the database is available again")
        self.outage = error

    async def next_view(self) -> None:
        """Waits for a view that is read after this call, unless the database is unavailable."""
        self._view_requested.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(_VIEW_SECONDS):
                await self._next_view_read.wait()

    async def _watch_database(self) -> None:
        """Checks the risks and the sequence floor, which a reload or a failover can change."""
        while not self._has_left:
            with suppress(DatabaseUnavailable):
                await self.context.registry.check(self.risks)
                await self.context.rows.floor()
            await asyncio.sleep(_WATCH_SECONDS)

    async def _clean_up(self) -> None:
        context = self.context
        while True:
            await asyncio.sleep(_CLEAN_UP_SECONDS)
            live = [node for node in context.view.nodes.values() if node.is_live]
            needed = {
                id: min(replica.copy.version, *(node.followed.get(id, 1 << 62) for node in live))
                for id, replica in self.replicas.items()
                if replica.is_owner and live
            }
            with suppress(DatabaseUnavailable):
                await context.rows.clean_up(needed)


def _assume_all_live(view: View) -> View:
    """Nodes without a lease keep what they own, but are given nothing new."""
    nodes = {
        address: node if node.is_live else replace(node, is_live=True, abstains=True)
        for address, node in view.nodes.items()
    }
    return replace(view, nodes=nodes)
