"""One virtual host's LMDB environment: its log of records, its messages and its delay index."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import lmdb

from exchanged.errors import quote
from exchanged.log.block import Block
from exchanged.log.delays import DelayIndex
from exchanged.log.messages import Messages
from exchanged.log.seal import Damaged
from exchanged.log.table import Table, number_key
from exchanged.v1.event_pb2 import Record

DATA_FILE = "data.mdb"
_TABLES = ("meta", "log", "messages", "delays")
_NAME = b"vhost"
# The map stays this far ahead of the data, which is more than any commit needs. It grows as the
# data does, since a vast one for each virtual host would use up the address space.
_MAP_SLACK = 1 << 30


@dataclass(slots=True)
class Commit:
    """What is stored in one transaction, or not at all."""

    position: int
    record: Record
    blocks: list[Block] = field(default_factory=list)


class Tables:
    """The store as one transaction sees it."""

    def __init__(self, table: Callable[[str], Table]) -> None:
        self.meta = table("meta")
        self.log = table("log")
        self.messages = Messages(table("messages"))
        self.delays = DelayIndex(table("delays"))

    def records(self, after: int) -> Iterator[tuple[int, Record]]:
        """With their positions, which have no gaps."""
        for position, (key, data) in enumerate(self.log.scan(number_key(after + 1)), after + 1):
            if key != number_key(position):
                raise Damaged(f"record {position} of the log is missing")
            yield position, Record.FromString(bytes(data))


class Store:
    def __init__(self, path: Path, name: str, *, create: bool = False) -> None:
        self.path = path
        file = path / DATA_FILE
        # LMDB would take either for a new store.
        if not create and not (file.is_file() and file.stat().st_size):
            raise Damaged(f"{file} is missing or empty")
        with _as_damage():
            self._environment = lmdb.open(
                str(path),
                lib_version=0,
                map_size=2 * _MAP_SLACK + (0 if create else file.stat().st_size),
                max_dbs=len(_TABLES),
                mode=0o700,
            )
        try:
            with _as_damage():
                self._open_tables(name, create)
        except BaseException:
            self.close()
            raise

    def _open_tables(self, name: str, create: bool) -> None:
        self._databases = {
            table: self._environment.open_db(table.encode(), create=create) for table in _TABLES
        }
        if create:
            with self.write() as tables:
                tables.meta.put(_NAME, name.encode())
        with self.read() as tables:
            if bytes(tables.meta.get(_NAME) or b"") != name.encode():
                raise Damaged(f"{self.path} is not the store of virtual host {quote(name)}")

    @contextmanager
    def read(self) -> Iterator[Tables]:
        """Keep it short, and never await inside: a reader stops LMDB from reusing pages."""
        with _as_damage(), self._environment.begin() as transaction:
            yield self._tables(transaction)

    @contextmanager
    def write(self) -> Iterator[Tables]:
        """Commits, with fsync, on leaving."""
        info = self._environment.info()
        used = info["last_pgno"] * self._environment.stat()["psize"]
        if info["map_size"] - used < _MAP_SLACK:
            self._environment.set_mapsize(used + 2 * _MAP_SLACK)
        with _as_damage(), self._environment.begin(write=True) as transaction:
            yield self._tables(transaction)

    def append(self, commit: Commit, staged: Callable[[], None] = lambda: None) -> int:
        """Returns the bytes stored, once they are on disk. Calls `staged` before it syncs."""
        record = commit.record.SerializeToString()
        with self.write() as tables:
            tables.log.append(number_key(commit.position), record)
            for block in commit.blocks:
                tables.messages.append(block)
            for event in commit.record.events:
                tables.delays.apply(event)
            staged()
        return len(record) + sum(len(block.data) for block in commit.blocks)

    def size(self) -> int:
        return (self.path / DATA_FILE).stat().st_size

    def close(self) -> None:
        self._environment.close()

    def _tables(self, transaction: lmdb.Transaction) -> Tables:
        return Tables(lambda name: Table(name, self._databases[name], transaction))


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (
        lmdb.CorruptedError,
        lmdb.InvalidError,
        lmdb.NotFoundError,
        lmdb.PageNotFoundError,
        lmdb.VersionMismatchError,
    ) as error:
        raise Damaged(f"LMDB cannot read {DATA_FILE}: {error}") from error
