"""A turn: everything that is decided between two commits."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from exchanged.engine.pending_delays import PendingDelays
from exchanged.log import entries
from exchanged.log.block import Block, Kind, pack
from exchanged.log.messages import Messages
from exchanged.log.store import Commit
from exchanged.log.tables import Tables
from exchanged.state import runs
from exchanged.state.capacity import body_size
from exchanged.state.events import pass_of, portion_of, queues_of
from exchanged.state.queue import Queue
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import DeathRecord, Event, Key, Portion, Record


@dataclass(slots=True)
class Budget:
    """How much of one kind of unasked work a turn may do. The rest waits for the next turn."""

    messages: int
    size: int

    def __bool__(self) -> bool:
        return self.messages > 0 and self.size > 0

    def spend(self, messages: int, size: int = 0) -> None:
        self.messages -= messages
        self.size -= size

    @contextmanager
    def share(self, parts: int) -> Iterator["Budget"]:
        """One of so many equal parts. What is spent of it is spent of the whole."""
        messages, size = -(-self.messages // parts), -(-self.size // parts)
        yield (part := Budget(messages, size))
        self.spend(messages - part.messages, size - part.size)


class Turn:
    """State changes at once, so that each command sees those before it. The world hears nothing
    until the commit is on disk: whatever would tell it goes through `then`."""

    def __init__(
        self,
        state: State,
        tables: Tables,
        now: int,
        deadline_groups: Mapping[str, Collection[bytes]],
    ) -> None:
        self.state = state
        # As of the last commit. `messages`, `delays` and `keys` have this turn's changes too.
        self.tables = tables
        self.now = now
        self.commit = Commit(Record(time=now))
        self.events = self.commit.record.events
        self.effects: list[Callable[[], object]] = []
        self.first_sequence = state.next_sequence
        self.keys: dict[bytes, Key] = {}
        # Ordered sets of queues: those whose messages have moved, and those that someone has used.
        self.dirty: dict[str, None] = {}
        self.used: dict[str, None] = {}
        # By queue, the groups of the deadline index that concern it.
        self.deadline_groups = deadline_groups
        self._kind = Kind.ENTRIES
        self._sequences: Runs = []
        self._items: list[bytes] = []

    @cached_property
    def messages(self) -> Messages:
        return _TurnMessages(self)

    @cached_property
    def delays(self) -> PendingDelays:
        return PendingDelays(self.state, self.tables.delays, self.events)

    def emit(self, event: Event | None) -> None:
        if event is None:
            return
        self.events.append(event)
        self.state.apply(event)
        if moved := portion_of(event):
            self.dirty[moved.queue] = None
        if routed := pass_of(event):
            for portion in routed.queued:
                self.dirty.update(dict.fromkeys(queues_of(portion)))
            self.keys.update({key.digest: key for key in routed.keys})

    def portion(self, queue: Queue, sequences: Runs, ready: Runs | None = None) -> Portion:
        """`ready` is those that become, or cease to be, ready, if that is not all of them."""
        portion = Portion(queue=queue.name, sequences=runs.to_proto(sequences))
        if queue.settings.max_bytes is not None:
            portion.bytes = sum(
                map(self.body_size, runs.each(sequences if ready is None else ready))
            )
        return portion

    def body_size(self, sequence: int) -> int:
        return body_size(self.messages.message(sequence))

    def store(self, kind: Kind, sequences: Runs, items: Sequence[bytes]) -> None:
        if kind != self._kind:
            self.pack()
            self._kind = kind
        runs.extend(self._sequences, sequences)
        self._items += items

    def store_again(
        self, sequence: int, message: bytes, source: bytes, record: DeathRecord
    ) -> None:
        """Stores a message, perhaps changed, as the successor of the entry `source`."""
        entry = entries.again(sequence, message, source, record)
        self.store(Kind.ENTRIES, [sequence, sequence + 1], [entry])

    def then(self, effect: Callable[[], object]) -> None:
        self.effects.append(effect)

    def pack(self) -> None:
        """Moves the items so far into the commit. Small batches share a block."""
        if self._items:
            self.commit.blocks += pack(self._kind, self.now, self._sequences, self._items)
            self._sequences, self._items = [], []

    def close(self) -> None:
        """Its transaction has ended. Letting go of the reader frees the bodies without the GC."""
        self.pack()
        vars(self).pop("messages", None)


class _TurnMessages(Messages):
    def __init__(self, turn: Turn) -> None:
        super().__init__(turn.tables.table("messages"))
        self._turn = turn

    def block(self, sequence: int) -> Block:
        if sequence < self._turn.first_sequence:
            return super().block(sequence)
        blocks = self._turn.commit.blocks
        if not blocks or blocks[-1].last < sequence:
            self._turn.pack()
        return blocks[bisect_left(blocks, sequence, key=lambda block: block.last)]
