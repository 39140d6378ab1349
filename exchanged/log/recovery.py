"""Rebuilds a virtual host's state from a snapshot and the records after it.

The work is cut into steps of a few milliseconds, so that an event loop can run between them. Work
is counted in encoded bytes. A large record, event or snapshot part takes several steps, so the
state is consistent only once a generator has ended.
"""

from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager

from exchanged.log.checksum import Damaged
from exchanged.log.store import Store, head
from exchanged.state import snapshot
from exchanged.state.events import queues_of, routing_of
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Pass, Portion, Record
from exchanged.v1.snapshot_pb2 import Mark, SnapshotPart

STEP_WORK = 8192
# What an event, or a queue in a snapshot, costs in addition to its bytes.
_ITEM_WORK = 32
# A snapshot's sequences stay encoded when they are loaded, so their bytes cost far less.
_IMAGE_BYTES_TO_A_UNIT = 8
_QUEUES_TO_A_PIECE = 512
# The cost of these depends on the state, not on their size, so each ends its step.
_OF_UNKNOWN_COST = ("queue_deleted", "exchange_deleted", "queue_purged")


class Replay:
    def __init__(self, store: Store, name: str, start: int = -1) -> None:
        """`start` is the index of the snapshot to begin with; by default the latest."""
        self.store = store
        with store.read() as tables:
            self.history = tables.history()
        self._start = self.history.snapshots[start]
        self.state = State(name)
        # How far the replay has got.
        self.mark = Mark()
        self.mark.CopyFrom(self._start.mark)
        # The size of the records since the latest snapshot.
        self.tail_bytes = 0
        self._is_loaded = False

    def steps(self) -> Generator[None, None, None]:
        """Replays to the end of the log. It can be called again once the log has grown."""
        if not self._is_loaded:
            yield from self.load()
        yield from self.advance()
        self.check_end()

    def reload_history(self) -> None:
        """Picks up the snapshots that have been added or dropped since the replay began."""
        with self.store.read() as tables:
            history = tables.history()
        latest = history.snapshots[-1].mark.position
        if latest > self.mark.position:
            raise Damaged(f"the log ends at record {self.mark.position}, before its last snapshot")
        if latest != self.history.snapshots[-1].mark.position:
            self.tail_bytes = 0
        self.history = history

    def check_end(self) -> None:
        """Raises if the log is known to have been longer than what has been replayed."""
        if self.mark.position < (reached := head(self.store.path).position):
            raise Damaged(f"the log ends at record {self.mark.position}, but had reached {reached}")

    def load(self) -> Iterator[None]:
        """Loads the snapshot."""
        position = self._start.mark.position
        for number in range(self._start.parts):
            with self.store.read() as tables:
                part = tables.part(position, number)
            with _as_damage(f"the snapshot at record {position}"):
                yield from _in_steps(self._restore(part))
        self._is_loaded = True

    def advance(self, until: int | None = None) -> Iterator[None]:
        """Applies the records up to the position `until`, or to the end of the log."""
        while records := self._next_records(until):
            yield from _in_steps(self._apply(records))
        self.mark.next_sequence = self.state.next_sequence

    def _restore(self, part: SnapshotPart) -> Iterator[int]:
        """Yields the work of each item."""
        for event in part.topology:
            self.state.apply(event)
            yield _ITEM_WORK + event.ByteSize()
        for image in part.queues:
            snapshot.restore(self.state, SnapshotPart(queues=[image]))
            yield _ITEM_WORK + image.ByteSize() // _IMAGE_BYTES_TO_A_UNIT
        del part.topology[:], part.queues[:]
        snapshot.restore(self.state, part)

    def _next_records(self, until: int | None) -> list[tuple[Record, int]]:
        """About a step's worth, each with its size. No transaction stays open between steps."""
        records: list[tuple[Record, int]] = []
        if self.mark.position == until:
            return records
        work = 0
        with self.store.read() as tables:
            for position, record in tables.records(after=self.mark.position):
                records.append((record, size := record.ByteSize()))
                work += _ITEM_WORK + size
                if work >= STEP_WORK or position == until:
                    break
        return records

    def _apply(self, records: list[tuple[Record, int]]) -> Iterator[int]:
        """Yields the work of each event."""
        mark, apply = self.mark, self.state.apply
        for record, size in records:
            with _as_damage(f"record {mark.position + 1} of the log"):
                # Measuring each event of a small record would slow the usual replay down.
                average = size // (len(record.events) or 1)
                is_large = size > STEP_WORK
                for event in _in_pieces(record.events) if is_large else record.events:
                    apply(event)
                    if event.WhichOneof("kind") in _OF_UNKNOWN_COST:
                        yield STEP_WORK
                    else:
                        yield _ITEM_WORK + (event.ByteSize() if is_large else average)
            self.tail_bytes += size
            mark.position, mark.time, mark.volume = mark.position + 1, record.time, record.volume


def finish(steps: Iterator[None]) -> None:
    """Runs all the steps without a pause."""
    for _ in steps:
        pass


def _in_steps(costs: Iterator[int]) -> Iterator[None]:
    work = 0
    for cost in costs:
        if (work := work + cost) >= STEP_WORK:
            work = 0
            yield
    if work:
        yield


def _in_pieces(events: Iterable[Event]) -> Iterator[Event]:
    """Smaller events that have the same effect on the state. It takes the given ones apart.

    A large pass comes first without its queues. These follow in passes of no messages, which
    use up no sequences.
    """
    for event in events:
        if event.ByteSize() <= STEP_WORK or not (routed := routing_of(event)):
            yield event
            continue
        queued, expiries = list(routed.queued), list(routed.expiries)
        routed.ClearField("queued")
        routed.ClearField("expiries")
        yield event
        end = routed.first_sequence + routed.count
        for portion in queued:
            names = queues_of(portion)
            for start in range(0, len(names), _QUEUES_TO_A_PIECE):
                first, *others = names[start : start + _QUEUES_TO_A_PIECE]
                piece = Portion(
                    queue=first,
                    other_queues=others,
                    sequences=portion.sequences,
                    bytes=portion.bytes,
                )
                yield Event(published=Pass(first_sequence=end, queued=[piece]))
        for expiry in expiries:
            yield Event(published=Pass(first_sequence=end, expiries=[expiry]))


@contextmanager
def _as_damage(place: str) -> Iterator[None]:
    """A stored event that cannot be applied means that the store is damaged."""
    try:
        yield
    except (LookupError, ValueError) as error:
        raise Damaged(f"{place} does not follow from what is before it: {error!r}") from error
