"""One table of a store within one transaction. Every value goes in sealed and comes out checked."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import lmdb

from exchanged.log.seal import Damaged, seal, unseal

if TYPE_CHECKING:
    from lmdb import _Database


def number_key(number: int) -> bytes:
    return number.to_bytes(8)


class Table:
    def __init__(self, name: str, database: "_Database", transaction: lmdb.Transaction) -> None:
        self._name = name
        self._database = database
        self._transaction = transaction

    def get(self, key: bytes) -> memoryview | None:
        value = self._transaction.get(key, db=self._database)
        return None if value is None else self._unseal(key, bytes(value))

    def scan(self, start: bytes = b"") -> Iterator[tuple[bytes, memoryview]]:
        """Ascending, from the first key that is not below `start`."""
        cursor = self._transaction.cursor(self._database)
        if cursor.set_range(start):
            for key, value in cursor:
                yield bytes(key), self._unseal(bytes(key), bytes(value))

    def put(self, key: bytes, payload: bytes) -> None:
        self._transaction.put(key, seal(key, payload), db=self._database)

    def append(self, key: bytes, payload: bytes) -> None:
        if not self._transaction.put(key, seal(key, payload), db=self._database, append=True):
            raise Damaged(f"{self._place(key)} would not be the last of its table")

    def delete(self, key: bytes) -> None:
        if not self._transaction.delete(key, db=self._database):
            raise Damaged(f"{self._place(key)} is missing")

    def delete_prefix(self, prefix: bytes) -> None:
        cursor = self._transaction.cursor(self._database)
        cursor.set_range(prefix)
        while bytes(cursor.key()).startswith(prefix):
            cursor.delete()

    def _unseal(self, key: bytes, value: bytes) -> memoryview:
        return unseal(key, value, self._place(key))

    def _place(self, key: bytes) -> str:
        shown = int.from_bytes(key) if len(key) == 8 else key.hex()
        return f"entry {shown} of the table {self._name}"
