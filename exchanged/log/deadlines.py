"""The index of the times at which queued messages expire, or their requeue_after ends.

A row is added with its event, and deleted when its time comes. Its messages may be gone by then.
Rows are grouped by the queues that they concern, and ordered by time within a group, so that one
queue's overdue rows never delay another's.
"""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

from xxhash import xxh3_64_digest

from exchanged.log.table import Table, number_key
from exchanged.state import runs
from exchanged.state.events import routing_of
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
        return (_WAKE if self.wakes else _EXPIRY) + xxh3_64_digest(names)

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


class Deadlines:
    def __init__(self, table: Table) -> None:
        self._table = table

    def apply(self, event: Event) -> None:
        for deadline in set_by(event):
            self.add(deadline)

    def add(self, deadline: Deadline) -> None:
        self._table.put(deadline.key, deadline.messages.SerializeToString())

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

    def expiring(self, group: bytes, due: int) -> Runs:
        """The sequences that the group will expire at exactly this time."""
        rows = takewhile(lambda row: row[1].messages.due == due, self.in_group(group, due))
        found = [each.messages.sequences for _, each in rows if not each.wakes]
        return runs.join(list(map(runs.from_proto, found)))

    def _rows(self, start: bytes) -> Iterator[tuple[bytes, Deadline]]:
        for key, value in self._table.scan(start):
            wakes = key[:1] == _WAKE if _group_of(key) else bool(key[16])
            yield key, Deadline(wakes, Expiry.FromString(bytes(value)))


def _group_of(key: bytes) -> bytes:
    return key[:_GROUP_BYTES] if key >= _EXPIRY else FORMAT_1_GROUP
