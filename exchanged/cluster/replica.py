"""This node's replica of one virtual host. It follows the log, or claims ownership and serves."""

import asyncio
import logging
from contextlib import suppress

from exchanged.cluster.context import NodeContext
from exchanged.cluster.copy import Copy
from exchanged.cluster.lease import now
from exchanged.cluster.placement import Placement
from exchanged.cluster.rows import CommitId
from exchanged.cluster.shared_log import SharedLog
from exchanged.cluster.view import VhostView
from exchanged.engine.broker import deleted, moving
from exchanged.engine.driver import STOPPING, Driver
from exchanged.engine.meters import Meters
from exchanged.errors import Reason, Refused, quote
from exchanged.log.checksum import StoreError

logger = logging.getLogger(__name__)

# A standby counts as ready while catching up takes no longer than this.
_READY_SECONDS = 1.0
_MANY_FAILURES = 3
_FORGET_SECONDS = 120
_ABSTAIN_SECONDS = 30


class Replica:
    def __init__(self, context: NodeContext, vhost: VhostView) -> None:
        self.copy = Copy(vhost.id, vhost.name, context.directory, context.rows, context.pacer)
        self.is_owner = self.is_ready = False
        self.damage: Refused | None = None
        self._context = context
        self._me = context.registry.address
        self._meters = Meters()
        self._failures = 0
        self._failed_at = 0.0
        self._has_served = False
        # The epoch while this node is the owner, and otherwise 0.
        self._epoch = 0
        self._database_went_back = False
        self._stopping: Refused | None = None
        self._woken = asyncio.Event()
        self.task = asyncio.create_task(self._run())

    def wake(self) -> None:
        self._woken.set()

    @property
    def progress(self) -> tuple[CommitId, int]:
        """The latest commit and epoch that the database is known to have had."""
        return self.copy.head, self._epoch

    def check_view(self, before: tuple[CommitId, int]) -> None:
        """Notices that the database has gone backwards, which an idle owner would otherwise miss.
        `before` is the replica's progress when the latest view was requested, so the view must show
        at least that much."""
        if before != self.progress or not (vhost := self._vhost()):
            return
        head, epoch = before
        has_commit = vhost.version > head.version or (vhost.version, vhost.token) == head
        has_claim = (
            not epoch or vhost.epoch > epoch or (vhost.epoch, vhost.owner) == (epoch, self._me)
        )
        if not (has_commit and has_claim):
            self._database_went_back, self.is_ready = True, False

    def stop(self, why: Refused = STOPPING) -> None:
        """An owner first commits the commands that it has accepted, and releases the virtual host.
        The task ends after that."""
        self._stopping = why
        self.wake()
        if self.copy.name not in self._context.drivers:
            self.task.cancel()

    def _vhost(self) -> VhostView | None:
        vhost = self._context.view.vhosts.get(self.copy.name)
        return vhost if vhost and vhost.id == self.copy.vhost else None

    def _is_ready(self, address: str | None) -> bool:
        node = self._context.view.nodes.get(address or "")
        return bool(node and self.copy.vhost in node.ready)

    async def _run(self) -> None:
        try:
            while not self._stopping and (vhost := self._vhost()):
                self._woken.clear()
                placement = self._context.placements[vhost.id]
                # A former standby keeps following until the new standby is ready.
                if self._me not in placement[:2] and (
                    not placement.standby or self._is_ready(placement.standby)
                ):
                    return
                if self._context.lease.holds:
                    await self._own_or_follow(vhost, placement)
                if not self._stopping:
                    await self._woken.wait()
        finally:
            self.copy.close()

    async def _own_or_follow(self, vhost: VhostView, placement: Placement) -> None:
        self._has_served = False
        try:
            await (self._own(vhost) if placement.owner == self._me else self._follow(vhost))
        except Refused as refusal:
            logger.debug("virtual host %s: %s", quote(vhost.name), refusal)
        except Exception as error:
            await self._rebuild_copy(error)

    async def _rebuild_copy(self, error: Exception) -> None:
        """Discards the copy after a failure. If even new copies are too damaged to serve, the
        damage is in the database. Any other repeated failure is taken to be this node's fault."""
        subject = f"virtual host {quote(self.copy.name)}"
        logger.error("%s: rebuilding its copy after: %s", subject, error)
        self.is_ready = False
        self._context.copy_failures += 1
        self._failures = self._failures + 1 if now() - self._failed_at < _FORGET_SECONDS else 1
        self._failed_at = now()
        if (
            self._failures >= _MANY_FAILURES
            and isinstance(error, StoreError)
            and not self._has_served
        ):
            detail = f"{subject} is out of service: in the database, {error}; restore a backup"
            self.damage = Refused(Reason.STORE_DAMAGED, detail)
        elif self._failures >= _MANY_FAILURES:
            self._context.abstains_until = now() + _ABSTAIN_SECONDS
        with suppress(OSError):
            await self.copy.discard()
        await asyncio.sleep(min(self._failures - 1, 10))

    async def _follow(self, vhost: VhostView) -> None:
        if not self.is_ready or vhost.version != self.copy.version:
            began, was_ready = now(), self.is_ready
            await self.copy.catch_up()
            self.is_ready = await self.copy.warm_up() and now() - began < _READY_SECONDS
            if self.is_ready and not was_ready:
                self.damage = None
                self._context.request_view()

    async def _own(self, vhost: VhostView) -> None:
        context, term = self._context, self._context.lease.term
        if (epoch := await context.registry.claim(vhost)) is None:
            return
        self.is_owner, self.is_ready = True, False
        self._epoch, self._database_went_back = epoch, False
        context.claims += 1
        log = SharedLog(self.copy, context.rows, epoch, context.lease, term)
        driver = Driver(
            vhost.name,
            context.directory.path_of(vhost.id),
            context.config,
            log=log,
            meters=self._meters,
        )
        try:
            why = await self._serve(driver, log, epoch)
        except asyncio.CancelledError:
            await driver.cancel()
            raise
        finally:
            self.is_owner, self._epoch = False, 0
        logger.info("virtual host %s: epoch %d ends: %s", quote(vhost.name), epoch, why)
        context.request_view()
        # After a commit with an unknown outcome, this node stays the owner and claims the next
        # epoch.
        if not isinstance(driver.failure, Refused) and context.lease.holds:
            await context.registry.release(vhost.id, epoch)
            context.request_view()
        if driver.failure:
            raise driver.failure

    async def _serve(self, driver: Driver, log: SharedLog, epoch: int) -> Refused:
        await driver.started()
        if driver.vhost:
            logger.info("virtual host %s: epoch %d begins here", quote(driver.name), epoch)
            self._context.drivers[driver.name], self.damage = driver, None
            self._has_served = True
            self._context.request_view()
        driver.when_ended(self.wake)
        try:
            while not (why := self._reason_to_stop(driver, log, epoch)):
                self._woken.clear()
                await self._woken.wait()
            await driver.stop(why)
        finally:
            if self._context.drivers.get(driver.name) is driver:
                del self._context.drivers[driver.name]
        return why

    def _reason_to_stop(self, driver: Driver, log: SharedLog, epoch: int) -> Refused | None:
        try:
            driver.serving()
            log.check_ownership()
        except Refused as refusal:
            return refusal.fresh()
        if not (vhost := self._vhost()):
            return deleted(driver.name)
        # The next claim compares the copy with the database, and skips to the floor.
        if self._database_went_back or self._context.view.floor > log.floor:
            return moving(driver.name)
        placement = self._context.placements[vhost.id]
        hands_over = vhost.epoch == epoch and placement.moves and self._is_ready(placement.standby)
        return moving(driver.name) if hands_over or vhost.epoch > epoch else self._stopping
