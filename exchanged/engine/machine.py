"""A virtual host at work: it gathers commands into turns, and answers them after the commit.

All of it is synchronous. The driver supplies the clock and does the commit.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from exchanged import limits
from exchanged.engine import removal, rules
from exchanged.engine.consumers import Consumers
from exchanged.engine.housekeeper import Housekeeper
from exchanged.engine.lifecycle import Lifecycle
from exchanged.engine.meters import Meters
from exchanged.engine.policy import Policy
from exchanged.engine.sessions import Sessions
from exchanged.engine.timers import Timers
from exchanged.engine.turn import Allowance, Turn
from exchanged.errors import Reason, Refused, quote
from exchanged.log.recovery import Replay
from exchanged.log.seal import StoreError
from exchanged.log.store import Store
from exchanged.state.queue import Queue
from exchanged.state.queue_settings import PLAIN
from exchanged.state.room import Room
from exchanged.v1.event_pb2 import Event, Key

logger = logging.getLogger(__name__)

# A turn takes commands until their weights reach this, which bounds how long others wait.
_TURN_WEIGHT = 4 * limits.MIB
# The dead letters that can still leave a queue as it goes.
_LAST_LETTERS = 64 * limits.MIB
# Turns that lie further apart than this, in nanoseconds, are not under one load.
_PAUSE = 500 * 10**6


class Reply(Protocol):
    """A future. One that is done already was cancelled; its command runs all the same."""

    def done(self) -> bool: ...
    def set_result(self, result: Any, /) -> None: ...
    def set_exception(self, refusal: Refused, /) -> None: ...


@dataclass(slots=True)
class Command:
    # It refuses before it emits anything, or not at all.
    run: "Callable[[Machine, Turn], object]"
    weight: int
    reply: Reply


class Machine:
    def __init__(
        self, store: Store, replay: Replay, policy: Policy, meters: Meters, resumed: bool = False
    ) -> None:
        """`resumed` says that this is no new start, so that what is transient stays."""
        self.store = store
        self.state = state = replay.state
        self.policy = policy
        self.housekeeper = Housekeeper(replay, policy, meters)
        self.stored_below = state.next_sequence
        self.meters = meters
        self.consumers = Consumers()
        self.sessions = Sessions()
        self.timers = Timers(store, state)
        self.lifecycle = Lifecycle(store, self.consumers, self.delete_queue)
        # While it drains, it finishes what was asked of it and starts nothing.
        self.draining = False
        self._started = False
        self._drops_transient = not resumed and bool(
            state.transient or removal.transient_exchanges(state)
        )
        # Otherwise the first turn waits for a command, so a full disk cannot spin it.
        self._starts_unasked = (
            self._drops_transient
            or bool(state.exclusive)
            or any(q.leases or q.settings is not PLAIN for q in state.queues.values())
        )
        # Queues that the last turn could not finish with.
        self._unfinished: list[str] = []
        # What the commands of the latest turn stored.
        self._intake = Allowance(0, 0)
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

    def has_work(self, now: int) -> bool:
        asked = bool(self._waiting) or self.consumers.have_settled
        if asked or self.draining:
            return asked
        if self._unfinished or (not self._started and self._starts_unasked):
            return True
        return self.timers.is_due(now) or self.lifecycle.is_due(now) or self.housekeeper.is_due(now)

    def can_wait(self, until: int) -> bool:
        """Whether all the work until then is acknowledgements, which would let nothing move."""
        if self._waiting or self._unfinished or not self.consumers.only_acks(self.state):
            return False
        return not (self.timers.is_due(until) or self.lifecycle.is_due(until))

    def next_due(self, now: int) -> int | None:
        times = (self.timers.next_due, self.lifecycle.next_due, self.housekeeper.next_due(now))
        return min(filter(None, times), default=None)

    def queue_room(self) -> Room:
        return Room(self.state, self.consumers.credit)

    def seen(self, turn: Turn, digest: bytes) -> Key | None:
        return turn.keys.get(digest) or turn.tables.keys.find(
            digest, turn.now - self.policy.dedup_ns
        )

    def delete_queue(self, turn: Turn, name: str) -> None:
        removal.remove(turn, Event(queue_deleted=name))
        self.consumers.queue_deleted(turn, name)
        self.sessions.queue_deleted(name)

    def retire_queue(self, turn: Turn, name: str) -> None:
        """For one that goes with its last user, who may just have rejected something."""
        self._dead_letter(turn, self.state.queues[name], Allowance(limits.PREFETCH, _LAST_LETTERS))
        self.delete_queue(turn, name)

    def disk_is_low(self) -> bool:
        if self._disk_room is None:
            self._disk_room = self.store.room(self.policy.min_free)
            low = self._disk_room < self.policy.min_free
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
                f"{quote(self.state.name)}, and --min-free is {self.policy.min_free}; consume or "
                "delete messages, or free some space, and publish again",
            )

    def decide(self, now: int) -> Turn:
        """If this raises, or the turn's commit fails, state is ahead of the log: call `abandon`."""
        self._disk_room = None
        if abs(now - self.housekeeper.mark.time) > _PAUSE:
            self._intake = Allowance(0, 0)
        with self.store.read() as tables:
            turn = Turn(self.state, tables, now)
            if not self._started:
                self._start(turn)
            self.consumers.record_settlements(turn)
            self.lifecycle.ring(turn, self._allowance())
            if not self.draining and self.timers.is_due(now):
                released = self.timers.release(turn, self._allowance())
                turn.then(partial(self.meters.count_pass, released))
            self._run_commands(turn)
            if not self.draining:
                self._tend_queues(turn)
                self.lifecycle.finish(turn)
            turn.close()
        self.housekeeper.note(turn.commit)
        if not self.draining and self.housekeeper.is_due(now):
            turn.commit.chore = self.housekeeper.step
        return turn

    def _start(self, turn: Turn) -> None:
        for name in sorted(self.state.exclusive):
            self.delete_queue(turn, name)
        if self._drops_transient:
            removal.remove_transient(turn)
        self.lifecycle.start(turn)
        self._started = True

    def _allowance(self, steps: int = 1) -> Allowance:
        """Small, so that a flood of due work lets other traffic through; but more than has just
        come in, so that no load outruns it."""
        messages = steps * self.policy.step_messages + 2 * self._intake.messages
        return Allowance(messages, 8 * limits.MIB + 2 * self._intake.size)

    def _run_commands(self, turn: Turn) -> None:
        first = self.state.next_sequence
        for command in self._take():
            self._run(command, turn)
        turn.pack()
        size = sum(len(block.data) for block in turn.commit.blocks)
        self._intake = Allowance(self.state.next_sequence - first, size)

    def _tend_queues(self, turn: Turn) -> None:
        """Delivers, then enforces bounds, then dead-letters, which may stir further queues."""
        turn.stirred.update(dict.fromkeys(self._unfinished))
        allowance = self._allowance(steps=4)
        tended: dict[str, None] = {}
        unfinished: dict[str, None] = {}
        while turn.stirred:
            stirred, turn.stirred = turn.stirred, {}
            tended.update(stirred)
            for name in filter(self.state.queues.__contains__, stirred):
                queue = self.state.queues[name]
                if held_back := turn.behind and rules.can_expire(queue):
                    unfinished[name] = None
                else:
                    self.consumers.dispatch(turn, queue)
                if queue.settings is not PLAIN:
                    if not held_back:
                        rules.drop_overflow(turn, queue)
                    self._dead_letter(turn, queue, allowance)
                    if queue.dying:
                        unfinished[name] = None
        turn.stirred, self._unfinished = tended, list(unfinished)

    def _dead_letter(self, turn: Turn, queue: Queue, allowance: Allowance) -> None:
        for decision in rules.dead_letter(turn, queue, allowance):
            turn.then(partial(self.meters.count_pass, decision))

    def committed(self, turn: Turn, now: int) -> None:
        self.stored_below = self.state.next_sequence
        for effect in turn.effects:
            effect()
        self._in_turn.clear()
        self.meters.count_events(turn.events, now)
        self.timers.committed(turn.events)

    def abandon(self, why: Refused) -> None:
        """Fails every command and subscription. The machine is of no use afterwards."""
        self.sessions.end_all(why)
        for command in (*self._in_turn, *self._waiting):
            _fail(command.reply, why)
        self.consumers.end_all(why)

    def _take(self) -> Iterator[Command]:
        weight = 0
        while self._waiting and weight < _TURN_WEIGHT:
            command = self._waiting.popleft()
            self._in_turn.append(command)
            weight += command.weight
            yield command

    def _run(self, command: Command, turn: Turn) -> None:
        emitted = len(turn.events)
        try:
            turn.then(partial(_answer, command.reply, command.run(self, turn)))
        except Exception as error:
            if len(turn.events) > emitted or isinstance(error, StoreError):
                raise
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
