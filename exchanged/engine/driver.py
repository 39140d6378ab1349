"""Runs one virtual host: waits for work, has a turn decided, commits it, and repeats.

Whatever arrives in one round of the event loop, or during a commit, shares the next turn. A turn is
a plain callback. The driver's task opens the log, and steps in only for a commit that must be
waited for, a long turn, a failure or the stop.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

from exchanged.engine.commands import Command, R, Reply
from exchanged.engine.config import VhostConfig
from exchanged.engine.local_log import LocalLog, Log
from exchanged.engine.meters import Meters
from exchanged.engine.subscription import FULL_FRAME, Settlement, Subscription
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import NEVER, VirtualHost
from exchanged.engine.virtual_host import Lane as Lane
from exchanged.errors import Reason, Refused, quote
from exchanged.log.checksum import StoreError
from exchanged.log.commit import Commit
from exchanged.log.store import Store
from exchanged.log.tables import Tables
from exchanged.resources import LimitReached

logger = logging.getLogger(__name__)

# The wall clock can jump, so a sleep towards a due time never lasts longer than this.
_LONGEST_SLEEP = 0.5
_PAUSE_AFTER_FAILURE = 0.25
# Acks that let no message move wait this many nanoseconds for a commit to share.
_ACK_DELAY = 10 * 10**6
# A commit is moved from the journal into LMDB, and so synced, within this many nanoseconds.
_CHECKPOINT_DELAY = 250 * 10**6
# The loop runs this often after a large turn: the sooner confirms leave, the sooner more comes.
_ROUNDS_TO_SEND = 4
_LARGE_COMMIT = 4096
# The pause after a turn that used up its budget. A gRPC call takes many rounds of the loop, and
# would otherwise wait for such a turn in each.
_OVERLOAD_PAUSE_SECONDS = 0.001
STARTING = Refused(Reason.STARTING, "the daemon is replaying its log; try again shortly")
STOPPING = Refused(Reason.STOPPING, "the daemon is stopping; try again once it is back")


class Driver:
    def __init__(
        self,
        name: str,
        path: Path,
        config: VhostConfig,
        clock: Callable[[], int] = time.time_ns,
        *,
        log: Log | None = None,
        meters: Meters | None = None,
    ) -> None:
        self.name = name
        self.path = path
        self.meters = meters or Meters()
        # The error that has ended the driver, unless `stop` did.
        self.failure: Exception | None = None
        # Set while the virtual host serves. Otherwise `_out_of_service` says why not.
        self.vhost: VirtualHost | None = None
        self._out_of_service = STARTING
        self._stopping: Refused | None = None
        self._failed_read: Exception | None = None
        self._config = config
        self._failures_in_a_row = 0
        self._log = log or LocalLog(name, path, config.suspect_damage)
        self._has_served = self._log.is_shared
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        # Set while turns may run. Its result is a turn for the task to finish, or None at the stop.
        self._idle: asyncio.Future[tuple[Turn, Awaitable[None] | None] | None] | None = None
        self._is_woken = False
        self._alarm: asyncio.TimerHandle | None = None
        # When the alarm was set and is to ring, and when the next checkpoint is due.
        self._alarm_set = self._alarm_at = self._checkpoint_at = 0
        self._began = 0.0
        self._started = asyncio.Event()
        self._grown = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    async def started(self) -> None:
        """Returns once the virtual host serves, or has failed to open."""
        await self._started.wait()

    async def stop(self, why: Refused = STOPPING) -> None:
        """Commits and answers what has been submitted, ends the subscriptions, closes the store."""
        self._stopping = self._stopping or why
        if self.vhost:
            self.vhost.draining = True
        self._wake()
        await asyncio.shield(self._task)

    async def cancel(self) -> None:
        """Stops at once. Use it only before the driver has taken any command."""
        self._task.cancel()
        await asyncio.wait([self._task])

    def when_ended(self, then: Callable[[], object]) -> None:
        self._task.add_done_callback(lambda _: then())

    @property
    def takes_commands(self) -> bool:
        return self.vhost is not None and not self._stopping

    def serving(self) -> VirtualHost:
        if not self.vhost:
            raise (self._stopping or self._out_of_service).fresh()
        return self.vhost

    async def next_commit(self) -> None:
        """Returns when the log has grown, or the virtual host has stopped serving."""
        if self.vhost:
            await self._grown.wait()

    def _announce(self) -> None:
        self._grown.set()
        self._grown.clear()

    def send(self, command: Command[R], reply: Reply[R], lane: Lane | None = None) -> None:
        """Calls `reply` with the result or the refusal, once the command's turn is on disk."""
        if self.vhost and not self._stopping:
            self.vhost.submit(command, reply, lane)
            self._wake()
        else:
            reply((self._stopping or self._out_of_service).fresh())

    def submit(self, command: Command[R], lane: Lane | None = None) -> asyncio.Future[R]:
        """`send`, with a future for the reply. Cancelling that does not stop the command."""
        future: asyncio.Future[R] = asyncio.get_running_loop().create_future()

        def reply(result: R | Refused) -> None:
            if isinstance(result, Refused) and not future.done():
                future.set_exception(result)
            elif not future.done():
                future.set_result(cast(R, result))

        self.send(command, reply, lane)
        return future

    def settle(self, settlements: Iterable[Settlement]) -> None:
        """They are recorded at the start of the next turn, before its commands."""
        if (vhost := self.vhost) and not self._stopping:
            vhost.consumers.settle(settlements)
            self._wake_for_settlements(vhost)

    def next_frame(self, subscription: Subscription, room: int = FULL_FRAME) -> bytes:
        """Reads the next deliveries from the store. The subscription must have some unsent."""
        store = self.serving().store
        try:
            frame = subscription.next_frame(store, room)
        except Exception as error:
            raise self._failed_to_read(error) from error
        if subscription.paced and self.vhost and not self._stopping:
            self.vhost.consumers.sent(self.vhost.state, subscription)
            self._wake_for_settlements(self.vhost)
        return frame

    @contextmanager
    def reading(self) -> Iterator[Tables]:
        """A read outside any turn. If it fails, the state is rebuilt as after a failed commit."""
        try:
            with self.serving().store.read() as tables:
                yield tables
        except Refused:
            raise
        except Exception as error:
            raise self._failed_to_read(error) from error

    def _failed_to_read(self, error: Exception) -> Refused:
        self._failed_read = error
        self._wake()
        return self._explain(error)

    async def _run(self) -> None:
        logged = ""
        while not self._stopping and not self.failure:
            try:
                await self._open_and_serve()
            except StoreError as error:
                logger.error("%s", self._out_of_service_for(error))
                self.failure = error
            except Exception as error:
                self.meters.failed_commits += 1
                is_limit = isinstance(error, LimitReached)
                is_first_opening = not self._started.is_set()
                why = self._out_of_service_for(error)
                if is_limit and is_first_opening and not self._log.is_shared:
                    # The caller reports this, by refusing the declare or the daemon's start.
                    self.failure = error
                    return
                # A store that does not open is tried again and again, but logged only once.
                is_repeat = self._failures_in_a_row and why.detail == logged
                if not is_repeat and not (isinstance(error, Refused) and self._log.is_shared):
                    logger.error("%s", why, exc_info=not is_limit)
                    logged = why.detail
                if self._log.is_shared:
                    self.failure = error
                else:
                    await self._pause()
        self._started.set()

    async def _pause(self) -> None:
        """The pause grows with each failure to open the store. A `stop` cuts it short."""
        self._failures_in_a_row += 1
        for _ in range(min(self._failures_in_a_row, 20)):
            if not self._stopping:
                await asyncio.sleep(_PAUSE_AFTER_FAILURE)

    def _out_of_service_for(self, error: Exception) -> Refused:
        self._out_of_service = self._explain(error)
        self._started.set()
        return self._out_of_service

    def _explain(self, error: Exception) -> Refused:
        subject = f"virtual host {quote(self.name)}"
        if isinstance(error, Refused):
            return error.fresh()
        if isinstance(error, StoreError) and self._log.is_shared:
            detail = f"this node's copy of {subject} is damaged ({error}); try again shortly"
            return Refused(Reason.VHOST_MOVING, detail)
        if isinstance(error, StoreError):
            detail = f"{subject} is out of service: in {self.path}, {error}{error.advice}"
            return Refused(Reason.STORE_DAMAGED, detail)
        if isinstance(error, LimitReached):
            return Refused(Reason.COMMIT_FAILED, f"{subject} is out of service: {error}")
        detail = f"{subject} could not commit ({error}) and is reloading its log; try again"
        return Refused(Reason.COMMIT_FAILED, detail)

    async def _open_and_serve(self) -> None:
        """After any failure the state is rebuilt from the log, which alone says what was stored."""
        began = time.monotonic()
        logger.debug("virtual host %s: recovery begins", quote(self.name))
        replay = await self._log.open()
        store = replay.store
        try:
            for _ in replay.steps():
                await asyncio.sleep(0)
                if self._stopping:
                    return
            self.meters.replay_seconds = time.monotonic() - began
            logger.debug("virtual host %s: recovery ends", quote(self.name))
            self.vhost = VirtualHost(replay, self._config, self.meters, self._has_served)
            if self._failures_in_a_row:
                self.vhost.housekeeper.rest(self._clock())
            self._failures_in_a_row = 0
            self._started.set()
            await self._serve(vhost := self.vhost)
            self._abandon(self._stopping or STOPPING)
            if vhost.has_started:
                await self._log.finish(store)
        except Exception as error:
            self._abandon(self._explain(error))
            raise
        finally:
            self.vhost = self._idle = None
            self._announce()
            self._log.close(store)

    def _abandon(self, why: Refused) -> None:
        """Stops serving first, since a door may react to a failure by sending another command."""
        vhost, self.vhost, self._out_of_service = self.vhost, None, why
        if vhost:
            vhost.abandon(why)

    async def _serve(self, vhost: VirtualHost) -> None:
        self._checkpoint_at = 0
        while True:
            self._idle = self._loop.create_future()
            self._go_on(vhost)
            if not (pending := await self._idle):
                return
            turn, waiting = pending
            if waiting:
                await waiting
            self._answer(vhost, turn)
            rounds = _ROUNDS_TO_SEND if vhost.was_busy or turn.commit.size > _LARGE_COMMIT else 0
            self._idle = None
            del pending, turn
            for _ in range(rounds):
                await asyncio.sleep(0)
            if vhost.is_overloaded:
                await asyncio.sleep(_OVERLOAD_PAUSE_SECONDS)

    def _wake(self) -> None:
        """While the task is at work this does nothing, since it looks for more afterwards."""
        if not self._is_woken and self._idle and not self._idle.done():
            self._is_woken = True
            self._loop.call_soon(self._take_turn)

    def _wake_for_settlements(self, vhost: VirtualHost) -> None:
        if self._is_woken or not vhost.consumers.have_settled:
            return
        if vhost.can_wait(until := (now := self._clock()) + _ACK_DELAY):
            self._set_alarm(until, now)
        else:
            self._wake()

    def _take_turn(self) -> None:
        vhost, idle, self._is_woken = self.vhost, self._idle, False
        if not vhost or not idle or idle.done():
            return
        try:
            if failure := self._failed_read:
                self._failed_read = None
                raise failure
            now, due = self._clock(), self._checkpoint_at
            is_checkpoint = due > 0 and not 0 < due - now <= _CHECKPOINT_DELAY
            if is_checkpoint or vhost.has_work(now):
                turn = vhost.decide(now)
                waiting = self._commit(vhost.store, turn.commit, now, is_checkpoint)
                if waiting or vhost.was_busy:
                    idle.set_result((turn, waiting))
                    return
                self._answer(vhost, turn)
            elif self._stopping:
                idle.set_result(None)
                return
            self._go_on(vhost)
        except Exception as error:
            idle.set_exception(error)

    def _commit(
        self, store: Store, commit: Commit, now: int, is_checkpoint: bool
    ) -> Awaitable[None] | None:
        self._began = time.monotonic()
        if is_checkpoint:
            self._checkpoint_at, commit.is_checkpoint = 0, store.has_tail
            if not store.has_tail:
                # This frees the cached blocks of a virtual host that has become idle.
                store.drop_tail()
        if commit.size:
            self._checkpoint_at = self._checkpoint_at or now + _CHECKPOINT_DELAY
        elif commit.fits_a_frame and not (commit.needs_sync and store.has_unsynced):
            commit.needs_sync = False
            return None
        return self._log.commit(store, commit)

    def _answer(self, vhost: VirtualHost, turn: Turn) -> None:
        self._log.check_ownership()
        if turn.commit.needs_sync:
            if size := turn.commit.size:
                self.meters.commit_seconds.observe(time.monotonic() - self._began)
                self.meters.commit_bytes.observe(size)
            self._announce()
        self._has_served = True
        vhost.committed(turn, self._clock())

    def _go_on(self, vhost: VirtualHost) -> None:
        """Arranges the next turn."""
        now = self._clock()
        if self._stopping or self._failed_read or (due := vhost.next_due(now)) <= now:
            self._wake()
        else:
            self._set_alarm(min(due, self._checkpoint_at or NEVER), now)
            self._wake_for_settlements(vhost)

    def _set_alarm(self, at: int, now: int) -> None:
        """An earlier alarm is kept. It may then ring for nothing, which is harmless."""
        if at == NEVER or (self._alarm and self._alarm_set <= now <= self._alarm_at <= at):
            return
        if self._alarm:
            self._alarm.cancel()
        # uvloop's timers count whole milliseconds; a shorter sleep would be a busy loop.
        seconds = min(max((at - now) / 1e9, 0.001), _LONGEST_SLEEP)
        self._alarm = self._loop.call_later(seconds, self._ring)
        self._alarm_set, self._alarm_at = now, at

    def _ring(self) -> None:
        self._alarm = None
        self._wake()
