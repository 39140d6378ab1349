"""The interface of a queue, and what all kinds of queue have in common.

A queue holds the sequences of its messages, each in one of these states:

    ready <-> unacked -> waiting -> ready        and from each: pending dead letter, or gone

`Queue` implements the moves between the states. Each kind of queue is a subclass, which decides
only how the ready messages are stored, and in which order they are delivered.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from sys import intern
from typing import NamedTuple, Self

from exchanged.state import runs
from exchanged.state.queue_settings import QueueSettings
from exchanged.state.returns import Returns
from exchanged.state.runs import Runs
from exchanged.state.sequence_set import SequenceSet, ShortLivedSet
from exchanged.v1 import event_pb2, topology_pb2
from exchanged.v1.event_pb2 import Delivered, Portion
from exchanged.v1.snapshot_pb2 import QueueImage

GONE = (event_pb2.SETTLEMENT_ACKED, event_pb2.SETTLEMENT_REJECTED)
COUNTS_AS_RETURN = (event_pb2.SETTLEMENT_REQUEUED, event_pb2.SETTLEMENT_ABANDONED)


class Lease(NamedTuple):
    until: int
    sequences: Runs


class Queue(ABC):
    """In these methods, `size` is the total size of the bodies that become or stop being ready."""

    __slots__ = (
        *("name", "_declaration", "settings", "has_own_ttls", "returns", "ready_bytes"),
        *("unacked", "leases", "waiting", "pending_dead_letters"),
    )

    def __init__(self, declaration: topology_pb2.Queue, settings: QueueSettings) -> None:
        self.name = intern(declaration.name)
        self._declaration = declaration.SerializeToString()
        self.settings = settings
        # It stays 0 unless the queue has x-max-length-bytes.
        self.ready_bytes = 0
        self.unacked: SequenceSet = ShortLivedSet()
        # The unacked messages that were pulled, by the number of their lease.
        self.leases: dict[int, Lease] = {}
        # The messages that were requeued with requeue_after, and are hidden until that time is
        # over.
        self.waiting = SequenceSet()
        # The messages that are still to be dead-lettered, by the reason for it. That usually
        # happens in the same turn in which they are added here.
        self.pending_dead_letters: dict[int, SequenceSet] = {}
        self.returns = Returns()
        # Whether it has ever had a message with a TTL of its own.
        self.has_own_ttls = False

    # What a kind of queue implements.

    @property
    @abstractmethod
    def ready_count(self) -> int: ...

    @abstractmethod
    def upcoming(self, count: int, start: int = 0) -> Runs:
        """Returns the next `count` ready messages, or fewer. It skips sequences below `start`."""

    @abstractmethod
    def oldest_ready(self, start: int = 0) -> int | None:
        """Returns the lowest ready sequence that is not below `start`."""

    @abstractmethod
    def ready_among(self, sequences: Runs) -> Runs: ...

    @abstractmethod
    def delivered_among(self, sequences: Runs) -> Runs:
        """Returns those of the sequences that may have been delivered before."""

    @abstractmethod
    def mark_delivered(self, sequences: Runs) -> None: ...

    @abstractmethod
    def _add_ready(self, sequences: Runs | SequenceSet) -> None: ...

    @abstractmethod
    def _remove_ready(self, sequences: Runs | None) -> None:
        """Removes these ready messages, or all of them if `sequences` is None."""

    @abstractmethod
    def _save_ready(self) -> Iterator[QueueImage]:
        """Yields one image or more. It must copy all that it needs before it yields the first."""

    @abstractmethod
    def _restore_ready(self, image: QueueImage) -> None: ...

    # Queries.

    def __len__(self) -> int:
        return self.ready_count + sum(map(len, self._other_states()))

    @property
    def declaration(self) -> topology_pb2.Queue:
        return topology_pb2.Queue.FromString(self._declaration)

    @property
    def idle_count(self) -> int:
        """Idle messages are those that are ready or waiting. Only they expire, or are purged."""
        return self.ready_count + len(self.waiting)

    def idle_among(self, sequences: Runs) -> Runs:
        return runs.toggle(self.ready_among(sequences), self.waiting.within(sequences))

    def oldest_idle(self, start: int = 0) -> int | None:
        return min(
            filter(None, (self.oldest_ready(start), self.waiting.lowest(start))), default=None
        )

    def oldest(self) -> int | None:
        lowest = (self.oldest_ready(), *map(SequenceSet.lowest, self._other_states()))
        return min(filter(None, lowest), default=None)

    def between(self, start: int, end: int) -> Runs:
        """Returns the queue's messages, in any state, with `start <= sequence < end`."""
        others = [each.between(start, end) for each in self._other_states() if each]
        return runs.join([self.ready_among([start, end]), *others])

    def state_of(self, sequence: int) -> str | None:
        """Returns the API's name for the message's state, or None if it is not in the queue."""
        if self.ready_among([sequence, sequence + 1]):
            return "ready"
        names = ("unacked", "waiting", *("dying" for _ in self.pending_dead_letters))
        for name, members in zip(names, self._other_states(), strict=True):
            if members.between(sequence, sequence + 1):
                return name
        return None

    def redeliveries(self, sequences: Runs) -> dict[int, int]:
        """Maps each of the sequences that was delivered before to how often it was returned."""
        if not (seen := self.delivered_among(sequences)):
            return {}
        found = dict.fromkeys(runs.each(seen), 0)
        for count, part in self.returns.among(seen).items():
            found.update(dict.fromkeys(runs.each(part), count))
        return found

    # Changes. Only the application of an event may call these.

    def add(self, sequences: Runs | SequenceSet, size: int) -> None:
        """Makes messages ready.

        If `sequences` is a SequenceSet, other queues share it, and all of its sequences must be
        higher than those in this queue.
        """
        self._add_ready(sequences)
        if size and self.settings.max_bytes is not None:
            self.ready_bytes += size

    def take(self, sequences: Runs, size: int, lease: int = 0, until: int = 0) -> None:
        """Hands ready messages to a consumer, or to a lease."""
        self._remove_ready(sequences)
        self.ready_bytes -= size
        self.unacked.add(sequences)
        self.mark_delivered(sequences)
        if lease:
            self.leases[lease] = Lease(until, sequences)

    def settle(self, sequences: Runs, size: int, how: int, wait: bool, lease: int) -> None:
        """Removes unacked messages, or requeues them."""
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
            self.add(sequences, size)
        if how in COUNTS_AS_RETURN:
            self.returns.count_one_more(sequences)

    def wake(self, sequences: Runs, size: int) -> None:
        self.waiting.remove(sequences)
        self.add(sequences, size)

    def remove(self, sequences: Runs, size: int, why: int | None) -> None:
        """Removes idle messages.

        If `why` is given and the queue has a dead-letter exchange, they become pending dead
        letters.
        """
        waiting = self.waiting.within(sequences)
        self.waiting.remove(waiting)
        self._remove_ready(runs.toggle(sequences, waiting))
        self.ready_bytes -= size
        self._leave(sequences, why)

    def remove_dead_letters(self, sequences: Runs, why: int) -> None:
        self.pending_dead_letters[why].remove(sequences)
        if not self.pending_dead_letters[why]:
            del self.pending_dead_letters[why]

    def purge(self) -> None:
        self._remove_ready(None)
        self.waiting, self.ready_bytes = SequenceSet(), 0
        kept, self.returns = self.returns.among(self.unacked.between()), Returns()
        for count, part in kept.items():
            self.returns.put(count, part)

    def _leave(self, sequences: Runs, why: int | None) -> None:
        if self.returns:
            self.returns.forget(sequences)
        if why and sequences and self.settings.dead_letter_exchange is not None:
            self.pending_dead_letters.setdefault(why, SequenceSet()).add(sequences)

    def _other_states(self) -> tuple[SequenceSet, ...]:
        return self.unacked, self.waiting, *self.pending_dead_letters.values()

    # Snapshots.

    def copy(self) -> Self:
        """Returns a cheap copy that later changes do not affect. Subclasses extend this."""
        # This is several times quicker than `copy.copy`, and a fanout may copy every queue at once.
        twin = object.__new__(type(self))
        twin.name, twin._declaration, twin.settings = self.name, self._declaration, self.settings
        twin.has_own_ttls, twin.ready_bytes = self.has_own_ttls, self.ready_bytes
        twin.unacked, twin.waiting = self.unacked.copy(), self.waiting.copy()
        twin.leases, twin.pending_dead_letters, twin.returns = self.leases.copy(), {}, Returns()
        for why, members in self.pending_dead_letters.items():
            twin.pending_dead_letters[why] = members.copy()
        for count, members in self.returns.items():
            twin.returns[count] = members.copy()
        return twin

    def save(self) -> Iterator[QueueImage]:
        """Yields the queue's content as it is when the first image is requested.

        Later changes to the queue do not affect the remaining images.
        """
        rest = QueueImage(
            ready_bytes=self.ready_bytes,
            unacked=_encoded(self.unacked),
            waiting=_encoded(self.waiting),
            dying={why: runs.to_proto(s.between()) for why, s in self.pending_dead_letters.items()},
            leases=[
                Delivered(messages=Portion(sequences=runs.to_proto(held)), lease=lease, until=until)
                for lease, (until, held) in self.leases.items()
            ],
            has_own_ttls=self.has_own_ttls,
            returns={count: runs.to_proto(each.between()) for count, each in self.returns.items()},
        )
        for image in self._save_ready():
            if image.last:
                image.MergeFrom(rest)
            if image != _EMPTY:
                image.name = self.name
                yield image

    def restore(self, image: QueueImage) -> None:
        self._restore_ready(image)
        self.ready_bytes, self.has_own_ttls = image.ready_bytes, image.has_own_ttls
        if image.HasField("unacked"):
            self.unacked.add(runs.from_proto(image.unacked))
        if image.HasField("waiting"):
            self.waiting.add(runs.from_proto(image.waiting))
        for why, sequences in image.dying.items():
            self.pending_dead_letters.setdefault(why, SequenceSet()).add(runs.from_proto(sequences))
        for count, sequences in image.returns.items():
            self.returns.put(count, runs.from_proto(sequences))
        for each in image.leases:
            self.leases[each.lease] = Lease(each.until, runs.from_proto(each.messages.sequences))


_EMPTY = QueueImage(last=True)


def _encoded(sequences: SequenceSet) -> event_pb2.Runs | None:
    return runs.to_proto(sequences.between()) if sequences else None
