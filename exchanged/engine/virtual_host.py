"""A virtual host at work: it gathers commands into turns, and answers them after the commit.

All of it is synchronous. The driver supplies the clock and does the commit.
"""

import logging
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from types import GeneratorType
from typing import Any, Protocol

from exchanged import limits
from exchanged.engine import removal, rules
from exchanged.engine.config import VhostConfig
from exchanged.engine.consumers import Consumers
from exchanged.engine.delay_scheduler import DelayScheduler
from exchanged.engine.housekeeper import Housekeeper
from exchanged.engine.meters import Meters
from exchanged.engine.queue_timers import QueueTimers
from exchanged.engine.sessions import Sessions
from exchanged.engine.turn import Budget, Turn
from exchanged.errors import Reason, Refused, quote
from exchanged.log.recovery import Replay
from exchanged.log.seal import StoreError
from exchanged.log.store import Store
from exchanged.state.capacity import QueueCapacity
from exchanged.state.queue_settings import PLAIN
from exchanged.v1.event_pb2 import Event, Key

logger = logging.getLogger(__name__)

# A turn takes commands until their weights reach this, which bounds how long others wait.
_TURN_WEIGHT = 4 * limits.MIB
# Turns that lie further apart than this, in nanoseconds, are not under one load.
_PAUSE = 500 * 10**6


class Reply(Protocol):
    """A future. One that is done already was cancelled; its command runs all the same."""

    def done(self) -> bool: ...
    def set_result(self, result: Any, /) -> None: ...
    def set_exception(self, refusal: Refused, /) -> None: ...


@dataclass(slots=True)
class Command:
    # It refuses before it emits anything, or not at all. One that may have to wait returns a
    # generator, which is resumed at the end of each turn.
    run: "Callable[[VirtualHost, Turn], object]"
    weight: int
    reply: Reply


class VirtualHost:
    def __init__(
        self,
        store: Store,
        replay: Replay,
        config: VhostConfig,
        meters: Meters,
        resumed: bool = False,
    ) -> None:
        """`resumed` says that this is no new start, so that what is transient stays."""
        self.store = store
        self.state = state = replay.state
        self.config = config
        self.housekeeper = Housekeeper(replay, config, meters)
        self.stored_below = state.next_sequence
        self.meters = meters
        self.consumers = Consumers()
        self.sessions = Sessions()
        self.scheduler = DelayScheduler(store, state)
        self.timers = QueueTimers(self.consumers, self.delete_queue)
        # While it drains, it finishes what was asked of it and starts nothing.
        self.draining = False
        self._started = False
        self._drops_transient = not resumed and bool(
            state.transient or removal.transient_exchanges(state)
        )
        with store.read() as tables:
            has_deadlines = any(tables.deadlines)
        # Otherwise the first turn waits for a command, so a full disk cannot spin it.
        self._starts_unasked = (
            self._drops_transient
            or bool(state.exclusive)
            or any(q.leases or q.settings is not PLAIN for q in state.queues.values())
            or has_deadlines
        )
        # The queues that the start has yet to delete. No command runs before they are gone.
        self._leftovers: list[str] | None = None
        # An ordered set of the queues with messages to dead-letter. They take turns.
        self._dying: dict[str, None] = {}
        self._suspended: list[tuple[Command, Generator[None, None, object]]] = []
        self.turn: Turn
        # What the commands of the latest turn stored.
        self._intake = Budget(0, 0)
        # Looked up once a turn at most.
        self._disk_room: int | None = None
        self._was_low = False
        self._waiting: deque[Command] = deque()
        self._in_turn: list[Command] = []

    def submit(self, command: Command) -> None:
        self._waiting.append(command)

    @property
    def last_in_line(self) -> Command | None:
        """Of the commands that no turn has taken yet."""
        return self._waiting[-1] if self._waiting else None

    @property
    def is_lone(self) -> bool:
        """Whether the turn under way has one command at most, and none is waiting."""
        return len(self._in_turn) <= 1 and not self._waiting

    @property
    def _is_busy(self) -> bool:
        return bool(self._dying or self._suspended or self._leftovers)

    def has_work(self, now: int) -> bool:
        asked = bool(self._waiting) or self.consumers.have_settled
        if asked or self.draining:
            return asked and not (self.draining and self._leftovers)
        if self._is_busy or (not self._started and self._starts_unasked):
            return True
        return self.scheduler.is_due(now) or self.timers.is_due(now) or self.housekeeper.is_due(now)

    def can_wait(self, until: int) -> bool:
        """Whether all the work until then is acknowledgements, which would let nothing move."""
        if self._waiting or self._is_busy or not self.consumers.only_acks(self.state):
            return False
        return not (self.scheduler.is_due(until) or self.timers.is_due(until))

    def next_due(self, now: int) -> int | None:
        times = (self.scheduler.next_due, self.timers.next_due, self.housekeeper.next_due(now))
        return min(filter(None, times), default=None)

    def queue_room(self) -> QueueCapacity:
        return QueueCapacity(self.state, self.consumers.credit)

    def seen(self, turn: Turn, digest: bytes) -> Key | None:
        return turn.keys.get(digest) or turn.tables.keys.find(
            digest, turn.now - self.config.dedup_ns
        )

    def delete_queue(self, turn: Turn, name: str) -> None:
        removal.remove(turn, Event(queue_deleted=name))
        self.consumers.queue_deleted(turn, name)
        self.sessions.queue_deleted(name)

    def dead_letters_sent(self, name: str) -> Generator[None, None, None]:
        """Waits until the queue's messages can be removed without losing a dead letter."""
        queues = self.state.queues
        while name in queues and self.timers.owes_dead_letters(self.turn, queues[name]):
            yield

    def disk_is_low(self) -> bool:
        if self._disk_room is None:
            self._disk_room = self.store.room(self.config.min_free)
            low = self._disk_room < self.config.min_free
            if low != self._was_low:
                text = (
                    "the disk is low; publishes are refused" if low else "the disk has room again"
                )
                logger.warning("virtual host %s: %s", quote(self.state.name), text)
            self._was_low = self.housekeeper.short_of_space = low
        return self._was_low

    def require_disk(self, messages: int) -> None:
        """Refuses a publish while the disk is low. What is left of it is for consuming."""
        if self.disk_is_low():
            self.meters.refusals[Reason.DISK_LOW] += messages
            raise Refused(
                Reason.DISK_LOW,
                f"the disk has {self._disk_room} bytes of room for virtual host "
                f"{quote(self.state.name)}, and --min-free is {self.config.min_free}; consume or "
                "delete messages, or free some space, and publish again",
            )

    def decide(self, now: int) -> Turn:
        """If this raises, or the turn's commit fails, state is ahead of the log: call `abandon`."""
        self._disk_room = None
        if abs(now - self.housekeeper.mark.time) > _PAUSE:
            self._intake = Budget(0, 0)
        with self.store.read() as tables:
            self.turn = turn = Turn(self.state, tables, now, self.timers.groups_of)
            if not self._started:
                self._start(turn)
            self.consumers.record_settlements(turn)
            self.timers.ring(turn, self._allowance())
            if self._leftovers is not None:
                self._remove_leftovers(turn, self._leftovers)
            if not self.draining and not self._leftovers and self.scheduler.is_due(now):
                released = self.scheduler.release(turn, self._allowance())
                turn.then(partial(self.meters.count_pass, released))
            self._run_commands(turn)
            if not self.draining:
                self._tend_queues(turn, budget := self._allowance(steps=4))
                if self._suspended:
                    self._resume(turn)
                    self._tend_queues(turn, budget)
                self.timers.finish(turn)
            turn.close()
        self.housekeeper.note(turn.commit)
        if not self.draining and self.housekeeper.is_due(now):
            turn.commit.housekeeping = self.housekeeper.step
        return turn

    def _start(self, turn: Turn) -> None:
        transient = self.state.transient if self._drops_transient else ()
        self._leftovers = sorted(self.state.exclusive.union(transient))
        self.timers.start(turn)
        self._started = True

    def _remove_leftovers(self, turn: Turn, names: list[str]) -> None:
        """Transient exchanges go last, since dead letters may need them."""
        self._leftovers = []
        for name in filter(self.state.queues.__contains__, names):
            if self.timers.owes_dead_letters(turn, self.state.queues[name]):
                self._leftovers.append(name)
            else:
                self.delete_queue(turn, name)
        if not self._leftovers:
            self._leftovers = None
            if self._drops_transient:
                removal.remove_transient_exchanges(turn)

    def _allowance(self, steps: int = 1) -> Budget:
        """Small, so that a flood of due work lets other traffic through; but more than has just
        come in, so that no load outruns it."""
        messages = steps * self.config.step_messages + 2 * self._intake.messages
        return Budget(messages, 8 * limits.MIB + 2 * self._intake.size)

    def _run_commands(self, turn: Turn) -> None:
        first = self.state.next_sequence
        for command in self._take():
            self._run(command, turn)
        turn.pack()
        size = sum(len(block.data) for block in turn.commit.blocks)
        self._intake = Budget(self.state.next_sequence - first, size)

    def _tend_queues(self, turn: Turn, budget: Budget) -> None:
        """Delivers, then enforces bounds, then dead-letters, which may stir further queues."""
        tended: dict[str, None] = {}
        while True:
            for name in self.consumers.unblocked():
                self._tend(turn, name)
            dirty, turn.dirty = turn.dirty, {}
            tended.update(dirty)
            for name in dirty:
                self._tend(turn, name)
            if self._dying and budget:
                self._dead_letter(turn, budget)
            elif not turn.dirty:
                break
        turn.dirty = tended

    def _tend(self, turn: Turn, name: str) -> None:
        if (queue := self.state.queues.get(name)) is None:
            return
        if not self.timers.is_behind(turn, queue):
            self.consumers.dispatch(turn, queue)
            if queue.settings is not PLAIN:
                rules.drop_overflow(turn, queue)
        if queue.pending_dead_letters:
            self._dying[name] = None

    def _dead_letter(self, turn: Turn, budget: Budget) -> None:
        """The first queue in line gets its share, and goes to the back if it has more."""
        name = next(iter(self._dying))
        with budget.share(min(len(self._dying), 16)) as share:
            del self._dying[name]
            if (queue := self.state.queues.get(name)) is not None:
                for decision in rules.dead_letter(turn, queue, share):
                    turn.then(partial(self.meters.count_pass, decision))

    def _resume(self, turn: Turn) -> None:
        suspended, self._suspended = self._suspended, []
        self._in_turn += [command for command, _ in suspended]
        for command, steps in suspended:
            self._run(command, turn, steps)

    def committed(self, turn: Turn, now: int) -> None:
        self.stored_below = self.state.next_sequence
        for effect in turn.effects:
            effect()
        self._in_turn.clear()
        self.meters.count_events(turn.events, now)
        self.scheduler.committed(turn.events)

    def abandon(self, why: Refused) -> None:
        """Fails every command and subscription. The machine is of no use afterwards."""
        self.sessions.end_all(why)
        for command in (*self._in_turn, *(each for each, _ in self._suspended), *self._waiting):
            _fail(command.reply, why)
        self.consumers.end_all(why)

    def _take(self) -> Iterator[Command]:
        weight = 0
        while self._waiting and not self._leftovers and weight < _TURN_WEIGHT:
            command = self._waiting.popleft()
            self._in_turn.append(command)
            weight += command.weight
            yield command

    def _run(
        self, command: Command, turn: Turn, steps: Generator[None, None, object] | None = None
    ) -> None:
        emitted = len(turn.events)
        try:
            result = steps or command.run(self, turn)
            if isinstance(result, GeneratorType):
                next(result)
                self._suspended.append((command, result))
            else:
                turn.then(partial(_answer, command.reply, result))
        except StopIteration as end:
            turn.then(partial(_answer, command.reply, end.value))
        except StoreError:
            raise
        except Exception as error:
            if len(turn.events) > emitted:
                # Not as a refusal: that is one client's, and this ends the turn for all.
                raise RuntimeError("a command failed after it had changed state") from error
            if not isinstance(error, Refused):
                logger.exception("virtual host %s: a command failed", quote(self.state.name))
                error = Refused(Reason.INTERNAL, "a fault in exchanged; the daemon's log has more")
            # A refusal waits for the commit too: it may rest on an earlier command of this turn.
            turn.then(partial(_fail, command.reply, error.fresh()))


def _answer(reply: Reply, result: object) -> None:
    if not reply.done():
        reply.set_result(result)


def _fail(reply: Reply, why: Refused) -> None:
    if not reply.done():
        reply.set_exception(why.fresh())
