"""Compares a copy with a database that may have gone backwards, that is, lost its last commits.

Records of the log never change, and each has its time in nanoseconds. So two logs that have the
same record at one position agree on everything before it.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

from exchanged.cluster.pacer import Pacer
from exchanged.cluster.rows import CommitId, Rows
from exchanged.log.copies import Fork
from exchanged.log.store import Store
from exchanged.log.table import check_row, join_key, number_key
from exchanged.state.events import routing_of
from exchanged.v1.event_pb2 import Pass, Record
from exchanged.v1.snapshot_pb2 import History, Mark


class Extent(NamedTuple):
    """Where a copy's log begins and ends."""

    base: Mark
    position: int
    next_sequence: int


class Comparison:
    def __init__(self, rows: Rows, store: Store, vhost: int, pacer: Pacer) -> None:
        self._rows = rows
        self._store = store
        self._vhost = vhost
        self._pacer = pacer

    async def is_ahead(self, head: CommitId) -> bool:
        """Whether the database has lost the commit `head`, which the copy got from it."""
        if (has := await self._rows.has_commit(self._vhost, head)) is not None:
            return not has
        # The commit is too old for the table of commits, but the log reaches back much further.
        base, position, _ = await self.extent()
        if position == base.position or await self._agree(self._vhost, position):
            return False
        # The snapshots are read last, in case retention has just dropped that record.
        return position > (await self._snapshot_marks(self._vhost))[0].position

    async def extent(self) -> Extent:
        return await self._pacer.run(_extent_of(self._store))

    async def find_fork(self, name: str, extent: Extent) -> Fork:
        """In doubt it gives an earlier point, so a recovery may repeat messages but loses none."""
        # An adopted backup has the same log under another id.
        if (other := await self._rows.id_of(name)) is None:
            return Fork()
        marks = await self._snapshot_marks(other)
        start = low = max(extent.base.position, marks[0].position)
        high = extent.position
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if await self._agree(other, middle) else (low, middle - 1)
        if low > start:
            first = await self._pacer.run(_first_sequence_after(self._store, low))
            return Fork(low, first or extent.next_sequence)
        # The logs do not overlap. They share what the database wrote before the copy's log begins.
        shared = [mark for mark in marks if other == self._vhost and mark.time <= extent.base.time]
        return Fork(shared[-1].position, shared[-1].next_sequence) if shared else Fork()

    async def _agree(self, vhost: int, position: int) -> bool:
        """Whether the copy and the database have the same record at this position."""
        theirs = await self._read(vhost, "log", number_key(position))
        with self._store.read() as tables:
            ours = tables.log.get(number_key(position))
        return ours is not None and bytes(ours) == theirs

    async def _snapshot_marks(self, vhost: int) -> list[Mark]:
        """The marks of the database's snapshots, oldest first."""
        if (data := await self._read(vhost, "meta", b"history")) is None:
            return [Mark(next_sequence=1)]
        return [each.mark for each in History.FromString(data).snapshots]

    async def _read(self, vhost: int, table: str, key: bytes) -> bytes | None:
        value = await self._rows.value(vhost, join_key(table, key))
        return None if value is None else bytes(check_row(table, key, value))


def _extent_of(store: Store) -> Generator[None, None, Extent]:
    with store.read() as tables:
        snapshots = tables.history().snapshots
    end, next_sequence = snapshots[-1].mark.position, snapshots[-1].mark.next_sequence
    for position, passes in _passes_after(store, end):
        end = position
        if passes:
            next_sequence = passes[-1].first_sequence + passes[-1].count
        yield
    return Extent(snapshots[0].mark, end, next_sequence)


def _first_sequence_after(store: Store, position: int) -> Generator[None, None, int | None]:
    for _, passes in _passes_after(store, position):
        if passes:
            return passes[0].first_sequence
        yield
    return None


def _passes_after(store: Store, position: int) -> Iterator[tuple[int, list[Pass]]]:
    """Each record's position and passes. It skips gaps, and keeps no transaction open."""
    while True:
        with store.read() as tables:
            row = next(tables.log.scan(number_key(position + 1)), None)
        if row is None:
            return
        position, record = int.from_bytes(row[0]), Record.FromString(bytes(row[1]))
        yield position, list(filter(None, map(routing_of, record.events)))
