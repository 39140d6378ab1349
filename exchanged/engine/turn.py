"""A turn: everything that is decided between two commits."""

from collections.abc import Callable, Sequence

from exchanged.log.block import Kind, pack
from exchanged.log.store import Commit
from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Record


class Turn:
    """State changes at once, so that each command sees those before it. The world hears nothing
    until the commit is on disk: whatever would tell it goes through `then`."""

    def __init__(self, state: State, now: int) -> None:
        self.state = state
        self.now = now
        self.commit = Commit(Record(time=now))
        self.events = self.commit.record.events
        self.effects: list[Callable[[], object]] = []
        self._kind = Kind.ENTRIES
        self._sequences: Runs = []
        self._items: list[bytes] = []

    def emit(self, event: Event | None) -> None:
        if event is not None:
            self.events.append(event)
            self.state.apply(event)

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
