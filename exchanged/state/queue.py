"""A queue: which sequences wait, which are with consumers, and which have been out before."""

from copy import copy

from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.state.sequence_set import SequenceSet
from exchanged.v1 import event_pb2, topology_pb2

GONE = (event_pb2.SETTLEMENT_ACKED, event_pb2.SETTLEMENT_REJECTED)
_COUNTS_AS_RETURN = (event_pb2.SETTLEMENT_REQUEUED, event_pb2.SETTLEMENT_ABANDONED)


class Queue:
    __slots__ = ("delivered_below", "name", "ready", "returns", "unacked")

    def __init__(self, declaration: topology_pb2.Queue) -> None:
        self.name = declaration.name
        self.ready = SequenceSet()
        self.unacked = SequenceSet()
        # Sequences enter ascending and leave lowest first, so one mark tells which have been out.
        self.delivered_below = 0
        # Only for messages that have come back.
        self.returns: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self.ready) + len(self.unacked)

    @property
    def declaration(self) -> topology_pb2.Queue:
        return topology_pb2.Queue(name=self.name)

    def copy(self) -> "Queue":
        twin = copy(self)
        twin.ready, twin.unacked = self.ready.copy(), self.unacked.copy()
        twin.returns = self.returns.copy()
        return twin

    def between(self, start: int, end: int) -> Runs:
        """Its messages in that range of sequences, ready or unacked."""
        if (self.oldest() or end) >= end:
            return []
        return runs.toggle(self.ready.between(start, end), self.unacked.between(start, end))

    def oldest(self) -> int | None:
        return min(filter(None, (self.ready.lowest(), self.unacked.lowest())), default=None)

    def redeliveries(self, sequences: Runs) -> dict[int, int]:
        """Those that have been delivered before, each with its count of returns."""
        seen = runs.between(sequences, 0, self.delivered_below)
        return {sequence: self.returns.get(sequence, 0) for sequence in runs.each(seen)}

    def deliver(self, sequences: Runs) -> None:
        self.ready.remove(sequences)
        self.unacked.add(sequences)
        self.delivered_below = max(self.delivered_below, sequences[-1])

    def settle(self, sequences: Runs, how: event_pb2.Settlement.ValueType) -> None:
        self.unacked.remove(sequences)
        if how not in GONE:
            self.ready.add(sequences)
        if how in _COUNTS_AS_RETURN:
            for sequence in runs.each(sequences):
                self.returns[sequence] = self.returns.get(sequence, 0) + 1
        elif how in GONE and self.returns:
            for sequence in runs.each(sequences):
                self.returns.pop(sequence, None)

    def purge(self) -> None:
        self.ready = SequenceSet()
        held = runs.each(self.unacked.between())
        self.returns = {each: self.returns[each] for each in held if each in self.returns}
