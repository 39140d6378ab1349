"""A turn is everything that a virtual host decides between two commits."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

from exchanged.engine.pending_delays import PendingDelays
from exchanged.engine.subscription import How
from exchanged.log import entries
from exchanged.log.block import Block, Kind, pack
from exchanged.log.commit import Commit, is_indexed
from exchanged.log.messages import Messages
from exchanged.log.store import Store
from exchanged.log.tables import Tables
from exchanged.state import runs, topology
from exchanged.state.events import moved_by, queues_of, routing_of
from exchanged.state.queue import GONE, Queue
from exchanged.state.routed_batch import RoutedBatch
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import DeathRecord, Event, Key, Portion, Record, Settled

# Work is estimated in microseconds of CPU. It is counted and not timed, so turns are repeatable.
_EVENT_WORK = 50
_ROW_WORK = 15
_QUEUE_WORK = 3
_WIDE = 128


class Turn:
    """An event changes the state at once, so each command sees those before it. No client hears
    of it until the commit is on disk: anything that would tell one goes through `then`."""

    def __init__(
        self, state: State, store: Store, now: int, deadline_groups: Mapping[str, Collection[bytes]]
    ) -> None:
        self.state = state
        self.now = now
        self.number = 0
        self.commit = Commit(Record(time=now), needs_sync=False)
        self.events = self.commit.record.events
        # All events but the plain publishes, deliveries and settlements, which no timer needs.
        self.notable: list[Event] = []
        self.routed: list[RoutedBatch] = []
        self.effects: list[Callable[[], object]] = []
        self.first_sequence = state.next_sequence
        # The idempotency keys of this turn, by digest.
        self.keys: dict[bytes, Key] = {}
        # Ordered sets of queues: those that have changed, those that have changed together with
        # very many others, and those whose x-expires is reset.
        self.dirty: dict[str, None] = {}
        self.fanned_out: dict[str, None] = {}
        self.used: dict[str, None] = {}
        # By queue, the groups of the deadline index that concern it.
        self.deadline_groups = deadline_groups
        self.deliveries = 0
        # A queue with a backlog, and with a consumer that has been waiting for the broker.
        self.wanted: Queue | None = None
        # The plain deliveries and settlements. Only a settlement has a `How`.
        self.moves: list[tuple[str, How | None, Runs]] = []
        self._settled_in: set[str] = set()
        self._store = store
        self._work = 0
        # What is stored, but not yet packed into a block.
        self._kind = Kind.ENTRIES
        self._sequences: Runs = []
        self._items: list[bytes] = []
        self._reading: ExitStack | None = None

    @cached_property
    def tables(self) -> Tables:
        """As of the last commit. `messages`, `delays` and `keys` have this turn's changes too."""
        self._reading = ExitStack()
        return self._reading.enter_context(self._store.read())

    @cached_property
    def messages(self) -> Messages:
        return _TurnMessages(self)

    @cached_property
    def delays(self) -> PendingDelays:
        return PendingDelays(self.state, self.tables.delays, self.notable)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: Any) -> None:
        if self._reading:
            # This breaks a reference cycle, so the bodies are freed without the garbage collector.
            vars(self).pop("messages", None)
            self._reading.__exit__(*error)

    @property
    def work(self) -> int:
        """A running total, of which only differences mean anything."""
        return self._work + self.state.publish_routes.work + self.state.release_routes.work

    def spend(self, work: int) -> None:
        self._work += work

    def emit(self, event: Event | None) -> None:
        if event is None:
            return
        self.events.append(event)
        self.state.apply(event)
        self._work += _EVENT_WORK
        self.commit.needs_sync = True
        rows = 0
        if routed := routing_of(event):
            for portion in (portions := routed.queued[:]):
                is_wide = len(names := queues_of(portion)) >= _WIDE or len(portions) >= _WIDE
                (self.fanned_out if is_wide else self.dirty).update(dict.fromkeys(names))
                self._work += _QUEUE_WORK * len(names)
            rows = len(routed.held) + len(routed.expiries) + len(keys := routed.keys[:])
            self._work += 2 * routed.count + _ROW_WORK * rows
            for key in keys:
                self.keys[key.digest] = key
        if rows or not event.HasField("published"):
            self.notable.append(event)
            if is_indexed(event):
                self.commit.indexed.append(event)
            if moved := moved_by(event):
                self.dirty[moved.queue] = None

    def emit_delivered(self, queue: Queue, sequences: Runs) -> None:
        """This needs no sync if a recovery would know that the queue was being consumed."""
        if not queue.unacked and queue.name not in self._settled_in:
            self.commit.needs_sync = True
        event = self.events.add()
        self._fill(event.delivered.messages, queue, sequences, sequences)
        self.deliveries += runs.count(sequences)
        self._apply_move(event, queue.name, None, sequences)

    def emit_settled(
        self, queue: Queue, sequences: Runs, how: How, wait: int = 0, lease: int = 0
    ) -> None:
        if wait or lease:
            portion = self.portion(queue, sequences, ready=[] if wait or how in GONE else None)
            until = self.now + wait if wait else 0
            self.emit(Event(settled=Settled(messages=portion, how=how, until=until, lease=lease)))
            return
        event = self.events.add()
        (settled := event.settled).how = how
        self._fill(settled.messages, queue, sequences, [] if how in GONE else sequences)
        self._settled_in.add(queue.name)
        self._apply_move(event, queue.name, how, sequences)

    def _apply_move(self, event: Event, queue: str, how: How | None, sequences: Runs) -> None:
        self.state.apply(event)
        self.moves.append((queue, how, sequences[:]))
        self.dirty[queue] = None
        self._work += _EVENT_WORK

    def emit_removal(self, event: Event | None) -> None:
        """Emits an unbinding or a deletion, and deletes the auto-delete exchanges left unbound."""
        bindings = self.state.binding_count
        for each in topology.with_auto_deletes(self.state, event):
            self.emit(each)
        self._work += _QUEUE_WORK * (bindings - self.state.binding_count)

    def emit_routed(self, routed: RoutedBatch) -> None:
        self.emit(routed.event)
        self.routed.append(routed)

    def emit_copies(
        self,
        routed: RoutedBatch,
        messages: Sequence[bytes],
        sources: Sequence[bytes],
        records: Sequence[DeathRecord] = (),
    ) -> None:
        """Stores each of the messages, unless it is refused, as the successor of a stored entry."""
        self.emit_routed(routed)
        for index, (message, source) in enumerate(zip(messages, sources, strict=True)):
            if index not in routed.refusals:
                sequence = routed.first_sequence + index
                record = records[index] if records else DeathRecord()
                entry = entries.rerouted(sequence, message, source, record)
                self.store(Kind.ENTRIES, [sequence, sequence + 1], [entry])

    def portion(self, queue: Queue, sequences: Runs, ready: Runs | None = None) -> Portion:
        """`ready` is those that become, or cease to be, ready, if that is not all of them."""
        self._fill(portion := Portion(), queue, sequences, sequences if ready is None else ready)
        return portion

    def _fill(self, portion: Portion, queue: Queue, sequences: Runs, ready: Runs) -> None:
        portion.queue = queue.name
        portion.sequences.steps.extend(runs.steps(sequences))
        if queue.settings.max_bytes is not None:
            portion.bytes = sum(self.body_sizes(ready))

    def body_sizes(self, sequences: Runs) -> Iterator[int]:
        for sizes in self.messages.body_sizes(sequences):
            self._work += 15 + len(sizes) // 2
            yield from sizes

    def store(self, kind: Kind, sequences: Runs, items: Sequence[bytes]) -> None:
        if kind != self._kind:
            self.pack()
            self._kind = kind
        runs.extend(self._sequences, sequences)
        self._items += items

    def then(self, effect: Callable[[], object]) -> None:
        self.effects.append(effect)

    def pack(self) -> None:
        """Moves the items so far into the commit. Small batches share a block."""
        if self._items:
            self.commit.blocks += pack(self._kind, self.now, self._sequences, self._items)
            self._sequences, self._items = [], []


class Budget:
    """How much of one kind of work a turn may do. The rest waits for the next turn."""

    __slots__ = ("_turn", "_work_ends", "messages", "size")

    def __init__(self, turn: Turn, messages: int, size: int, work: int) -> None:
        self.messages = messages
        self.size = size
        self._turn = turn
        self._work_ends = turn.work + work

    def __bool__(self) -> bool:
        return self.messages > 0 and self.size > 0 and self.work > 0

    @property
    def work(self) -> int:
        return self._work_ends - self._turn.work

    def spend(self, messages: int, size: int = 0, work: int = 0) -> None:
        self.messages -= messages
        self.size -= size
        self._turn.spend(work)

    @contextmanager
    def share(self, parts: int) -> Iterator["Budget"]:
        """One of so many equal parts, rounded up. What is spent of it is spent of the whole."""
        messages, size, work = (-(-each // parts) for each in (self.messages, self.size, self.work))
        yield (part := Budget(self._turn, messages, size, work))
        self.spend(messages - part.messages, size - part.size)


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
