"""A queue: the state of each of its sequences, and the moves between those states.

ready <-> unacked -> waiting -> ready      and from each of them to dying, or gone
"""

from copy import copy
from sys import intern
from typing import NamedTuple

from exchanged.state import runs
from exchanged.state.queue_settings import settings_of
from exchanged.state.returns import Returns
from exchanged.state.runs import Runs
from exchanged.state.sequence_set import BriefSet, SequenceSet
from exchanged.v1 import event_pb2, topology_pb2

GONE = (event_pb2.SETTLEMENT_ACKED, event_pb2.SETTLEMENT_REJECTED)
COUNTS_AS_RETURN = (event_pb2.SETTLEMENT_REQUEUED, event_pb2.SETTLEMENT_ABANDONED)


class Lease(NamedTuple):
    until: int
    sequences: Runs


class Queue:
    """A method's `size` is the bytes of the bodies that enter or leave `ready`."""

    __slots__ = (
        *("name", "_declaration", "settings", "has_own_ttls", "delivered_below", "returns"),
        *("ready", "ready_bytes", "unacked", "leases", "waiting", "dying"),
    )

    def __init__(self, declaration: topology_pb2.Queue) -> None:
        self.name = intern(declaration.name)
        self._declaration = declaration.SerializeToString()
        self.settings = settings_of(declaration)
        self.ready = SequenceSet()
        # Kept only if the queue bounds it.
        self.ready_bytes = 0
        self.unacked: SequenceSet = BriefSet()
        # Those of the unacked that were pulled.
        self.leases: dict[int, Lease] = {}
        self.waiting = SequenceSet()
        # About to be dead-lettered, by cause. Mostly that happens in the same turn.
        self.dying: dict[int, SequenceSet] = {}
        # Sequences enter ascending and leave lowest first, so one mark tells which have been out.
        self.delivered_below = 0
        self.returns = Returns()
        # Whether it has ever had a message with a ttl of its own.
        self.has_own_ttls = False

    def __len__(self) -> int:
        return sum(map(len, self._sets()))

    @property
    def declaration(self) -> topology_pb2.Queue:
        return topology_pb2.Queue.FromString(self._declaration)

    def copy(self) -> "Queue":
        twin = copy(self)
        twin.ready, twin.unacked, twin.waiting = (each.copy() for each in self._sets()[:3])
        twin.leases = self.leases.copy()
        twin.dying = {why: members.copy() for why, members in self.dying.items()}
        twin.returns = Returns({count: members.copy() for count, members in self.returns.items()})
        return twin

    def between(self, start: int, end: int) -> Runs:
        """Its messages in that range of sequences, in whatever state."""
        return runs.join([each.between(start, end) for each in self._sets() if each])

    def oldest(self) -> int | None:
        return min(filter(None, map(SequenceSet.lowest, self._sets())), default=None)

    def state_of(self, sequence: int) -> str | None:
        names = ("ready", "unacked", "waiting", *("dying" for _ in self.dying))
        for name, members in zip(names, self._sets(), strict=True):
            if members.between(sequence, sequence + 1):
                return name
        return None

    def idle_among(self, sequences: Runs) -> Runs:
        """Those that are ready or waiting, which are the ones that can expire."""
        return runs.toggle(self.ready.within(sequences), self.waiting.within(sequences))

    def oldest_idle(self, start: int = 0) -> int | None:
        return min(self.ready.first(1, start) + self.waiting.first(1, start), default=None)

    def redeliveries(self, sequences: Runs) -> dict[int, int]:
        """Those that have been delivered before, each with its count of returns."""
        seen = runs.between(sequences, 0, self.delivered_below)
        found = dict.fromkeys(runs.each(seen), 0)
        for count, part in self.returns.among(seen).items():
            found.update(dict.fromkeys(runs.each(part), count))
        return found

    def enqueue(self, sequences: Runs, size: int) -> None:
        self.ready.add(sequences)
        self.ready_bytes += size

    def deliver(self, sequences: Runs, size: int, lease: int = 0, until: int = 0) -> None:
        self.ready.remove(sequences)
        self.ready_bytes -= size
        self.unacked.add(sequences)
        self.delivered_below = max(self.delivered_below, sequences[-1])
        if lease:
            self.leases[lease] = Lease(until, sequences)

    def settle(self, sequences: Runs, size: int, how: int, wait: bool, lease: int) -> None:
        self.unacked.remove(sequences)
        if lease:
            until, held = self.leases.pop(lease)
            if rest := runs.toggle(held, sequences):
                self.leases[lease] = Lease(until, rest)
        if how in GONE:
            rejected = how == event_pb2.SETTLEMENT_REJECTED
            self._leave(sequences, event_pb2.DEATH_REJECTED if rejected else None)
        elif wait:
            self.waiting.add(sequences)
        else:
            self.enqueue(sequences, size)
        if how in COUNTS_AS_RETURN:
            self.returns.count_one_more(sequences)

    def wake(self, sequences: Runs, size: int) -> None:
        self.waiting.remove(sequences)
        self.enqueue(sequences, size)

    def drop(self, sequences: Runs, size: int, why: int | None) -> None:
        """Takes ready or waiting messages. With a cause, they are to be dead-lettered."""
        waiting = self.waiting.within(sequences)
        self.waiting.remove(waiting)
        self.ready.remove(runs.toggle(sequences, waiting))
        self.ready_bytes -= size
        self._leave(sequences, why)

    def bury(self, sequences: Runs, why: int) -> None:
        self.dying[why].remove(sequences)
        if not self.dying[why]:
            del self.dying[why]

    def purge(self) -> None:
        self.ready, self.waiting, self.ready_bytes = SequenceSet(), SequenceSet(), 0
        kept, self.returns = self.returns.among(self.unacked.between()), Returns()
        for count, part in kept.items():
            self.returns.put(count, part)

    def _leave(self, sequences: Runs, why: int | None) -> None:
        self.returns.forget(sequences)
        if why and sequences and self.settings.dead_letter_exchange is not None:
            self.dying.setdefault(why, SequenceSet()).add(sequences)

    def _sets(self) -> tuple[SequenceSet, ...]:
        return self.ready, self.unacked, self.waiting, *self.dying.values()
