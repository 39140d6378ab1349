"""This node's part in one virtual host: it follows the log, or claims it and serves."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from exchanged.cluster.copy import Copy
from exchanged.cluster.lease import Lease, now
from exchanged.cluster.pacer import Pacer
from exchanged.cluster.placement import Place
from exchanged.cluster.registry import Registry
from exchanged.cluster.rows import Head, Rows
from exchanged.cluster.shared_log import SharedLog
from exchanged.cluster.view import VhostView, View
from exchanged.engine.broker import deleted, moving
from exchanged.engine.config import VhostConfig
from exchanged.engine.driver import STOPPING, Driver
from exchanged.engine.meters import Meters
from exchanged.errors import Reason, Refused, quote
from exchanged.log.copies import CopyDirectory
from exchanged.log.seal import StoreError

logger = logging.getLogger(__name__)

# A standby is ready while a round takes no longer than this.
_READY_SECONDS = 1.0
_MANY_FAILURES = 3
_FORGET_SECONDS = 120
_ABSTAIN_SECONDS = 30


@dataclass
class Ground:
    """What the shards of a node share."""

    registry: Registry
    rows: Rows
    directory: CopyDirectory
    config: VhostConfig
    # Those that serve.
    drivers: dict[str, Driver]
    # Asks for a new view without delay.
    hurry: Callable[[], None]
    lease: Lease = field(default_factory=Lease)
    pacer: Pacer = field(default_factory=Pacer)
    view: View = field(default_factory=View)
    places: dict[int, Place] = field(default_factory=dict)
    abstains_until: float = 0
    claims: int = 0
    copy_failures: int = 0


class Shard:
    def __init__(self, ground: Ground, vhost: VhostView) -> None:
        self.copy = Copy(vhost.id, vhost.name, ground.directory, ground.rows, ground.pacer)
        self.is_owner = self.is_ready = False
        self.damage: Refused | None = None
        self._ground = ground
        self._me = ground.registry.address
        self._meters = Meters()
        self._failures = 0
        self._failed_at = 0.0
        self._has_served = False
        # While it is the owner; otherwise 0.
        self._epoch = 0
        self._is_contradicted = False
        self._stopping: Refused | None = None
        self._news = asyncio.Event()
        self.task = asyncio.create_task(self._run())

    def wake(self) -> None:
        self._news.set()

    @property
    def progress(self) -> tuple[Head, int]:
        """The commit and the claim that the database is known to have had."""
        return self.copy.head, self._epoch

    def compare(self, before: tuple[Head, int]) -> None:
        """`before` is its progress when the latest view was asked for. A view with less shows that
        the database has gone backwards, which an idle owner would not notice otherwise."""
        if before != self.progress or not (vhost := self._vhost()):
            return
        head, epoch = before
        has_commit = vhost.version > head.version or (vhost.version, vhost.token) == head
        has_claim = (
            not epoch or vhost.epoch > epoch or (vhost.epoch, vhost.owner) == (epoch, self._me)
        )
        if not (has_commit and has_claim):
            self._is_contradicted, self.is_ready = True, False

    def stop(self, why: Refused = STOPPING) -> None:
        """An owner commits what it has taken, and lets go. The task ends after that."""
        self._stopping = why
        self.wake()
        if self.copy.name not in self._ground.drivers:
            self.task.cancel()

    def _vhost(self) -> VhostView | None:
        vhost = self._ground.view.vhosts.get(self.copy.name)
        return vhost if vhost and vhost.id == self.copy.vhost else None

    def _is_ready(self, address: str | None) -> bool:
        node = self._ground.view.nodes.get(address or "")
        return bool(node and self.copy.vhost in node.ready)

    async def _run(self) -> None:
        try:
            while not self._stopping and (vhost := self._vhost()):
                self._news.clear()
                place = self._ground.places[vhost.id]
                # A former standby goes on until the new one can stand in.
                if self._me not in place[:2] and (
                    not place.standby or self._is_ready(place.standby)
                ):
                    return
                if self._ground.lease.holds:
                    await self._attempt(vhost, place)
                if not self._stopping:
                    await self._news.wait()
        finally:
            self.copy.close()

    async def _attempt(self, vhost: VhostView, place: Place) -> None:
        self._has_served = False
        try:
            await (self._own(vhost) if place.owner == self._me else self._follow(vhost))
        except Refused as refusal:
            logger.debug("virtual host %s: %s", quote(vhost.name), refusal)
        except Exception as error:
            await self._start_over(error)

    async def _start_over(self, error: Exception) -> None:
        """Damage that keeps a new copy from serving is in the database. Any other fault that
        comes again is this node's."""
        subject = f"virtual host {quote(self.copy.name)}"
        logger.error("%s: making its copy anew after: %s", subject, error)
        self.is_ready = False
        self._ground.copy_failures += 1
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
            self._ground.abstains_until = now() + _ABSTAIN_SECONDS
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
                self._ground.hurry()

    async def _own(self, vhost: VhostView) -> None:
        ground, term = self._ground, self._ground.lease.term
        if (epoch := await ground.registry.claim(vhost)) is None:
            return
        self.is_owner, self.is_ready = True, False
        self._epoch, self._is_contradicted = epoch, False
        ground.claims += 1
        log = SharedLog(self.copy, ground.rows, epoch, ground.lease, term)
        driver = Driver(
            vhost.name,
            ground.directory.path_of(vhost.id),
            ground.config,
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
        ground.hurry()
        # After a commit of unknown outcome it stays the owner, and claims the next epoch.
        if not isinstance(driver.failure, Refused) and ground.lease.holds:
            await ground.registry.release(vhost.id, epoch)
            ground.hurry()
        if driver.failure:
            raise driver.failure

    async def _serve(self, driver: Driver, log: SharedLog, epoch: int) -> Refused:
        await driver.started()
        if driver.vhost:
            logger.info("virtual host %s: epoch %d begins here", quote(driver.name), epoch)
            self._ground.drivers[driver.name], self.damage = driver, None
            self._has_served = True
            self._ground.hurry()
        driver.when_ended(self.wake)
        try:
            while not (why := self._why_stop(driver, log, epoch)):
                self._news.clear()
                await self._news.wait()
            await driver.stop(why)
        finally:
            if self._ground.drivers.get(driver.name) is driver:
                del self._ground.drivers[driver.name]
        return why

    def _why_stop(self, driver: Driver, log: SharedLog, epoch: int) -> Refused | None:
        try:
            driver.serving()
            log.check_ownership()
        except Refused as refusal:
            return refusal.fresh()
        if not (vhost := self._vhost()):
            return deleted(driver.name)
        # The next claim compares the copy with the database, and skips to the floor.
        if self._is_contradicted or self._ground.view.floor > log.floor:
            return moving(driver.name)
        place = self._ground.places[vhost.id]
        hands_over = vhost.epoch == epoch and place.moves and self._is_ready(place.standby)
        return moving(driver.name) if hands_over or vhost.epoch > epoch else self._stopping
