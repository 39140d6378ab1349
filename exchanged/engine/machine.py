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
from exchanged.engine.consumers import Consumers, recall_all
from exchanged.engine.housekeeper import Housekeeper
from exchanged.engine.meters import Meters
from exchanged.engine.policy import Policy
from exchanged.engine.timers import Timers
from exchanged.engine.turn import Turn
from exchanged.errors import Reason, Refused, quote
from exchanged.log.recovery import Replay
from exchanged.log.seal import StoreError
from exchanged.log.store import Store

logger = logging.getLogger(__name__)

# A turn takes commands until their weights reach this, which bounds how long others wait.
_TURN_WEIGHT = 4 * limits.MIB


class Reply(Protocol):
    """A future. One that is done already was cancelled; its command runs all the same."""

    def done(self) -> bool: ...
    def set_result(self, result: Any, /) -> None: ...
    def set_exception(self, exception: Exception, /) -> None: ...


@dataclass(frozen=True, slots=True)
class Command:
    # It refuses before it emits anything, or not at all.
    run: "Callable[[Machine, Turn], object]"
    weight: int
    reply: Reply


class Machine:
    def __init__(self, store: Store, replay: Replay, policy: Policy, meters: Meters) -> None:
        self.store = store
        self.state = state = replay.state
        self.policy = policy
        self.housekeeper = Housekeeper(replay, policy, meters)
        self.stored_below = state.next_sequence
        self.meters = meters
        self.consumers = Consumers()
        self.timers = Timers(store, state.held)
        # While it drains, it finishes what was asked of it and starts nothing.
        self.draining = False
        self._recalled = False
        # Looked up once a turn at most.
        self._room: int | None = None
        self._was_low = False
        self._waiting: deque[Command] = deque()
        self._in_turn: list[Command] = []

    def submit(self, command: Command) -> None:
        self._waiting.append(command)

    def has_work(self, now: int) -> bool:
        asked = bool(self._waiting) or self.consumers.have_settled
        if asked or self.draining:
            return asked
        return self.timers.is_due(now) or self.housekeeper.is_due(now)

    def require_room(self, messages: int) -> None:
        """Refuses a publish while the disk is low. What is left of it is for consuming."""
        if self._room is None:
            self._room = self.store.room(self.policy.min_free)
            low = self._room < self.policy.min_free
            if low != self._was_low:
                text = (
                    "the disk is low; publishes are refused" if low else "the disk has room again"
                )
                logger.warning("virtual host %s: %s", quote(self.state.name), text)
            self._was_low = self.housekeeper.short_of_space = low
        if self._room < self.policy.min_free:
            self.meters.refusals[Reason.DISK_LOW] += messages
            raise Refused(
                Reason.DISK_LOW,
                f"the disk has {self._room} bytes of room for virtual host "
                f"{quote(self.state.name)}, and --min-free is {self.policy.min_free}; consume or "
                "delete messages, or free some space, and publish again",
            )

    def decide(self, now: int) -> Turn:
        """If this raises, or the turn's commit fails, state is ahead of the log: call `abandon`."""
        turn = Turn(self.state, now)
        self._room = None
        if not self._recalled:
            recall_all(turn)
            self._recalled = True
        self.consumers.record_settlements(turn)
        if not self.draining and self.timers.is_due(now):
            turn.then(partial(self.meters.count_pass, self.timers.release(turn)))
        for command in self._take():
            self._run(command, turn)
        if not self.draining:
            self.consumers.dispatch(turn)
        turn.pack()
        self.housekeeper.note(turn.commit)
        if not self.draining and self.housekeeper.is_due(now):
            turn.commit.chore = self.housekeeper.step
        return turn

    def committed(self, turn: Turn, now: int) -> None:
        self.stored_below = self.state.next_sequence
        for effect in turn.effects:
            effect()
        self._in_turn.clear()
        self.meters.count_events(turn.events, now)
        self.timers.committed(turn.events)

    def abandon(self, why: Refused) -> None:
        """Fails every command and subscription. The machine is of no use afterwards."""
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
