"""The queues' timers: message expiry, the ends of requeue_after and of leases, and x-expires.

Timers that are due share a turn's budget in rotation, so one queue's backlog of expiries delays
no other queue.
"""

import heapq
from collections import deque
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from exchanged.engine import queue_rules
from exchanged.engine.consumers import Consumers
from exchanged.engine.turn import Budget, Turn
from exchanged.log import deadlines
from exchanged.log.deadlines import FORMAT_1_GROUP, Deadline
from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.state.queue_settings import PLAIN
from exchanged.state.runs import Runs
from exchanged.v1 import event_pb2
from exchanged.v1.event_pb2 import Event

# Its kind, and the name of its queue or the key of its group of deadlines.
_Timer = tuple[Literal["ttl", "lease", "idle", "deadlines"], Any]
# Unlike the present time, this stays due if the clock is set back.
_AT_ONCE = 1
_NEVER = 1 << 64
_POPS_PER_TURN = 5000


class _Group(NamedTuple):
    wakes: bool
    queues: tuple[str, ...]
    grace: int


class QueueTimers:
    """Memory has only the next due time of each timer. One may fire early, and is then reset."""

    def __init__(self, consumers: Consumers, delete_queue: Callable[[str], None]) -> None:
        self._consumers = consumers
        self._delete_queue = delete_queue
        self._due: dict[_Timer, int] = {}
        self._heap: list[tuple[int, _Timer]] = []
        # Those that have left the heap and wait for their share of a budget.
        self._overdue: deque[tuple[int, _Timer]] = deque()
        self._groups: dict[bytes, _Group] = {}
        # By queue.
        self.groups_of: dict[str, set[bytes]] = {}
        self._last_used: dict[str, int] = {}

    @property
    def next_due(self) -> int | None:
        return _AT_ONCE if self._overdue else self._heap[0][0] if self._heap else None

    def is_due(self, now: int) -> bool:
        return (due := self.next_due) is not None and due <= now

    def start(self, turn: Turn) -> None:
        """After a start no consumer holds anything, and every queue counts as just used."""
        for group, first in turn.tables.deadlines.first_of_each_group():
            if group == FORMAT_1_GROUP:
                queues = turn.state.queues.values()
                names = [each.name for each in queues if each.has_own_ttls or each.waiting]
                first = Deadline(False, event_pb2.Expiry(due=first.messages.due, queues=names))
            self._add_deadline(group, first)
        for queue in turn.state.queues.values():
            if queue.unacked:
                leased = runs.join([lease.sequences for lease in queue.leases.values()])
                if held := runs.toggle(queue.unacked.between(), leased):
                    queue_rules.settle(turn, queue, held, event_pb2.SETTLEMENT_RECALLED)
            if queue.settings.ttl is not None and len(queue):
                self._set(("ttl", queue.name), _AT_ONCE)
            if queue.leases:
                self._set(("lease", queue.name), _AT_ONCE)
            if queue.settings is not PLAIN:
                turn.dirty[queue.name] = turn.used[queue.name] = None

    def is_behind(self, turn: Turn, queue: Queue) -> bool:
        """Whether the queue may still have messages that have expired. It delivers none then."""
        ttl = queue.settings.ttl
        if ttl is not None and self._due.get(("ttl", queue.name), _NEVER) <= turn.now:
            oldest = queue.oldest_idle() or _NEVER
            if oldest < turn.first_sequence and turn.messages.block(oldest).time + ttl <= turn.now:
                return True
        return queue.has_own_ttls and any(
            not wakes and self._due.get(("deadlines", group), _NEVER) + grace <= turn.now
            for group in self.groups_of.get(queue.name, ())
            for wakes, _, grace in [self._groups[group]]
        )

    def owes_dead_letters(self, turn: Turn, queue: Queue) -> bool:
        """Whether removing the queue's messages now would lose some that must be dead-lettered."""
        return queue.settings.dead_letter_exchange is not None and (
            bool(queue.pending_dead_letters)
            or queue_rules.overflows(queue)
            or self.is_behind(turn, queue)
        )

    def fire(self, turn: Turn, budget: Budget) -> None:
        """Runs the timers that are due. It reads the disk, so it must precede any command."""
        overdue, heap = self._overdue, self._heap
        for _ in range(_POPS_PER_TURN):
            if not heap or heap[0][0] > turn.now:
                break
            overdue.append(heapq.heappop(heap))
        while overdue and budget:
            due, timer = overdue.popleft()
            if self._due.get(timer) != due:
                continue
            del self._due[timer]
            turn.spend(20)
            with budget.share(1 + len(overdue)) as share:
                if timer[0] == "deadlines":
                    self._meet_deadlines(turn, timer[1], share)
                elif (queue := turn.state.queues.get(timer[1])) is not None:
                    self._fire_one(turn, timer, queue, share)
        for deadline in turn.commit.new_deadlines:
            self._add_deadline(deadline.group, deadline)

    def _meet_deadlines(self, turn: Turn, group: bytes, budget: Budget) -> None:
        queues = turn.state.queues
        living = {name: queues[name] for name in self._groups[group].queues if name in queues}
        turn.dirty.update(dict.fromkeys(living))
        met: dict[tuple[bool, tuple[str, ...]], Runs] = {}
        for key, (wakes, messages) in turn.tables.deadlines.in_group(group):
            if not budget or (living and messages.due > turn.now):
                self._set(("deadlines", group), messages.due if living else turn.now)
                break
            turn.commit.met_deadlines.append(key)
            most = min(budget.messages, 1 + budget.work // (work := 15 + len(messages.queues) // 8))
            row = deadlines.meet(messages, living.values(), turn.now, most)
            turn.commit.new_deadlines += row.successors
            budget.spend(1 + row.handled, work=(1 + row.handled) * work + 3 * row.queues_read)
            so_far = met.setdefault((wakes, tuple(messages.queues)), [])
            runs.toggle_in(so_far, runs.without(row.due, so_far))
            if row.is_partial:
                self._set(("deadlines", group), messages.due)
                break
        else:
            for name in self._groups.pop(group).queues:
                self.groups_of[name].remove(group)
                if not self.groups_of[name]:
                    del self.groups_of[name]
        for (wakes, names), sequences in met.items():
            for queue in (queues[name] for name in names if name in queues):
                if not wakes:
                    queue_rules.drop(turn, queue, sequences, event_pb2.DEATH_EXPIRED)
                elif waiting := queue.waiting.within(sequences):
                    turn.emit(Event(woken=turn.portion(queue, waiting)))

    def _fire_one(self, turn: Turn, timer: _Timer, queue: Queue, budget: Budget) -> None:
        if timer[0] == "ttl" and queue.settings.ttl is not None:
            queue_rules.expire_head(turn, queue, budget)
            turn.dirty[queue.name] = None
            self.watch_head(turn, queue)
        elif timer[0] == "lease":
            leases = sorted(queue.leases.items(), key=lambda pair: (pair[1].until, pair[0]))
            for number, (until, held) in leases:
                if until > turn.now or not budget:
                    self._set(timer, until)
                    break
                queue_rules.settle(turn, queue, held, event_pb2.SETTLEMENT_ABANDONED, 0, number)
                budget.spend(1)
                turn.used[queue.name] = None
        elif timer[0] == "idle" and (expires := queue.settings.expires):
            if queue.name in turn.used or queue.leases or self._consumers.count(queue.name):
                return
            due = self._last_used[queue.name] + expires
            if due > turn.now or self.owes_dead_letters(turn, queue):
                self._set(timer, due)
            else:
                self._delete_queue(queue.name)
                budget.spend(1)

    def finish(self, turn: Turn) -> None:
        """Sets the timers that the turn calls for."""
        queues = turn.state.queues
        for event in turn.notable:
            for deadline in deadlines.set_by(event):
                self._add_deadline(deadline.group, deadline)
            if event.delivered.lease:
                self._set(("lease", event.delivered.messages.queue), event.delivered.until)
            elif name := event.queue_deleted:
                self._last_used.pop(name, None)
                for group in self.groups_of.get(name, ()):
                    if len(self._groups[group].queues) == 1:
                        self._set(("deadlines", group), turn.now)
        for name in filter(queues.__contains__, turn.used):
            if expires := queues[name].settings.expires:
                self._last_used[name] = turn.now
                self._set(("idle", name), turn.now + expires)
        if len(self._heap) > 6 * len(queues) + 2 * len(self._groups) + 1000:
            wanted = queues.keys() | self._groups.keys()
            self._due = {timer: due for timer, due in self._due.items() if timer[1] in wanted}
            self._heap = sorted((due, timer) for timer, due in self._due.items())
            self._overdue.clear()

    def _add_deadline(self, group: bytes, deadline: Deadline) -> None:
        wakes, messages = deadline
        if group not in self._groups:
            self._groups[group] = _Group(wakes, tuple(messages.queues), messages.grace)
            for name in messages.queues:
                self.groups_of.setdefault(name, set()).add(group)
        self._set(("deadlines", group), messages.due)

    def watch_head(self, turn: Turn, queue: Queue) -> None:
        """Sets the timer for the x-message-ttl of the queue's oldest message."""
        if queue.settings.ttl is not None and (oldest := queue.oldest_idle()):
            is_new = oldest >= turn.first_sequence
            entered = turn.now if is_new else turn.messages.block(oldest).time
            self._set(("ttl", queue.name), entered + queue.settings.ttl)

    def _set(self, timer: _Timer, due: int) -> None:
        if due < self._due.get(timer, _NEVER):
            self._due[timer] = due
            heapq.heappush(self._heap, (due, timer))
