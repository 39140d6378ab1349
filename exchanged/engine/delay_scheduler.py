"""Knows when the next delayed message is due, and releases those that are."""

from collections.abc import Iterable
from heapq import merge

from exchanged.engine.turn import Budget, Turn
from exchanged.errors import quote
from exchanged.log.block import LINK, Kind
from exchanged.log.checksum import Damaged
from exchanged.log.delays import added_by, ended_by
from exchanged.log.entries import death_record
from exchanged.log.scattered import ScatteredEntries
from exchanged.log.store import Store
from exchanged.routing.walk import Route
from exchanged.state import rerouting
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import DeathRecord, Event, Hold


class DelayScheduler:
    """Memory has only the first due time of each exchange. The delay index has the rest."""

    def __init__(self, store: Store, state: State) -> None:
        self._store = store
        self._state = state
        self._first_due: dict[str, int] = {}
        self.next_due: int | None = None
        # By exchange and sequence: what was routed in a turn that could not route all of them.
        self._routes: dict[tuple[str, int], Route] = {}
        self._look_up(state.held)

    def committed(self, events: Iterable[Event]) -> None:
        changed = set()
        for event in events if self._state.held or self._first_due else ():
            changed.update([hold.exchange for hold in added_by(event) + ended_by(event)])
            changed.update(filter(None, (event.exchange_deleted, event.delays_cleared)))
        if changed:
            self._look_up(changed)

    def is_due(self, now: int) -> bool:
        return self.next_due is not None and self.next_due <= now

    def release(self, turn: Turn, budget: Budget) -> None:
        """Routes the delays that are due. It reads the disk, so it must precede any command."""
        state = self._state
        holds: list[Hold] = []
        origins: list[int] = []
        messages: list[bytes] = []
        due = [
            turn.tables.delays.holds(exchange, state.epochs[exchange])
            for exchange, first in self._first_due.items()
            if first <= turn.now and exchange in state.epochs
        ]
        in_order = merge(*due, key=lambda hold: (hold.due, hold.first_sequence, hold.exchange))
        work, scattered = budget.work, ScatteredEntries(turn.messages.block)
        for hold in in_order:
            if hold.due > turn.now or not budget:
                break
            first, count = hold.first_sequence, hold.count
            holds.append(hold)
            origins += range(first, first + count)
            messages += (these := scattered.messages(first, count))
            budget.spend(count, sum(map(len, these)), 15 + count)
        if not holds:
            return

        def record_of(index: int) -> DeathRecord:
            return death_record(turn.messages.entry(origins[index]))

        routed = rerouting.release(state, holds, messages, record_of, turn.now, self._routes, work)
        if routed:
            turn.emit_routed(routed)
            first = routed.first_sequence
            turn.store(Kind.LINKS, [first, first + len(origins)], list(map(LINK.pack, origins)))

    def _look_up(self, exchanges: Iterable[str]) -> None:
        with self._store.read() as tables:
            for name in exchanges:
                self._first_due.pop(name, None)
                if self._state.held.get(name):
                    first = next(tables.delays.holds(name, self._state.epochs[name]), None)
                    if not first:
                        raise Damaged(f"the delay index has lost rows of exchange {quote(name)}")
                    self._first_due[name] = first.due
        self.next_due = min(self._first_due.values(), default=None)
