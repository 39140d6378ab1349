"""The commands that take or show messages without a stream."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from exchanged import limits
from exchanged.engine import rules
from exchanged.engine.commands import Run
from exchanged.engine.sessions import Session
from exchanged.engine.subscription import Subscription
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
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
    def run(vhost: VirtualHost, turn: Turn) -> Pulled:
        queue = turn.state.queue(name)
        vhost.sessions.check(name, None)
        turn.used[name] = None
        if _is_taken(vhost, queue):
            return Pulled()
        frame, taken = _look(vhost, queue, most, 0)
        if not taken:
            return Pulled()
        pulled = Pulled(frame, turn.state.last_lease + 1, turn.now + lease)
        portion = turn.portion(queue, taken)
        turn.emit(
            Event(delivered=Delivered(messages=portion, lease=pulled.lease, until=pulled.until))
        )
        return pulled

    return run


def get(
    vhost: VirtualHost, turn: Turn, holder: Subscription, session: Session | None
) -> int | None:
    """Hands it one message, with no lease to end. Returns how many are left, or None for none."""
    queue = turn.state.queue(holder.queue)
    vhost.sessions.check(queue.name, session)
    turn.used[queue.name] = None
    if not queue.ready_count or _is_taken(vhost, queue) or vhost.timers.is_behind(turn, queue):
        return None
    vhost.consumers.hand_one(turn, queue, holder)
    return queue.ready_count


def _is_taken(vhost: VirtualHost, queue: Queue) -> bool:
    """A lease counts as a consumer, of which such a queue has one at a time."""
    busy = queue.leases or vhost.consumers.count(queue.name)
    return queue.settings.single_active and bool(busy)


def settle(name: str, lease: int, named: Mapping[rules.How, Iterable[int]], wait: int) -> Run[int]:
    """Of a sequence that is named twice, the first settlement counts."""

    def run(vhost: VirtualHost, turn: Turn) -> int:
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
    return lambda vhost, turn: _look(vhost, turn.state.queue(name), most, after + 1)[0]


def _look(vhost: VirtualHost, queue: Queue, most: int, start: int) -> tuple[bytes, Runs]:
    if vhost.timers.is_behind(turn := vhost.turn, queue):
        return b"", []
    sequences = queue.upcoming(most, start)
    frame, count = turn.messages.frame(sequences, queue.redeliveries(sequences), _FRAME_BYTES)
    return frame, runs.split(sequences, count)[0]
