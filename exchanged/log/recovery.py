"""Rebuilds a virtual host's state from a snapshot and the records after it."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from exchanged.log.seal import Damaged
from exchanged.log.store import Store, head
from exchanged.state import snapshot
from exchanged.state.vhost import State
from exchanged.v1.snapshot_pb2 import Mark

_STEP_RECORDS = 200


class Replay:
    def __init__(self, store: Store, name: str, start: int = -1) -> None:
        """`start` is an index into the store's snapshots; by default the latest."""
        self.store = store
        with store.read() as tables:
            self.history = tables.history()
        self._start = self.history.snapshots[start]
        self.state = State(name)
        self.mark = Mark()
        self.mark.CopyFrom(self._start.mark)
        self.tail_bytes = 0
        self._is_loaded = False

    def steps(self) -> Iterator[None]:
        """Goes to the end of the log, and pauses often so that the caller can do other work."""
        if not self._is_loaded:
            yield from self.load()
        yield from self.advance()
        self.check_end()

    def look_again(self) -> None:
        """For a store that has been written to since the replay began."""
        with self.store.read() as tables:
            history = tables.history()
        latest = history.snapshots[-1].mark.position
        if latest > self.mark.position:
            raise Damaged(f"the log ends at record {self.mark.position}, before its last snapshot")
        if latest != self.history.snapshots[-1].mark.position:
            self.tail_bytes = 0
        self.history = history

    def check_end(self) -> None:
        if self.mark.position < (reached := head(self.store.path).position):
            raise Damaged(f"the log ends at record {self.mark.position}, but had reached {reached}")

    def load(self) -> Iterator[None]:
        position = self._start.mark.position
        for number in range(self._start.parts):
            with self.store.read() as tables, _fitting(f"the snapshot at record {position}"):
                snapshot.restore(self.state, tables.part(position, number))
            yield
        self._is_loaded = True

    def advance(self, until: int | None = None) -> Iterator[None]:
        mark = self.mark
        while mark.position != until:
            start = mark.position
            count = _STEP_RECORDS if until is None else min(_STEP_RECORDS, until - start)
            with self.store.read() as tables:
                for position, record in islice(tables.records(after=start), count):
                    with _fitting(f"record {position} of the log"):
                        for event in record.events:
                            self.state.apply(event)
                    self.tail_bytes += record.ByteSize()
                    mark.position, mark.time, mark.volume = position, record.time, record.volume
            mark.next_sequence = self.state.next_sequence
            if mark.position == start:
                return
            yield


def finish(steps: Iterator[None]) -> None:
    for _ in steps:
        pass


@contextmanager
def _fitting(place: str) -> Iterator[None]:
    try:
        yield
    except (LookupError, ValueError) as error:
        raise Damaged(f"{place} does not follow from what is before it: {error!r}") from error
