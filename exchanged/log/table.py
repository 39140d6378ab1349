"""One table of a store within one transaction. Every value goes in sealed and comes out checked."""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import lmdb

from exchanged.log.seal import Damaged, seal, unseal

if TYPE_CHECKING:
    from lmdb import _Database


def number_key(number: int) -> bytes:
    return number.to_bytes(8)


def check_row(table: str, key: bytes, value: bytes) -> memoryview:
    """The payload. The seal covers the table's name, so a row in the wrong table does not pass."""
    return unseal(table.encode() + b"\0" + key, value, lambda: place(table, key))


def place(table: str, key: bytes) -> str:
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
    def __init__(self, name: str, database: "_Database", transaction: lmdb.Transaction) -> None:
        self.name = name
        self._database = database
        self._transaction = transaction

    def get(self, key: bytes) -> memoryview | None:
        value = self._transaction.get(key, db=self._database)
        return None if value is None else check_row(self.name, key, bytes(value))

    def scan(self, start: bytes = b"") -> Iterator[tuple[bytes, memoryview]]:
        """Ascending, from the first key that is not below `start`."""
        for key, value in self.rows(start):
            yield key, check_row(self.name, key, value)

    def rows(self, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """As they are stored: sealed, and not checked."""
        cursor = self._transaction.cursor(self._database)
        if cursor.set_range(start):
            for key, value in cursor:
                yield bytes(key), bytes(value)

    def keys(self, start: bytes, most: int) -> list[bytes]:
        cursor = self._transaction.cursor(self._database)
        if not cursor.set_range(start):
            return []
        return list(map(bytes, islice(cursor.iternext(keys=True, values=False), most)))

    def put(self, key: bytes, payload: bytes) -> None:
        self.put_row(key, self._seal(key, payload))

    def put_row(self, key: bytes, value: bytes) -> None:
        self._transaction.put(key, value, db=self._database)

    def append(self, key: bytes, payload: bytes) -> None:
        self.append_row(key, self._seal(key, payload))

    def append_row(self, key: bytes, value: bytes) -> None:
        if not self._transaction.put(key, value, db=self._database, append=True):
            raise Damaged(f"{place(self.name, key)} would not be the last of its table")

    def delete(self, key: bytes) -> None:
        if not self._transaction.delete(key, db=self._database):
            raise Damaged(f"{place(self.name, key)} is missing")

    def clear(self) -> None:
        self._transaction.drop(self._database, delete=False)

    def _seal(self, key: bytes, payload: bytes) -> bytes:
        return seal(self.name.encode() + b"\0" + key, payload)
