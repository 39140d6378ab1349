"""The index of the times at which queued messages expire, or their requeue_after ends.

A row is added with its event, and deleted when its time comes. Its messages may be gone by then.
Rows are grouped by the queues that they concern, and ordered by time within a group, so that one
queue's overdue rows never delay another's.

Messages with differing TTLs share a row, since most are consumed long before they expire. Such a
row is due some time before the first of them, which is its grace. Each of its messages that is
still in a queue then gets a row for its own time.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import takewhile
from typing import NamedTuple

from xxhash import xxh3_64_digest

from exchanged.log.table import Table, number_key
from exchanged.state import runs
from exchanged.state.events import routing_of
from exchanged.state.queue import Queue
from exchanged.state.routed_batch import grace_of
from exchanged.state.runs import Runs
from exchanged.v1.event_pb2 import Event, Expiry

# A key begins with one of these. In format 1 it began with the time, whose first byte is lower.
_EXPIRY, _WAKE = b"\x80", b"\x81"
_GROUP_BYTES = 9
# The rows that format 1 wrote form one group, whatever their queues.
FORMAT_1_GROUP = b""


class Deadline(NamedTuple):
    """The end of a requeue_after if `wakes` is true, and otherwise the end of a message's own
    TTL."""

    wakes: bool
    messages: Expiry

    @property
    def group(self) -> bytes:
        # The byte 0xff is a safe separator, because it never occurs in UTF-8.
        names = b"\xff".join(map(str.encode, self.messages.queues))
        return (_WAKE if self.wakes else _EXPIRY) + xxh3_64_digest(names, self.messages.grace)

    @property
    def key(self) -> bytes:
        return self.group + self._place

    @property
    def format_1_key(self) -> bytes:
        return self._place + (b"\1" + self.messages.queues[0].encode() if self.wakes else b"\0")

    @property
    def _place(self) -> bytes:
        return number_key(self.messages.due) + number_key(self.messages.sequences.steps[0])


def set_by(event: Event) -> list[Deadline]:
    """The deadlines that the event creates."""
    if routed := routing_of(event):
        return [Deadline(False, expiry) for expiry in routed.expiries]
    if until := event.settled.until:
        queue, sequences = event.settled.messages.queue, event.settled.messages.sequences
        return [Deadline(True, Expiry(due=until, sequences=sequences, queues=[queue]))]
    return []


class Met(NamedTuple):
    """What becomes of a row that has come due."""

    # The sequences whose time has come.
    due: Runs
    # The rows that take its place.
    successors: list[Deadline]
    # The cost: the queues that were looked into, and the messages that were handled one by one.
    queues_read: int = 0
    handled: int = 0
    # Whether one of the successors is the rest of the row, which is due too.
    is_partial: bool = False


def meet(row: Expiry, queues: Collection[Queue], now: int, most: int) -> Met:
    """A shared row is taken apart, for up to `most` of the messages that are still queued."""
    gone = sequences = runs.from_proto(row.sequences)
    if not row.grace:
        return Met(sequences, [])
    for queue in queues:
        if gone:
            gone = runs.without(gone, queue.between(gone[0], gone[-1]))
    if gone == sequences:
        return Met([], [], len(queues))
    later = dict(zip(runs.each(sequences), row.later, strict=True))
    these, rest = runs.split(runs.toggle(sequences, gone), most)
    by_due: dict[int, list[int]] = {}
    for sequence in runs.each(these):
        by_due.setdefault(row.due + later[sequence], []).append(sequence)
    successors = [
        Expiry(due=due, sequences=runs.to_proto(runs.of(alike)), queues=row.queues)
        for due, alike in by_due.items()
        if due > now
    ]
    if rest:
        left = Expiry(
            due=row.due, sequences=runs.to_proto(rest), queues=row.queues, grace=row.grace
        )
        left.later.extend(map(later.__getitem__, runs.each(rest)))
        successors.append(left)
    expired = runs.of([each for due, alike in by_due.items() if due <= now for each in alike])
    deadlines = [Deadline(False, each) for each in successors]
    return Met(expired, deadlines, len(queues), runs.count(these), is_partial=bool(rest))


class Deadlines:
    def __init__(self, table: Table) -> None:
        self._table = table

    def apply(self, event: Event) -> None:
        self.add(*set_by(event))

    def add(self, *deadlines: Deadline) -> None:
        if deadlines:
            values = [each.messages.SerializeToString() for each in deadlines]
            self._table.put_many([each.key for each in deadlines], values)

    def remove(self, deadline: Deadline) -> None:
        self.discard(deadline.key)
        self.discard(deadline.format_1_key)

    def discard(self, key: bytes) -> None:
        if self._table.get(key) is not None:
            self._table.delete(key)

    def __iter__(self) -> Iterator[Deadline]:
        return (deadline for _, deadline in self._rows(b""))

    def in_group(self, group: bytes, due: int = 0) -> Iterator[tuple[bytes, Deadline]]:
        """The group's deadlines from the time `due` on, soonest first, each with its key."""
        rows = self._rows(group + number_key(due))
        return takewhile(lambda row: _group_of(row[0]) == group, rows)

    def first_of_each_group(self) -> Iterator[tuple[bytes, Deadline]]:
        start = b""
        while row := next(self._rows(start), None):
            yield (group := _group_of(row[0])), row[1]
            start = group + b"\xff" if group else _EXPIRY

    def unwatched(
        self, groups: Collection[bytes], new: list[Deadline], time: int, ttls: Mapping[int, int]
    ) -> set[int]:
        """Those of the messages whose expiry nothing waits for: neither a row of the groups, nor
        one that is about to be added. They entered their queue at `time`. `ttls` is by sequence."""
        left = set(ttls)
        for _, messages in new if left else ():
            left.difference_update(runs.each(runs.from_proto(messages.sequences)))
        for wait in {grace_of(ttl) for ttl in ttls.values()}:
            left.difference_update(self._due_at(groups, time + wait))
        for wait in {ttls[sequence] for sequence in left}:
            left.difference_update(self._due_at(groups, time + wait))
        return left

    def _due_at(self, groups: Collection[bytes], due: int) -> Iterator[int]:
        for group in groups:
            for _, (wakes, messages) in self.in_group(group, due):
                if messages.due != due:
                    break
                if not wakes:
                    yield from runs.each(runs.from_proto(messages.sequences))

    def _rows(self, start: bytes) -> Iterator[tuple[bytes, Deadline]]:
        for key, value in self._table.scan(start):
            wakes = key[:1] == _WAKE if _group_of(key) else bool(key[16])
            yield key, Deadline(wakes, Expiry.FromString(bytes(value)))


def _group_of(key: bytes) -> bytes:
    return key[:_GROUP_BYTES] if key >= _EXPIRY else FORMAT_1_GROUP
