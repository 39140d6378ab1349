"""The commands that take or show messages without a stream."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from exchanged import limits
from exchanged.engine import rules
from exchanged.engine.commands import Run
from exchanged.engine.machine import Machine
from exchanged.engine.sessions import Session
from exchanged.engine.subscription import Subscription
from exchanged.engine.turn import Turn
from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.state.runs import Runs
from exchanged.v1 import event_pb2
from exchanged.v1.event_pb2 import Delivered, Event

_FRAME_BYTES = 3 * limits.MIB


class Pulled(NamedTuple):
    # An encoded ConsumeResponse.
    frame: bytes = b""
    lease: int = 0
    until: int = 0


def pull(name: str, most: int, lease: int) -> Run[Pulled]:
    def run(machine: Machine, turn: Turn) -> Pulled:
        queue = turn.state.queue(name)
        machine.sessions.check(name, None)
        turn.used[name] = None
        if _is_taken(machine, queue):
            return Pulled()
        frame, taken = _look(machine, queue, most, 0)
        if not taken:
            return Pulled()
        pulled = Pulled(frame, turn.state.last_lease + 1, turn.now + lease)
        portion = turn.portion(queue, taken)
        turn.emit(
            Event(delivered=Delivered(messages=portion, lease=pulled.lease, until=pulled.until))
        )
        return pulled

    return run


def get(machine: Machine, turn: Turn, holder: Subscription, session: Session | None) -> int | None:
    """Hands it one message, with no lease to end. Returns how many are left, or None for none."""
    queue = turn.state.queue(holder.queue)
    machine.sessions.check(queue.name, session)
    turn.used[queue.name] = None
    if not queue.ready or _is_taken(machine, queue) or machine.lifecycle.is_behind(turn, queue):
        return None
    machine.consumers.hand_one(turn, queue, holder)
    return len(queue.ready)


def _is_taken(machine: Machine, queue: Queue) -> bool:
    """A lease counts as a consumer, of which such a queue has one at a time."""
    busy = queue.leases or machine.consumers.count(queue.name)
    return queue.settings.single_active and bool(busy)


def settle(name: str, lease: int, named: Mapping[rules.How, Iterable[int]], wait: int) -> Run[int]:
    """Of a sequence that is named twice, the first settlement counts."""

    def run(machine: Machine, turn: Turn) -> int:
        queue, settled = turn.state.queue(name), 0
        turn.used[name] = None
        for how, sequences in named.items():
            if lease in queue.leases:
                held = set(runs.each(queue.leases[lease].sequences)).intersection(sequences)
                if held:
                    pause = wait if how == event_pb2.SETTLEMENT_REQUEUED else 0
                    rules.settle(turn, queue, runs.of(held), how, pause, lease)
                    settled += len(held)
        return settled

    return run


def peek(name: str, most: int, after: int) -> Run[bytes]:
    return lambda machine, turn: _look(machine, turn.state.queue(name), most, after + 1)[0]


def _look(machine: Machine, queue: Queue, most: int, start: int) -> tuple[bytes, Runs]:
    if machine.lifecycle.is_behind(turn := machine.turn, queue):
        return b"", []
    sequences = queue.ready.first(most, start)
    frame, count = turn.messages.frame(sequences, queue.redeliveries(sequences), _FRAME_BYTES)
    return frame, runs.split(sequences, count)[0]
