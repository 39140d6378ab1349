"""Takes one channel's work through the engine in order, a step at a time.

Nothing is begun before the step ahead of it is on disk, so nothing that follows a mistake has any
effect. That costs no batching: what arrives during a commit would wait for the next one anyway.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from exchanged import limits
from exchanged.access.needs import Need
from exchanged.amqp.faults import Fault
from exchanged.amqp.methods import Method
from exchanged.amqp.sharing import SLICE_SECONDS
from exchanged.amqp.visit import Visit
from exchanged.engine.commands import Run
from exchanged.engine.virtual_host import Command
from exchanged.errors import Refused

T = TypeVar("T")

# What a method, or a message, costs in memory beside its bytes.
ITEM_WEIGHT = 400
DISK = "disk"


@dataclass(slots=True)
class Step:
    method: Method
    run: Callable[[], object]
    weight: int = 0


class Line:
    def __init__(self, number: int, visit: Visit, fail: Callable[[Fault], None]) -> None:
        self.number = number
        self.visit = visit
        self._fail = fail
        self._steps: deque[Step] = deque()
        self._current: Step | None = None
        self._weight = 0
        self._is_blocked = False
        self._is_asking = False
        self._is_pumping = False
        # Why the current step waits, other than for the engine.
        self.waits_for: str | None = None

    @property
    def is_idle(self) -> bool:
        return not self._current and not self._steps

    @property
    def last(self) -> Step | None:
        """Of those that have not begun."""
        return self._steps[-1] if self._steps else None

    def add(self, step: Step) -> None:
        self._steps.append(step)
        self.weigh(step.weight)

    def weigh(self, change: int) -> None:
        self._weight += change
        self.visit.weigh(change, self._is_blocked)

    def set_blocked(self, blocked: bool) -> None:
        """Whether its steps wait for room on the disk."""
        if blocked != self._is_blocked:
            self.visit.weigh(-self._weight, self._is_blocked)
            self.visit.weigh(self._weight, blocked)
            self._is_blocked = blocked
            self.visit.set_blocked(self, blocked)

    def pump(self) -> None:
        if self._is_pumping:
            return
        self._is_pumping = True
        until = time.monotonic() + SLICE_SECONDS
        while not self._is_asking and not self.waits_for:
            if time.monotonic() > until:
                asyncio.get_running_loop().call_soon(self.pause("others", lambda: None))
                break
            if self._current:
                self.weigh(-self._current.weight)
            self._current = self._steps.popleft() if self._steps else None
            if not self._current:
                break
            self._try(self._current.run)
        self._is_pumping = False
        self.visit.progress.set()

    def ask(self, run: Run[T], then: Callable[[T], object] = lambda _: None) -> None:
        """Has the engine run a command. The step goes on with `then`, once that is on disk."""
        self._is_asking = True
        weight = max(self._current.weight if self._current else 0, 8 * limits.KIB)
        self.visit.driver.enqueue(Command(run, weight, _Reply(self._answered, then)))

    def _answered(self, go_on: Callable[[], object]) -> None:
        self._is_asking = False
        self._try(go_on)
        self.pump()

    def pause(self, why: str, go_on: Callable[[], object]) -> Callable[[], None]:
        """The step waits until the result is called."""
        self.waits_for, step = why, self._current

        def resume() -> None:
            if self.waits_for and self._current is step:
                self.waits_for = None
                self._try(go_on)
                self.pump()

        return resume

    def abandon(self, last: Step) -> None:
        """Drops all that the engine does not have yet, and runs this in its place."""
        self.weigh(-sum(step.weight for step in self._steps))
        self._steps = deque([last])
        self.waits_for = None
        self.pump()

    def _try(self, work: Callable[[], object]) -> None:
        try:
            work()
        except (Fault, Refused) as error:
            self._fail(Fault.of(error, self._current.method if self._current else 0))
        except Exception:
            self.visit.crash()

    def require(self, *needs: Need) -> None:
        for need in needs:
            if refusal := self.visit.caller.refusal(self.visit.vhost, need):
                raise refusal

    def send(self, method: Method, *arguments: object) -> None:
        self.visit.link.send(self.number, method, *arguments)

    def answer(self, method: Method, no_wait: bool, *arguments: object) -> Callable[[object], None]:
        """A `then` for a command whose result does not matter."""
        return lambda _: None if no_wait else self.send(method, *arguments)


@dataclass(slots=True)
class _Reply:
    answered: Callable[[Callable[[], object]], None]
    then: Callable[[Any], object]
    _is_done: bool = False

    def done(self) -> bool:
        return self._is_done

    def set_result(self, result: object) -> None:
        self._is_done = True
        self.answered(partial(self.then, result))

    def set_exception(self, refusal: Refused) -> None:
        self._is_done = True
        self.answered(partial(throw, refusal))


def throw(error: Exception) -> None:
    raise error
