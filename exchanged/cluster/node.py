"""The broker of a cluster's node. It serves the virtual hosts that it owns, and locates others."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing

from exchanged import limits
from exchanged.cluster.context import NodeContext
from exchanged.cluster.coordinator import Coordinator
from exchanged.cluster.database import DatabaseUnavailable
from exchanged.cluster.lease import now
from exchanged.cluster.statistics import NodeStatistics
from exchanged.cluster.status import describe
from exchanged.cluster.view import View
from exchanged.engine.broker import DEFAULT_VHOST, Broker, deleted, moving
from exchanged.engine.config import VhostConfig
from exchanged.engine.driver import STARTING, STOPPING, Driver
from exchanged.errors import Reason, Refused, quote
from exchanged.log.checksum import StoreError
from exchanged.log.copies import CopyDirectory
from exchanged.v1.cluster_pb2 import GetClusterResponse
from exchanged.v1.snapshot_pb2 import BackupFrame

# How long a call waits for a virtual host that is between owners.
_OWNER_WAIT_SECONDS = 3


class Node(Broker):
    is_cluster = True

    def __init__(self, url: str, directory: CopyDirectory, config: VhostConfig) -> None:
        super().__init__()
        self._url = url
        self._directory = directory
        self._config = config
        # None until `start`, because a coordinator needs the node's address.
        self._started: Coordinator | None = None

    @property
    def _coordinator(self) -> Coordinator:
        assert self._started
        return self._started

    @property
    def _context(self) -> NodeContext:
        return self._coordinator.context

    async def start(self, address: str) -> None:
        self._started = Coordinator(self._url, address, self._directory, self._config, self.drivers)
        self.secret = await self._coordinator.join()
        if self._closed is STARTING:
            self._closed = None

    async def run(self, health: Callable[[bool], Awaitable[None]]) -> None:
        await self._coordinator.run(health)

    async def stop(self) -> None:
        if self._started:
            await self._coordinator.hand_over()
            self._closed = STOPPING
            await self._coordinator.leave()

    def check_open(self) -> None:
        if self._closed is STARTING and self._started and (why := self._started.upgrade_blocked):
            raise Refused(Reason.STARTING, f"this node is waiting to join: {why}")
        super().check_open()
        if not self._context.lease.holds:
            raise (self._coordinator.outage or DatabaseUnavailable("no answer")).fresh()

    def vhost(self, name: str) -> Driver:
        self.check_open()
        name = name or DEFAULT_VHOST
        if name not in self.drivers and name in self._context.view.vhosts:
            raise moving(name)
        return super().vhost(name)

    async def owner_of(self, vhost: str, afresh: bool = False, wait: bool = True) -> str | None:
        name, until, is_fresh = vhost or DEFAULT_VHOST, now() + _OWNER_WAIT_SECONDS, False
        while True:
            self.check_open()
            if (driver := self.drivers.get(name)) and driver.takes_commands:
                return None
            view = self._context.view
            found = view.vhosts.get(name)
            owner = found and view.owner_of(found)
            if owner and owner != self._coordinator.address and (is_fresh or not afresh):
                return owner
            if is_fresh and self._coordinator.outage:
                raise self._coordinator.outage.fresh()
            if is_fresh and not (found and wait):
                return None
            replica = found and self._coordinator.replicas.get(found.id)
            if wait and replica and replica.damage:
                raise replica.damage.fresh()
            if now() > until:
                raise moving(name)
            await self._coordinator.next_view()
            is_fresh = True

    async def vhost_names(self) -> list[str]:
        return list((await self._fresh_view()).vhosts)

    async def _fresh_view(self) -> View:
        self.check_open()
        await self._coordinator.next_view()
        self.check_open()
        if self._coordinator.outage:
            raise self._coordinator.outage.fresh()
        return self._context.view

    async def _declare(self, name: str) -> None:
        await self._context.registry.add_vhost(name)
        self._context.request_view()

    async def _delete(self, name: str) -> None:
        await self._context.registry.remove_vhost(name)
        ours = [each for each in self._coordinator.replicas.values() if each.copy.name == name]
        await self._coordinator.stop_replicas(ours, deleted(name))
        await self._coordinator.next_view()

    async def backup(self, names: Sequence[str]) -> tuple[int, AsyncGenerator[BackupFrame, None]]:
        """Any node can make a backup, because it reads straight from the database."""
        vhosts = (await self._fresh_view()).vhosts
        wanted = dict.fromkeys(name or DEFAULT_VHOST for name in names or sorted(vhosts))
        for name in wanted.keys() - vhosts.keys():
            self.vhost(name)

        async def frames() -> AsyncGenerator[BackupFrame, None]:
            try:
                async with aclosing(self._context.rows.backup(wanted)) as source:
                    async for frame in source:
                        yield frame
            except StoreError as error:
                detail = f"the backup has failed: in the database, {error}"
                raise Refused(Reason.STORE_DAMAGED, detail) from error

        return await self._context.rows.size([vhosts[name].id for name in wanted]), frames()

    def statistics(self) -> NodeStatistics:
        set_aside = len(self._directory.copies_set_aside())
        if not self._started:
            return NodeStatistics(copies_set_aside=set_aside)
        context = self._context
        return NodeStatistics(
            describe(context) if context.lease.holds else None,
            context.claims,
            context.copy_failures,
            set_aside,
            dict(self._coordinator.risks.present),
        )

    async def cluster(self) -> GetClusterResponse:
        await self._fresh_view()
        return describe(self._context)

    async def drain(self, address: str, undo: bool) -> None:
        limits.check_name("the node's address", address)
        nodes = (await self._fresh_view()).nodes
        if (address := address or self._coordinator.address) not in nodes:
            known = ", ".join(map(quote, sorted(nodes)))
            raise Refused(Reason.NODE_NOT_FOUND, f"there is no node {quote(address)}, only {known}")
        others = (node for node in nodes.values() if node.address != address)
        if not undo and not any(n.is_live and not n.draining and not n.abstains for n in others):
            detail = f"no other node could take over from {quote(address)}; start one first"
            raise Refused(Reason.LAST_NODE, detail)
        await self._context.registry.set_draining(address, not undo)
        await self._coordinator.next_view()
