"""The broker of a cluster's node: it serves what it owns, and knows where the rest is."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing

from exchanged import limits
from exchanged.cluster.database import DatabaseUnavailable
from exchanged.cluster.lease import now
from exchanged.cluster.member import Member
from exchanged.cluster.statistics import NodeStatistics
from exchanged.cluster.status import describe
from exchanged.cluster.view import View
from exchanged.engine.broker import DEFAULT_VHOST, Broker, deleted, moving
from exchanged.engine.config import VhostConfig
from exchanged.engine.driver import STARTING, STOPPING, Driver
from exchanged.errors import Reason, Refused, quote
from exchanged.log.copies import CopyDirectory
from exchanged.log.seal import StoreError
from exchanged.v1.cluster_pb2 import GetClusterResponse
from exchanged.v1.snapshot_pb2 import BackupFrame

# How long a call waits for a virtual host that is between owners.
_PATIENCE = 3


class Node(Broker):
    is_cluster = True

    def __init__(self, url: str, directory: CopyDirectory, config: VhostConfig) -> None:
        super().__init__()
        self._url = url
        self._directory = directory
        self._config = config
        self._joining: Member | None = None

    @property
    def _member(self) -> Member:
        """It is there from the start on, when the address is known."""
        assert self._joining
        return self._joining

    async def start(self, address: str) -> None:
        self._joining = Member(self._url, address, self._directory, self._config, self.drivers)
        self.secret = await self._member.join()
        if self._closed is STARTING:
            self._closed = None

    async def run(self, health: Callable[[bool], Awaitable[None]]) -> None:
        await self._member.run(health)

    async def stop(self) -> None:
        if self._joining:
            await self._member.hand_over()
            self._closed = STOPPING
            await self._member.leave()

    def check_open(self) -> None:
        if self._closed is STARTING and self._joining and (why := self._joining.upgrade_blocked):
            raise Refused(Reason.STARTING, f"this node is waiting to join: {why}")
        super().check_open()
        if not self._member.ground.lease.holds:
            raise (self._member.away or DatabaseUnavailable("no answer")).fresh()

    def vhost(self, name: str) -> Driver:
        self.check_open()
        name = name or DEFAULT_VHOST
        if name not in self.drivers and name in self._member.ground.view.vhosts:
            raise moving(name)
        return super().vhost(name)

    async def owner_of(self, vhost: str, afresh: bool = False, wait: bool = True) -> str | None:
        name, until, is_fresh = vhost or DEFAULT_VHOST, now() + _PATIENCE, False
        while True:
            self.check_open()
            if (driver := self.drivers.get(name)) and driver.takes_commands:
                return None
            view = self._member.ground.view
            found = view.vhosts.get(name)
            owner = found and view.owner_of(found)
            if owner and owner != self._member.address and (is_fresh or not afresh):
                return owner
            if is_fresh and self._member.away:
                raise self._member.away.fresh()
            if is_fresh and not (found and wait):
                return None
            if wait and found and (shard := self._member.shards.get(found.id)) and shard.damage:
                raise shard.damage.fresh()
            if now() > until:
                raise moving(name)
            await self._member.next_view()
            is_fresh = True

    async def vhost_names(self) -> list[str]:
        return list((await self._fresh_view()).vhosts)

    async def _fresh_view(self) -> View:
        self.check_open()
        await self._member.next_view()
        self.check_open()
        if self._member.away:
            raise self._member.away.fresh()
        return self._member.ground.view

    async def _declare(self, name: str) -> None:
        await self._member.ground.registry.add_vhost(name)
        self._member.ground.hurry()

    async def _delete(self, name: str) -> None:
        await self._member.ground.registry.remove_vhost(name)
        ours = [shard for shard in self._member.shards.values() if shard.copy.name == name]
        await self._member.stop_shards(ours, deleted(name))
        await self._member.next_view()

    async def backup(self, names: Sequence[str]) -> tuple[int, AsyncGenerator[BackupFrame, None]]:
        """Any node makes it, straight from the database."""
        vhosts = (await self._fresh_view()).vhosts
        wanted = dict.fromkeys(name or DEFAULT_VHOST for name in names or sorted(vhosts))
        for name in wanted.keys() - vhosts.keys():
            self.vhost(name)

        async def frames() -> AsyncGenerator[BackupFrame, None]:
            try:
                async with aclosing(self._member.ground.rows.backup(wanted)) as source:
                    async for frame in source:
                        yield frame
            except StoreError as error:
                detail = f"the backup has failed: in the database, {error}"
                raise Refused(Reason.STORE_DAMAGED, detail) from error

        return await self._member.ground.rows.size([vhosts[name].id for name in wanted]), frames()

    def statistics(self) -> NodeStatistics:
        set_aside = len(self._directory.copies_set_aside())
        if not self._joining:
            return NodeStatistics(copies_set_aside=set_aside)
        ground = self._member.ground
        return NodeStatistics(
            describe(ground) if ground.lease.holds else None,
            ground.claims,
            ground.copy_failures,
            set_aside,
            dict(self._member.risks.present),
        )

    async def cluster(self) -> GetClusterResponse:
        await self._fresh_view()
        return describe(self._member.ground)

    async def drain(self, address: str, undo: bool) -> None:
        limits.check_name("the node's address", address)
        nodes = (await self._fresh_view()).nodes
        if (address := address or self._member.address) not in nodes:
            known = ", ".join(map(quote, sorted(nodes)))
            raise Refused(Reason.NODE_NOT_FOUND, f"there is no node {quote(address)}, only {known}")
        others = (node for node in nodes.values() if node.address != address)
        if not undo and not any(n.is_live and not n.draining and not n.abstains for n in others):
            detail = f"no other node could take over from {quote(address)}; start one first"
            raise Refused(Reason.LAST_NODE, detail)
        await self._member.ground.registry.set_draining(address, not undo)
        await self._member.next_view()
