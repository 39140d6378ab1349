"""Compares a copy with a database that may have gone backwards.

Records of the log never change, and each has its time in nanoseconds. So two logs that have the
same record at one position agree on everything before it.
"""

from typing import NamedTuple

from exchanged.cluster.rows import Head, Rows
from exchanged.log.copies import Fork
from exchanged.log.store import Store
from exchanged.log.table import check_row, join_key, number_key
from exchanged.state.events import pass_of
from exchanged.v1.event_pb2 import Record
from exchanged.v1.snapshot_pb2 import History, Mark


class Extent(NamedTuple):
    """Where a copy's log begins and ends."""

    base: Mark
    position: int
    next_sequence: int


async def is_ahead(rows: Rows, store: Store, vhost: int, head: Head) -> bool:
    """Whether the database lacks the commit `head`, which it once had."""
    if (has := await rows.has_commit(vhost, head)) is not None:
        return not has
    # The commit is too old to be on record, but the log reaches back much further.
    extent = extent_of(store)
    if extent.position == extent.base.position or await _agree(rows, store, vhost, extent.position):
        return False
    # Read afterwards, in case retention has just dropped that record.
    return extent.position > (await _marks(rows, vhost))[0].position


def extent_of(store: Store) -> Extent:
    with store.read() as tables:
        snapshots = tables.history().snapshots
        position, next_sequence = snapshots[-1].mark.position, snapshots[-1].mark.next_sequence
        for key, data in tables.log.scan(number_key(position + 1)):
            position = int.from_bytes(key)
            for routed in filter(None, map(pass_of, Record.FromString(bytes(data)).events)):
                next_sequence = routed.first_sequence + routed.count
    return Extent(snapshots[0].mark, position, next_sequence)


async def find_fork(rows: Rows, store: Store, vhost: int, name: str, extent: Extent) -> Fork:
    """In doubt it is too early, which repeats messages but loses none."""
    # A backup that has been adopted has the same log under another id.
    if (other := await rows.id_of(name)) is None:
        return Fork()
    marks = await _marks(rows, other)
    start = low = max(extent.base.position, marks[0].position)
    high = extent.position
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (
            (middle, high) if await _agree(rows, store, other, middle) else (low, middle - 1)
        )
    if low > start:
        return Fork(low, _first_sequence_after(store, low) or extent.next_sequence)
    # The logs do not overlap. What the database wrote before the copy's log begins is shared.
    shared = [mark for mark in marks if other == vhost and mark.time <= extent.base.time]
    return Fork(shared[-1].position, shared[-1].next_sequence) if shared else Fork()


def _first_sequence_after(store: Store, position: int) -> int | None:
    with store.read() as tables:
        for _, data in tables.log.scan(number_key(position + 1)):
            for routed in filter(None, map(pass_of, Record.FromString(bytes(data)).events)):
                return routed.first_sequence
    return None


async def _agree(rows: Rows, store: Store, vhost: int, position: int) -> bool:
    theirs = await _read(rows, vhost, "log", number_key(position))
    with store.read() as tables:
        ours = tables.log.get(number_key(position))
    return ours is not None and bytes(ours) == theirs


async def _marks(rows: Rows, vhost: int) -> list[Mark]:
    """Those of the database's snapshots, oldest first."""
    if (data := await _read(rows, vhost, "meta", b"history")) is None:
        return [Mark(next_sequence=1)]
    return [each.mark for each in History.FromString(data).snapshots]


async def _read(rows: Rows, vhost: int, table: str, key: bytes) -> bytes | None:
    value = await rows.value(vhost, join_key(table, key))
    return None if value is None else bytes(check_row(table, key, value))
