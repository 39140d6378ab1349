"""The pending delays as a command sees them: the index on disk, plus the changes of its turn."""

from collections.abc import Iterator, Sequence
from heapq import merge
from itertools import islice

from exchanged.log.delays import DelayIndex, added_by, ended_by, key_of
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Hold


class PendingDelays:
    def __init__(self, state: State, index: DelayIndex, events: Sequence[Event]) -> None:
        self._state = state
        self._index = index
        self._events = events
        self._read = 0
        self._added: dict[bytes, Hold] = {}
        self._ended: set[bytes] = set()

    def holds(self, exchange: str, due: int = 0) -> Iterator[Hold]:
        """Soonest first, from `due` on."""
        added = sorted((hold for hold in self._new(exchange) if hold.due >= due), key=key_of)
        stored = self._index.holds(exchange, self._state.epochs[exchange], due)
        return merge(
            added, (hold for hold in stored if key_of(hold) not in self._ended), key=key_of
        )

    def pending(self, exchange: str, sequence: int) -> Hold | None:
        for hold in self._new(exchange):
            if 0 <= sequence - hold.first_sequence < hold.count:
                return hold
        stored = self._index.pending(exchange, self._state.epochs[exchange], sequence)
        return stored if stored and key_of(stored) not in self._ended else None

    def with_id(self, exchange: str, id_hash: int, start: int, most: int) -> list[int]:
        """The first sequences from `start` on that may be pending, and may have the id."""
        added = (
            sequence
            for hold in self._new(exchange)
            for sequence, other in enumerate(hold.ids, hold.first_sequence)
            if other == id_hash and sequence >= start
        )
        return sorted({*added, *islice(self._index.with_id(exchange, id_hash, start), most)})[:most]

    def _new(self, exchange: str) -> list[Hold]:
        for event in self._events[self._read :]:
            for key in map(key_of, ended_by(event)):
                self._added.pop(key, None)
                self._ended.add(key)
            self._added.update({key_of(hold): hold for hold in added_by(event)})
        self._read = len(self._events)
        ours = exchange, self._state.epochs[exchange]
        return [hold for hold in self._added.values() if (hold.exchange, hold.epoch) == ours]
