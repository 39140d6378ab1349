"""A virtual host at work. `decide` makes one turn, and `committed` answers it.

Nothing here waits or reads a clock: the driver supplies the time and does the commit. Each stage of
a turn has a budget, and what does not fit goes on in the next turn, so no client waits for long.
"""

import logging
from collections import OrderedDict, deque
from collections.abc import Collection
from dataclasses import dataclass
from types import GeneratorType
from typing import Any

from exchanged import limits
from exchanged.engine import queue_rules
from exchanged.engine.commands import Command, R, Reply, Steps
from exchanged.engine.config import VhostConfig
from exchanged.engine.consumers import Consumers
from exchanged.engine.delay_scheduler import DelayScheduler
from exchanged.engine.fairness import Fairness
from exchanged.engine.housekeeper import Housekeeper
from exchanged.engine.meters import Meters
from exchanged.engine.queue_timers import QueueTimers
from exchanged.engine.sessions import Sessions
from exchanged.engine.turn import Budget, Turn
from exchanged.errors import Reason, Refused, quote
from exchanged.log.checksum import StoreError
from exchanged.log.recovery import Replay
from exchanged.state.capacity import QueueCapacity
from exchanged.state.queue_settings import PLAIN
from exchanged.v1.event_pb2 import Event, Key

logger = logging.getLogger(__name__)

# The weight of the commands of one turn, and of those that are merged into one.
_TURN_WEIGHT = 4 * limits.MIB
_MERGED_WEIGHT = limits.MIB
_COMMAND_WORK = 30
_LEAST_SHARE = 300
_UNLIMITED = 1 << 62
NEVER = 1 << 64
# The most messages that are delivered between two syncs. Recovery relies on this, so a later
# version may lower the number that it delivers, but not the number that it flags.
UNSYNCED_DELIVERIES = 256
# Turns that lie further apart than this, in nanoseconds, are not under the same load.
_PAUSE = 500 * 10**6


@dataclass(slots=True)
class _Request:
    command: Command[Any]
    reply: Reply[Any]
    can_merge: bool
    # Set once a command that takes several steps has begun.
    steps: Steps[Any] | None = None


class Lane(deque[_Request]):
    """Commands that must run in order. Lanes take turns, so none can crowd out the others."""


class VirtualHost:
    def __init__(self, replay: Replay, config: VhostConfig, meters: Meters, resumed: bool) -> None:
        """`resumed` says that this is not a start of the daemon, so transient things stay."""
        self.store, self.state = store, state = replay.store, replay.state
        self.config = config
        self.meters = meters
        self.consumers = Consumers()
        self.sessions = Sessions()
        self.scheduler = DelayScheduler(store, state)
        self.timers = QueueTimers(self.consumers, self.delete_queue)
        self.housekeeper = Housekeeper(replay, config, meters)
        self.turn: Turn
        # Messages with lower sequences are on disk.
        self.stored_below = state.next_sequence
        # While it stops, it runs the commands that it has been given, and no background work.
        self.draining = False
        # Whether the last turn had much to do, and whether it had to leave work for the next.
        self.was_busy = self.is_overloaded = False
        # The lanes whose first command has not begun, and those whose first command is suspended.
        self._lanes: deque[Lane] = deque()
        self._suspended: deque[Lane] = deque()
        # The lanes whose large publish waits for consumers.
        self._held: list[Lane] = []
        self._fairness = Fairness(config.drain_ns)
        # The messages of this turn's large publishes.
        self._bulk = 0
        self._turns = 0
        self._answers: deque[tuple[Reply[Any], object]] = deque()
        # Ordered sets of the queues that are still to be dispatched, and to be dead-lettered.
        self._backlog: OrderedDict[str, None] = OrderedDict()
        self._dead_lettering: OrderedDict[str, None] = OrderedDict()
        # An ordered set of the queues that have waited for their overdue expiries.
        self._behind: dict[str, None] = {}
        # The messages, bytes and work that the last turn's commands brought.
        self._intake = (0, 0, 0)
        self._disk_room: int | None = None
        self.has_started = False
        self._unsynced_deliveries = 0
        # What a start must delete before any command runs.
        self._stale_queues = deque(
            sorted(state.exclusive.union(() if resumed else state.transient))
        )
        self._stale_exchanges = [] if resumed else state.transient_exchanges()
        with store.read() as tables:
            # Otherwise the first turn waits for a command, so that a full disk cannot spin it.
            self._starts_unasked = bool(self._stale_exchanges or any(tables.deadlines)) or any(
                each.leases or each.settings is not PLAIN for each in state.queues.values()
            )

    # What the driver calls.

    def submit(self, command: Command[R], reply: Reply[R], lane: Lane | None = None) -> None:
        if not lane:
            self._lanes.append(lane := Lane() if lane is None else lane)
        lane.append(_Request(command, reply, command.can_merge))

    @property
    def _has_work_left(self) -> bool:
        return bool(self._suspended or self._backlog or self._dead_lettering or self._stale_queues)

    def has_work(self, now: int) -> bool:
        if self._lanes or self.consumers.have_settled or (self._held and self.draining):
            return not (self.draining and self._stale_queues and self.has_started)
        return not self.draining and self.next_due(now) <= now

    def can_wait(self, until: int) -> bool:
        """Whether the settlements are acks that let no message move, and no delay ends sooner."""
        if self._held or self.scheduler.is_due(until):
            return False
        return self.consumers.only_acks(self.state)

    def next_due(self, now: int) -> int:
        """When it has work next, apart from settlements."""
        if self._lanes or self._has_work_left or self._behind:
            return now
        if not self.has_started and self._starts_unasked:
            return now
        due = NEVER if not self._held else self._fairness.until if self._must_hold(now) else now
        for each in (self.housekeeper.next_due(now), self.scheduler.next_due, self.timers.next_due):
            if each is not None and each < due:
                due = each
        return due

    def decide(self, now: int) -> Turn:
        """If this raises, or the commit fails, the state is ahead of the log: call `abandon`."""
        last = self.housekeeper.mark.time
        if self._behind and (now < last or not self.timers.is_due(now)):
            # If the clock has been set back, no timer would come to look at them again.
            self._backlog |= self._behind
            self._behind = {}
        self._disk_room = None
        if abs(now - last) > _PAUSE:
            self._intake = (0, 0, 0)
        self.turn = turn = Turn(self.state, self.store, now, self.timers.groups_of)
        turn.number = self._turns = self._turns + 1
        with turn:
            self._run_stages(turn)
        if self._unsynced_deliveries + turn.deliveries > UNSYNCED_DELIVERIES:
            turn.commit.needs_sync = True
        self.housekeeper.note(turn)
        if not self.draining and self.housekeeper.is_due(now):
            turn.commit.housekeeping = self.housekeeper.step
        return turn

    def committed(self, turn: Turn, now: int) -> None:
        self.stored_below = self.state.next_sequence
        unsynced = self._unsynced_deliveries + turn.deliveries
        self._unsynced_deliveries = 0 if turn.commit.needs_sync else unsynced
        if turn.notable:
            self.scheduler.committed(turn.notable)
        self.meters.count(turn, now)
        self._fairness.note(turn, self._bulk, now)
        # Doors send in this order, and a publisher that waits is best answered first.
        while self._answers:
            reply, result = self._answers.popleft()
            reply(result)
        for effect in turn.effects:
            effect()
        del self.turn

    def abandon(self, why: Refused) -> None:
        """Fails every command and subscription. The object is of no use afterwards."""
        self.sessions.end_all(why)
        replies = [reply for reply, _ in self._answers]
        for lane in (*self._suspended, *self._lanes, *self._held):
            replies += [request.reply for request in lane]
            lane.clear()
        for reply in replies:
            reply(why.fresh())
        self.consumers.end_all(why)

    # What commands call.

    def capacity(self) -> QueueCapacity:
        return QueueCapacity(self.state, self.consumers.credit)

    def seen_keys(self, digests: Collection[bytes]) -> dict[bytes, Key]:
        """The first publishes with these idempotency keys, if they are within the window."""
        found = self.turn.tables.keys.find(digests, self.turn.now - self.config.dedup_ns)
        return found | {
            digest: self.turn.keys[digest] for digest in self.turn.keys.keys() & digests
        }

    def delete_queue(self, name: str) -> None:
        self.turn.emit_removal(Event(queue_deleted=name))
        self.consumers.queue_deleted(self.turn, name)
        self.sessions.queue_deleted(name)

    def dead_letters_sent(self, name: str) -> Steps[None]:
        """Waits until the queue's messages can be removed without losing a dead letter."""
        queues = self.state.queues
        while name in queues and (
            self.consumers.is_returning_to(name)
            or self.timers.owes_dead_letters(self.turn, queues[name])
        ):
            yield None

    def finish_now(self, steps: Steps[R]) -> R | None:
        """The result of steps that emit nothing, or None if they are too much for one turn."""
        budget = self._work_budget()
        try:
            while budget:
                self.turn.spend(next(steps) or 0)
        except StopIteration as end:
            result: R = end.value
            return result
        return None

    def disk_is_low(self) -> bool:
        if self._disk_room is None:
            self._disk_room = self.store.free_bytes(self.config.min_free)
            low = self._disk_room < self.config.min_free
            if low != self.housekeeper.disk_is_low:
                text = "is low; publishes are refused" if low else "has room again"
                logger.warning("virtual host %s: the disk %s", quote(self.state.name), text)
            self.housekeeper.set_disk_low(low)
        return self.housekeeper.disk_is_low

    def require_disk(self, messages: int) -> None:
        """Refuses so many messages while the disk is low. What is left of it is for consuming."""
        if self.disk_is_low():
            if messages:
                self.meters.refusals[Reason.DISK_LOW] += messages
            raise Refused(
                Reason.DISK_LOW,
                f"the disk has {self._disk_room} bytes of room for virtual host "
                f"{quote(self.state.name)}, and --min-free is {self.config.min_free}; consume or "
                "delete messages, or free some space, and publish again",
            )

    # The stages of a turn.

    def _run_stages(self, turn: Turn) -> None:
        if not self.has_started:
            self.has_started = turn.commit.needs_sync = True
            self._flag_lost_deliveries()
            self.timers.start(turn)
        began, self._bulk = turn.work, 0
        if self.consumers.have_settled:
            self.consumers.record_settlements(turn)
        if self.timers.is_due(turn.now):
            self.timers.fire(turn, self._background_budget())
        if not (self._stale_queues or self._stale_exchanges) or self._delete_stale():
            if self.scheduler.is_due(turn.now) and not self.draining:
                self.scheduler.release(turn, self._background_budget())
            self._intake = self._run_commands() if self._lanes or self._held else (0, 0, 0)
        if not self.draining:
            self._process_dirty()
            if self._backlog or self._dead_lettering:
                self._process_backlog()
            if self._suspended:
                self._resume_commands()
            if turn.notable or turn.used:
                self.timers.finish(turn)
        turn.pack()
        work, much = turn.work - began, self.config.step_work // 3
        self.is_overloaded = self._has_work_left or work - self._intake[2] >= much
        is_flooded = self.scheduler.is_due(turn.now) or self.timers.is_due(turn.now)
        self.was_busy = self.is_overloaded or is_flooded or work >= much

    def _work_budget(self, size: int = _UNLIMITED, parts: int = 1) -> Budget:
        return Budget(self.turn, _UNLIMITED, size, self.config.step_work // parts)

    def _background_budget(self) -> Budget:
        """It grows with what has just been published, so that background work keeps up."""
        (messages, size, work), least = self._intake, self.config.step_work // 3
        messages, size = self.config.step_messages + 2 * messages, 8 * limits.MIB + 2 * size
        return Budget(self.turn, messages, size, least + min(2 * work, 5 * least))

    def _flag_lost_deliveries(self) -> None:
        """Between two syncs, only queues with unacked messages deliver, and only so many messages.
        Nothing enters a queue then, so any that were delivered unrecorded are at its head."""
        for queue in self.state.queues.values() if self.store.may_lack_deliveries else ():
            if queue.unacked and (head := queue.upcoming(UNSYNCED_DELIVERIES)):
                self.turn.emit(Event(flagged=self.turn.portion(queue, head, ready=[])))

    def _delete_stale(self) -> bool:
        """Deletes the exclusive and transient things that a start finds. True once all are gone."""
        stale = self._stale_queues
        budget = self._work_budget() if stale else None
        for _ in range(len(stale)):
            if budget and (queue := self.state.queues.get(stale.popleft())) is not None:
                if self.timers.owes_dead_letters(self.turn, queue):
                    stale.append(queue.name)
                else:
                    self.delete_queue(queue.name)
        # Exchanges go last, since dead letters may need them.
        while self._stale_exchanges and not stale:
            if (name := self._stale_exchanges.pop()) in self.state.exchanges:
                self.turn.emit_removal(Event(exchange_deleted=name))
        return not stale

    def _must_hold(self, now: int) -> bool:
        return self._fairness.publishers_wait(now) and not self.draining

    def _run_commands(self) -> tuple[int, int, int]:
        """Returns the messages, bytes and work that they brought."""
        lanes, weight = self._lanes, _TURN_WEIGHT
        if self._must_hold(self.turn.now):
            self._held += [lane for lane in lanes if lane[0].command.bulk]
            self._lanes = lanes = deque(lane for lane in lanes if not lane[0].command.bulk)
        elif self._held:
            lanes += self._held
            self._held, weight = [], _MERGED_WEIGHT // 2
        first, budget = self.state.next_sequence, self._work_budget(weight)
        while lanes and budget:
            if len(lanes) + len(lanes[0]) == 2 or not self._run_merged(budget):
                budget.size -= lanes[0][0].command.weight
                self._bulk += lanes[0][0].command.bulk
                self._step(lanes.popleft(), budget.work // (1 + len(lanes)))
        work = self.config.step_work - budget.work
        return self.state.next_sequence - first, weight - budget.size, work

    def _resume_commands(self) -> None:
        budget = self._work_budget(parts=3)
        for left in range(len(self._suspended), 0, -1):
            if budget:
                self._step(self._suspended.popleft(), budget.work // left)
        self._process_dirty()

    def _run_merged(self, budget: Budget) -> bool:
        """Runs the next commands as one, if there are several that allow it."""
        requests: list[_Request] = []
        counts, weight = [], 0
        for lane in self._lanes:
            if not lane[0].can_merge or weight >= _MERGED_WEIGHT:
                break
            before = len(requests)
            for request in lane:
                if not request.can_merge or weight >= _MERGED_WEIGHT:
                    break
                requests.append(request)
                weight += request.command.weight + _COMMAND_WORK * 64
            counts.append(len(requests) - before)
        if len(requests) < 2:
            return False
        commands = [request.command for request in requests]
        if (results := commands[0].execute_merged(self, commands)) is None:
            for request in requests:
                request.can_merge = False
            return True
        self.turn.commit.needs_sync = True
        self._bulk += sum([each.bulk for each in commands])
        budget.spend(0, weight, _COMMAND_WORK * len(requests))
        self._answers += zip((request.reply for request in requests), results, strict=True)
        for count in counts:
            lane = self._lanes.popleft()
            for _ in range(count):
                lane.popleft()
            if lane:
                self._lanes.append(lane)
        return True

    def _step(self, lane: Lane, share: int) -> None:
        """Runs the lane's first command until it ends, must wait, or has spent its share of the
        budget. So a small command waits for only a little of each long one ahead of it."""
        request, turn = lane[0], self.turn
        share_ends = turn.work + max(share, _LEAST_SHARE)
        # It stays where `abandon` finds it, in case this raises.
        self._suspended.append(lane)
        turn.spend(_COMMAND_WORK)
        emitted = len(turn.events)
        try:
            result = request.steps or request.command.execute(self)
            if isinstance(result, GeneratorType):
                request.steps = result
                while (work := next(result)) is not None:
                    turn.spend(work)
                    emitted = len(turn.events)
                    if turn.work >= share_ends:
                        break
                return
        except StopIteration as end:
            result = end.value
        except StoreError:
            raise
        except Exception as error:
            if len(turn.events) > emitted:
                # Not as a refusal: that concerns one client, and this ends the turn for all.
                raise RuntimeError("a command failed after it had changed state") from error
            if not isinstance(error, Refused):
                logger.exception("virtual host %s: a command failed", quote(self.state.name))
                error = Refused(Reason.INTERNAL, "a fault in exchanged; the daemon's log has more")
            result = error.fresh()
        # A refusal waits for the commit too, since it may rest on an earlier command of this turn.
        self._answers.append((self._suspended.pop().popleft().reply, result))
        turn.commit.needs_sync |= request.command.vouches
        if lane:
            self._lanes.append(lane)

    def _process_backlog(self) -> None:
        """Dispatches the queues that had to wait, and then dead-letters."""
        budget = self._work_budget(parts=2) if self._backlog else None
        while budget and self._backlog:
            self._process(self._backlog.popitem(last=False)[0], budget)
        budget = self._background_budget() if self._dead_lettering else None
        while budget and self._dead_lettering:
            # The first queue in line gets a share. If it has more, it comes back at the end.
            with budget.share(min(len(self._dead_lettering), 16)) as share:
                name, _ = self._dead_lettering.popitem(last=False)
                if (queue := self.state.queues.get(name)) is not None:
                    queue_rules.dead_letter(self.turn, queue, share)
            self._process_dirty()

    def _process_dirty(self) -> None:
        """A queue that changed by itself goes ahead of those that a wide fanout has changed."""
        turn, budget = self.turn, self._work_budget()
        for name in self.consumers.unblocked() if self.consumers.have_room else ():
            self._process(name, budget)
        dirty, fanned_out, turn.dirty, turn.fanned_out = turn.dirty, turn.fanned_out, {}, {}
        for name in dirty:
            self._process(name, budget)
        for name in fanned_out:
            self._process(name, budget, put_off=True)

    def _process(self, name: str, budget: Budget, put_off: bool = False) -> None:
        queue, turn = self.state.queues.get(name), self.turn
        if queue is None or (queue.settings is PLAIN and not self.consumers.is_waited_on(name)):
            return
        can_expire = queue_rules.can_expire(queue)
        if (put_off or not budget) and not (can_expire and queue_rules.may_expire_at_once(queue)):
            self._backlog[name] = None
            if not put_off:
                self._backlog.move_to_end(name, last=False)
        elif can_expire and self.timers.is_behind(turn, queue):
            self._behind[name] = None
        else:
            self.consumers.dispatch(turn, queue)
            if queue.settings is not PLAIN and not queue_rules.drop_overflow(turn, queue, budget):
                self._backlog[name] = None
        if queue.settings is not PLAIN:
            turn.spend(5)
            self.timers.watch_head(turn, queue)
            if queue.pending_dead_letters:
                self._dead_lettering[name] = None
        turn.dirty.pop(name, None)
