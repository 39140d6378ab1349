"""One table of a store within one transaction. Writes add a checksum, and reads verify it."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import lmdb

from exchanged.log.checksum import Damaged, add_checksum, add_checksums, verify_checksum

if TYPE_CHECKING:
    from lmdb import _Database


# What a transaction has written, by table and key; None for a row that it has deleted.
Changes = dict[bytes, bytes | None]
# A key, and its value as it is stored.
Row = tuple[bytes, bytes]


def join_key(table: str, key: bytes) -> bytes:
    return table.encode() + b"\0" + key


def split_key(joined: bytes) -> tuple[str, bytes]:
    table, _, key = joined.partition(b"\0")
    return table.decode(errors="replace"), key


def number_key(number: int) -> bytes:
    return number.to_bytes(8)


def stored_value(table: str, key: bytes, payload: bytes) -> bytes:
    return add_checksum(join_key(table, key), payload)


def check_row(table: str, key: bytes, value: bytes) -> memoryview:
    """Verifies a stored value, and returns its payload. The checksum covers the table's name, so a
    row in the wrong table fails."""
    return verify_checksum(join_key(table, key), value, lambda: place(table, key))


def place(table: str, key: bytes) -> str:
    """Names a row for an error message."""
    number = int.from_bytes(key[:8])
    match table:
        case "log":
            return f"record {number} of the log"
        case "messages":
            return f"the block of messages up to sequence {number}"
        case "snapshots":
            return f"part {int.from_bytes(key[8:])} of the snapshot at record {number}"
    return f"the entry {key.hex()} of the table {table}"


class Table:
    def __init__(
        self,
        name: str,
        database: "_Database",
        transaction: lmdb.Transaction,
        changes: Changes | None = None,
    ) -> None:
        self._changes = changes
        self.name = name
        self._database = database
        self._transaction = transaction

    def get(self, key: bytes) -> memoryview | None:
        value = self._transaction.get(key, db=self._database)
        return None if value is None else check_row(self.name, key, bytes(value))

    def get_many(self, keys: Iterable[bytes]) -> list[tuple[bytes, memoryview]]:
        """Those of the keys that exist, each with its verified payload."""
        rows = self._transaction.cursor(self._database).getmulti(keys)
        return [(bytes(key), check_row(self.name, bytes(key), bytes(value))) for key, value in rows]

    def scan(self, start: bytes = b"") -> Iterator[tuple[bytes, memoryview]]:
        """The keys and verified payloads in ascending order, from `start` on."""
        prefix, key = join_key(self.name, b""), start

        def this_row() -> str:
            return place(self.name, key)

        for key, value in self.rows(start):
            yield key, verify_checksum(prefix + key, value, this_row)

    def rows(self, start: bytes = b"") -> Iterator[Row]:
        """Like `scan`, but yields values as they are stored, without verifying their checksums."""
        cursor = self._transaction.cursor(self._database)
        if cursor.set_range(start):
            for key, value in cursor:
                yield bytes(key), bytes(value)

    def scan_back(self, end: bytes) -> Iterator[tuple[bytes, memoryview]]:
        """Like `scan`, but in descending order, from the last key below `end`."""
        cursor = self._transaction.cursor(self._database)
        if cursor.prev() if cursor.set_range(end) else cursor.last():
            for key, value in cursor.iterprev():
                yield bytes(key), check_row(self.name, bytes(key), bytes(value))

    def keys(self, start: bytes, most: int) -> list[bytes]:
        cursor = self._transaction.cursor(self._database)
        if not cursor.set_range(start):
            return []
        return list(map(bytes, islice(cursor.iternext(keys=True, values=False), most)))

    def put(self, key: bytes, payload: bytes) -> None:
        self.put_row(key, stored_value(self.name, key, payload))

    def put_many(self, keys: Sequence[bytes], payloads: Iterable[bytes]) -> None:
        prefix = join_key(self.name, b"")
        values = add_checksums(prefix, keys, payloads)
        self._transaction.cursor(self._database).putmulti(zip(keys, values, strict=True))
        if self._changes is not None:
            self._changes.update(zip(map(prefix.__add__, keys), values, strict=True))

    def put_row(self, key: bytes, value: bytes) -> None:
        self._transaction.put(key, value, db=self._database)
        self._note(key, value)

    def append(self, key: bytes, payload: bytes) -> None:
        self.append_row(key, stored_value(self.name, key, payload))

    def append_row(self, key: bytes, value: bytes) -> None:
        if not self._transaction.put(key, value, db=self._database, append=True):
            raise Damaged(f"{place(self.name, key)} would not be the last of its table")
        self._note(key, value)

    def delete(self, key: bytes) -> None:
        if not self.discard(key):
            raise Damaged(f"{place(self.name, key)} is missing")

    def delete_many(self, keys: Iterable[bytes]) -> None:
        for key in keys:
            self.delete(key)

    def discard(self, key: bytes) -> bool:
        self._note(key, None)
        return bool(self._transaction.delete(key, db=self._database))

    def _note(self, key: bytes, value: bytes | None) -> None:
        if self._changes is not None:
            self._changes[join_key(self.name, key)] = value

    def clear(self) -> None:
        assert self._changes is None
        self._transaction.drop(self._database, delete=False)


class TableWithTail(Table):
    """For reading a table whose last rows are still in the journal. It only reads forwards."""

    def __init__(
        self, name: str, database: "_Database", transaction: lmdb.Transaction, tail: Sequence[Row]
    ) -> None:
        super().__init__(name, database, transaction)
        self._tail = tail

    def get(self, key: bytes) -> memoryview | None:
        for found, value in islice(self._tail_from(key), 1):
            if found == key:
                return check_row(self.name, key, value)
        return super().get(key)

    def rows(self, start: bytes = b"") -> Iterator[Row]:
        yield from super().rows(start)
        yield from self._tail_from(start)

    def keys(self, start: bytes, most: int) -> list[bytes]:
        keys = super().keys(start, most)
        return keys + [key for key, _ in islice(self._tail_from(start), most - len(keys))]

    def _tail_from(self, start: bytes) -> Iterator[Row]:
        tail = self._tail
        return map(tail.__getitem__, range(bisect_left(tail, (start,)), len(tail)))
