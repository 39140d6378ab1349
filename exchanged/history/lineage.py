"""Follows messages forward through the log, to find what happened to them and where they are.

A message gets a new sequence each time it is routed again: after a delay, as a dead letter, or in a
replay or a redrive. Its lineage is all of those sequences.
"""

from collections.abc import Iterable, Iterator

from exchanged.engine.turn import Turn
from exchanged.history.entries import Sequences, entries_of
from exchanged.history.reach import timestamp
from exchanged.v1 import history_pb2 as api
from exchanged.v1.event_pb2 import Record
from exchanged.v1.history_pb2 import LogEntry, Whereabouts

_LEAVES_QUEUE = {
    api.ENTRY_KIND_ACKED,
    api.ENTRY_KIND_REJECTED,
    api.ENTRY_KIND_DROPPED,
}


class Lineage:
    def __init__(self, sequences: Iterable[int]) -> None:
        self._sequences = Sequences(sequences)
        # For each queue, the sequences in it and whether each is unacked, since a purge keeps
        # those.
        self._queued: dict[str, dict[int, bool]] = {}
        self._delayed: dict[str, set[int]] = {}
        # Messages that were rejected or dropped, and may still be waiting to be dead-lettered.
        self._pending_dead_letters: set[tuple[int, str]] = set()

    def found_in_queue(self, sequence: int, queue: str, unacked: bool) -> None:
        self._queued.setdefault(queue, {})[sequence] = unacked

    def found_delayed(self, sequence: int, exchange: str) -> None:
        self._delayed.setdefault(exchange, set()).add(sequence)

    def expand(self, position: int, record: Record) -> Iterator[LogEntry]:
        """Yields the record's entries that concern the lineage. Records must be given in order."""
        for event in record.events:
            for entry in entries_of(position, record.time, event, self._sequences):
                if entry.sequence:
                    self._follow(entry)
                    yield entry
                else:
                    for sequence in self._removed_by(entry):
                        entry.sequence = sequence
                        yield LogEntry.FromString(entry.SerializeToString())

    def whereabouts(self, turn: Turn) -> Iterator[Whereabouts]:
        """Yields where the messages are now, by checking the live state where the log left them."""
        queued = {(each, name) for name, inside in self._queued.items() for each in inside}
        for sequence, name in sorted(queued | self._pending_dead_letters):
            queue = turn.state.queues.get(name)
            if queue is not None and (state := queue.state_of(sequence)):
                yield Whereabouts(sequence=sequence, state=state, queue=name)
        for name in sorted(self._delayed.keys() & turn.state.epochs.keys()):
            for sequence in sorted(self._delayed[name]):
                if batch := turn.delays.pending(name, sequence):
                    due = timestamp(batch.due)
                    yield Whereabouts(
                        sequence=sequence, state="delayed", exchange=name, due_time=due
                    )

    def _follow(self, entry: LogEntry) -> None:
        sequence = entry.sequence
        if entry.outcome:
            self._sequences.add(sequence)
            self._pending_dead_letters.discard((entry.source, entry.queue))
            self._queued.get(entry.queue, {}).pop(entry.source, None)
            if entry.kind == api.ENTRY_KIND_RELEASED:
                self._delayed.get(entry.exchange, set()).discard(entry.source)
            for queue in entry.queues:
                self.found_in_queue(sequence, queue, unacked=False)
            for exchange in entry.holders:
                self.found_delayed(sequence, exchange)
        elif entry.kind in _LEAVES_QUEUE:
            self._queued.get(entry.queue, {}).pop(sequence, None)
            if entry.kind != api.ENTRY_KIND_ACKED:
                self._pending_dead_letters.add((sequence, entry.queue))
        elif entry.kind == api.ENTRY_KIND_CANCELLED:
            self._delayed.get(entry.exchange, set()).discard(sequence)
        elif entry.kind == api.ENTRY_KIND_RESCHEDULED:
            self.found_delayed(sequence, entry.exchange)
        else:
            self.found_in_queue(sequence, entry.queue, entry.kind == api.ENTRY_KIND_DELIVERED)

    def _removed_by(self, entry: LogEntry) -> list[int]:
        """Removes and returns the sequences that an entry for a whole queue or exchange affects."""
        match entry.kind:
            case api.ENTRY_KIND_QUEUE_PURGED:
                inside = self._queued.pop(entry.queue, {})
                self._queued[entry.queue] = {each: True for each in inside if inside[each]}
                return sorted(each for each in inside if not inside[each])
            case api.ENTRY_KIND_QUEUE_DELETED:
                return sorted(self._queued.pop(entry.queue, ()))
            case api.ENTRY_KIND_EXCHANGE_DELETED | api.ENTRY_KIND_CANCELLED:
                return sorted(self._delayed.pop(entry.exchange, ()))
        return []
