"""Knows when the next delay is due, and releases what is."""

from collections.abc import Iterable, Mapping
from heapq import merge
from itertools import takewhile

from exchanged import limits
from exchanged.engine.turn import Turn
from exchanged.errors import quote
from exchanged.log.block import LINK, Kind
from exchanged.log.seal import Damaged
from exchanged.log.store import Store
from exchanged.state import passes
from exchanged.v1.event_pb2 import Event, Hold

# One turn releases about this much, so that a flood of due delays lets other traffic through.
_STEP_MESSAGES = 256
_STEP_BYTES = 8 * limits.MIB


class Timers:
    """Keeps only each exchange's first due time in memory."""

    def __init__(self, store: Store, held: Mapping[str, int]) -> None:
        self._store = store
        self._held = held
        self._first_due: dict[str, int] = {}
        self.next_due: int | None = None
        self._look_up(held)

    def committed(self, events: Iterable[Event]) -> None:
        changed = set()
        for event in events:
            match event.WhichOneof("kind"):
                case "published":
                    changed.update([hold.exchange for hold in event.published.held])
                case "released":
                    changed.update([hold.exchange for hold in event.released.holds])
                case "exchange_deleted":
                    changed.add(event.exchange_deleted)
        if changed:
            self._look_up(changed)

    def is_due(self, now: int) -> bool:
        return self.next_due is not None and self.next_due <= now

    def release(self, turn: Turn) -> passes.Decision:
        """It reads the index on disk, so it must come before any command of its turn."""
        holds: list[Hold] = []
        origins: list[int] = []
        messages: list[bytes] = []
        size = 0
        with self._store.read() as tables:
            due = [tables.delays.holds(e) for e, at in self._first_due.items() if at <= turn.now]
            in_order = merge(*due, key=lambda hold: (hold.due, hold.first_sequence, hold.exchange))
            for hold in takewhile(lambda hold: hold.due <= turn.now, in_order):
                sequences = range(hold.first_sequence, hold.first_sequence + hold.count)
                holds.append(hold)
                origins += sequences
                messages += map(tables.messages.message, sequences)
                size += sum(map(len, messages[-hold.count :]))
                if len(messages) >= _STEP_MESSAGES or size >= _STEP_BYTES:
                    break
        decision = passes.release(turn.state, holds, messages, turn.now)
        turn.emit(decision.event)
        first = decision.first_sequence
        turn.store(Kind.LINKS, [first, first + len(origins)], list(map(LINK.pack, origins)))
        return decision

    def _look_up(self, exchanges: Iterable[str]) -> None:
        with self._store.read() as tables:
            for exchange in exchanges:
                if first := next(tables.delays.holds(exchange), None):
                    self._first_due[exchange] = first.due
                elif self._held.get(exchange):
                    raise Damaged(f"the delay index has lost holds of exchange {quote(exchange)}")
                else:
                    self._first_due.pop(exchange, None)
        self.next_due = min(self._first_due.values(), default=None)
