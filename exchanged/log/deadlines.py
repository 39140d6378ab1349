"""The moments at which queued messages expire, or come back into sight, soonest first.

A row is added with its event and deleted when its time comes. Its messages may be gone by then.
"""

from collections.abc import Iterator
from typing import NamedTuple

from exchanged.log.table import Table, number_key
from exchanged.state import runs
from exchanged.state.events import pass_of
from exchanged.v1.event_pb2 import Event, Expiry


class Deadline(NamedTuple):
    wakes: bool
    messages: Expiry

    @property
    def key(self) -> bytes:
        first = number_key(self.messages.due) + number_key(self.messages.sequences.steps[0])
        return first + (b"\1" + self.messages.queues[0].encode() if self.wakes else b"\0")


def set_by(event: Event) -> list[Deadline]:
    if routed := pass_of(event):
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

    def will_expire(self, sequence: int, due: int) -> bool:
        for key, value in self._table.scan(number_key(due)):
            if key[:16] > number_key(due) + number_key(sequence):
                break
            sequences = runs.from_proto(Expiry.FromString(bytes(value)).sequences)
            if not key[16] and runs.between(sequences, sequence, sequence + 1):
                return True
        return False

    def __iter__(self) -> Iterator[Deadline]:
        for key, value in self._table.scan():
            yield Deadline(bool(key[16]), Expiry.FromString(bytes(value)))

    def discard(self, key: bytes) -> None:
        if self._table.get(key) is not None:
            self._table.delete(key)
