"""Knows when the queues next need attention, and gives it: expiry, waking, leases, idleness."""

import heapq
from collections.abc import Callable
from itertools import takewhile
from typing import Literal

from exchanged.engine import rules
from exchanged.engine.consumers import Consumers
from exchanged.engine.turn import Allowance, Turn
from exchanged.log import deadlines
from exchanged.log.store import Store
from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.state.queue_settings import PLAIN
from exchanged.v1 import event_pb2
from exchanged.v1.event_pb2 import Event

_Alarm = tuple[Literal["ttl", "lease", "idle"], str]


class Lifecycle:
    """In memory it has three alarms a queue at most. One may ring early; it is then set again."""

    def __init__(
        self, store: Store, consumers: Consumers, delete_queue: Callable[[Turn, str], None]
    ) -> None:
        self._consumers = consumers
        self._delete_queue = delete_queue
        with store.read() as tables:
            self._next_deadline = next((each.messages.due for each in tables.deadlines), None)
        self._alarms: dict[_Alarm, int] = {}
        self._heap: list[tuple[int, _Alarm]] = []
        self._last_used: dict[str, int] = {}

    @property
    def next_due(self) -> int | None:
        times = (self._next_deadline, self._heap[0][0] if self._heap else None)
        return min((each for each in times if each is not None), default=None)

    def is_due(self, now: int) -> bool:
        return (due := self.next_due) is not None and due <= now

    def start(self, turn: Turn) -> None:
        """After a start nobody holds what was out with consumers, and no queue has been idle."""
        for queue in turn.state.queues.values():
            if queue.unacked:
                leased = runs.join([lease.sequences for lease in queue.leases.values()])
                if held := runs.toggle(queue.unacked.between(), leased):
                    rules.settle(turn, queue, held, event_pb2.SETTLEMENT_RECALLED)
            if queue.settings.ttl is not None and len(queue):
                self._set(("ttl", queue.name), turn.now)
            if queue.leases:
                self._set(("lease", queue.name), turn.now)
            if queue.settings is not PLAIN:
                turn.stirred[queue.name] = turn.used[queue.name] = None

    def ring(self, turn: Turn, allowance: Allowance) -> None:
        """It reads the deadlines on disk, so it must come before any command of its turn."""
        if self._next_deadline is not None and self._next_deadline <= turn.now:
            self._meet_deadlines(turn, allowance)
        while self._heap and self._heap[0][0] <= turn.now and allowance:
            due, alarm = heapq.heappop(self._heap)
            if self._alarms.get(alarm) == due:
                del self._alarms[alarm]
                if (queue := turn.state.queues.get(alarm[1])) is not None:
                    self._attend(turn, alarm, queue, allowance)
        turn.behind = not allowance

    def _meet_deadlines(self, turn: Turn, allowance: Allowance) -> None:
        self._next_deadline = None
        for deadline in turn.tables.deadlines:
            wakes, messages = deadline
            if messages.due > turn.now or not allowance:
                self._next_deadline = messages.due
                return
            turn.commit.met_deadlines.append(deadline.key)
            allowance.spend(len(messages.queues))
            sequences = runs.from_proto(messages.sequences)
            for name in filter(turn.state.queues.__contains__, messages.queues):
                queue = turn.state.queues[name]
                if not wakes:
                    rules.drop(turn, queue, sequences, event_pb2.DEATH_EXPIRED)
                elif waiting := queue.waiting.within(sequences):
                    turn.emit(Event(woken=turn.portion(queue, waiting)))

    def _attend(self, turn: Turn, alarm: _Alarm, queue: Queue, allowance: Allowance) -> None:
        if alarm[0] == "ttl" and queue.settings.ttl is not None:
            rules.expire_head(turn, queue, allowance)
            turn.stirred[queue.name] = None
        elif alarm[0] == "lease":
            leases = sorted(queue.leases.items(), key=lambda pair: (pair[1].until, pair[0]))
            for number, lease in takewhile(lambda pair: pair[1].until <= turn.now, leases):
                rules.settle(
                    turn, queue, lease.sequences, event_pb2.SETTLEMENT_ABANDONED, 0, number
                )
                turn.used[queue.name] = None
            if queue.leases:
                self._set(alarm, min(lease.until for lease in queue.leases.values()))
        elif alarm[0] == "idle" and (expires := queue.settings.expires):
            if queue.name in turn.used or queue.leases or self._consumers.count(queue.name):
                return
            if (due := self._last_used[queue.name] + expires) > turn.now or queue.dying:
                self._set(alarm, max(due, turn.now + 1))
            else:
                self._delete_queue(turn, queue.name)

    def finish(self, turn: Turn) -> None:
        """Sets the alarms that the turn calls for."""
        queues = turn.state.queues
        for event in turn.events:
            for deadline in deadlines.set_by(event):
                due = deadline.messages.due
                self._next_deadline = min(due, self._next_deadline or due)
            if event.delivered.lease:
                self._set(("lease", event.delivered.messages.queue), event.delivered.until)
            elif event.queue_deleted:
                self._last_used.pop(event.queue_deleted, None)
        for name in turn.state.with_ttl.intersection(turn.stirred):
            if oldest := queues[name].oldest_idle():
                entered = turn.messages.block(oldest).time
                self._set(("ttl", name), entered + (queues[name].settings.ttl or 0))
        for name in filter(queues.__contains__, turn.used):
            if expires := queues[name].settings.expires:
                self._last_used[name] = turn.now
                self._set(("idle", name), turn.now + expires)
        if len(self._heap) > 6 * len(queues) + 1000:
            self._alarms = {alarm: due for alarm, due in self._alarms.items() if alarm[1] in queues}
            self._heap = sorted((due, alarm) for alarm, due in self._alarms.items())

    def _set(self, alarm: _Alarm, due: int) -> None:
        if due < self._alarms.get(alarm, due + 1):
            self._alarms[alarm] = due
            heapq.heappush(self._heap, (due, alarm))
