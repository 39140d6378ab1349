"""One virtual host's LMDB environment: opening it safely, transactions, and commits."""

import os
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import lmdb

from exchanged.errors import quote
from exchanged.log.block import Block
from exchanged.log.checksum import (
    FORMAT,
    Damaged,
    StoreError,
    add_checksum,
    format_of,
    verify_checksum,
)
from exchanged.log.structure import check_structure
from exchanged.log.table import Changes, Table, number_key
from exchanged.log.tables import NAMES, VHOST_KEY, Tables
from exchanged.resources import LimitReached, naming_limits, require_address_space
from exchanged.v1.event_pb2 import Event, Record
from exchanged.v1.snapshot_pb2 import History, Mark, Snapshot

DATA_FILE = "data.mdb"
HEAD_FILE = "head"
_HEAD = struct.Struct("<QQ")
# LMDB's memory map is kept between one and two times this much larger than the data. A huge map for
# each virtual host would use up the address space. Growing the map ends open transactions, so
# during a backup it is put off until only _LAST_OF_THE_MAP is left.
_MAP_SLACK = 16 << 30
_LAST_OF_THE_MAP = 1 << 30
# File descriptors: LMDB opens three, and the store two more.
FILES_PER_STORE = 5


@dataclass(slots=True)
class Commit:
    """What one transaction stores. If it has no events, no record is added to the log."""

    record: Record
    position: int = 0
    next_sequence: int = 0
    blocks: list[Block] = field(default_factory=list)
    # A step of a snapshot or a compaction.
    housekeeping: Callable[[Tables], None] | None = None
    met_deadlines: list[bytes] = field(default_factory=list)

    @property
    def changes_anything(self) -> bool:
        return bool(self.record.events or self.housekeeping or self.met_deadlines)


class Store:
    def __init__(
        self,
        path: Path,
        name: str,
        *,
        create: bool = False,
        read_only: bool = False,
        thorough: bool = False,
        sync: bool = True,
    ) -> None:
        """With `thorough` or `read_only`, every page of the file is checked first. Only a cluster's
        copy, whose commits are safe in the database, may turn `sync` off."""
        self.path = path
        self.size = 0
        # The newest format in which any row may have been written.
        self.format = FORMAT
        self._name = name
        self._long_readers = 0
        file = path / DATA_FILE
        # LMDB would treat a missing or empty file as a new store.
        if not create and not (file.is_file() and file.stat().st_size):
            raise Damaged(f"{DATA_FILE} is {'empty' if file.exists() else 'missing'}")
        with naming_limits(), ExitStack() as self._resources:
            if not create:
                check_structure(file, thorough or read_only)
            with _as_damage():
                self._open(create, read_only, sync)
            if create:
                with self.write() as tables:
                    tables.meta.put(VHOST_KEY, name.encode())
                    start = Snapshot(mark=Mark(next_sequence=1))
                    tables.save_history(History(snapshots=[start]))
            with self.read() as tables:
                if bytes(tables.meta.get(VHOST_KEY) or b"") != name.encode():
                    raise Damaged(f"{DATA_FILE} is not the store of virtual host {quote(name)}")
                self.format = format_of(next(tables.meta.rows(VHOST_KEY))[1])
            self._resources = self._resources.pop_all()

    def _open(self, create: bool, read_only: bool, sync: bool) -> None:
        # A reader needs no room to grow, so it works within a small address space too.
        size = (self.path / DATA_FILE).stat().st_size if read_only else map_size(self.path)
        require_address_space(size)
        self._environment = lmdb.open(
            str(self.path),
            lib_version=0,
            map_size=size,
            max_dbs=len(NAMES),
            mode=0o700,
            create=False,
            readonly=read_only,
            lock=not read_only,
            sync=sync,
        )
        self._resources.callback(self._environment.close)
        self._file = self._descriptor(DATA_FILE, os.O_RDONLY)
        if not read_only:
            self._head = self._descriptor(HEAD_FILE, os.O_WRONLY | os.O_CREAT)
        self.size = os.fstat(self._file).st_size
        self._page_size = self._environment.stat()["psize"]
        self._databases = {
            table: self._environment.open_db(table.encode(), create=create) for table in NAMES
        }

    def _descriptor(self, name: str, flags: int) -> int:
        descriptor = os.open(self.path / name, flags, 0o600)
        self._resources.callback(os.close, descriptor)
        return descriptor

    @contextmanager
    def read(self) -> Iterator[Tables]:
        """A read transaction. Keep it short, and never await inside it, because a reader stops LMDB
        from reusing pages."""
        self.check_file()
        with _as_damage(), self._environment.begin() as transaction:
            yield self._tables(transaction)

    @contextmanager
    def long_read(self) -> Iterator[Tables]:
        """A read transaction that may last. Meanwhile the file grows by everything that is
        written."""
        self._long_readers += 1
        try:
            with self.read() as tables:
                yield tables
        finally:
            self._long_readers -= 1

    @contextmanager
    def write(self, changes: Changes | None = None) -> Iterator[Tables]:
        """A write transaction, committed with fsync on exit. Its writes are also added to
        `changes`."""
        self.check_file()
        slack = self._environment.info()["map_size"] - self._allocated()
        if slack < _LAST_OF_THE_MAP:
            self._grow_map(slack)
        elif slack < _MAP_SLACK and not self._long_readers:
            with suppress(LimitReached):
                self._grow_map(slack)
        with _as_damage(), self._environment.begin(write=True) as transaction:
            if self.format < FORMAT:
                # Every version reads this row first, so an older one now refuses the store. Doing
                # this at opening would overwrite free pages that a repair may need.
                self._tables(transaction).meta.put(VHOST_KEY, self._name.encode())
            yield self._tables(transaction, changes)
        self.format = FORMAT
        self.check_file()

    def append(self, commit: Commit, staged: Callable[[], None] = lambda: None) -> int:
        """Returns the bytes logged, once they are on disk. Calls `staged` before it syncs."""
        with self.appending(commit) as (_, size):
            staged()
        return size

    @contextmanager
    def appending(
        self, commit: Commit, changes: Changes | None = None
    ) -> Iterator[tuple[Tables, int]]:
        """Writes the commit, and yields the still open transaction and the bytes logged."""
        record = commit.record.SerializeToString() if commit.record.events else b""
        with self.write(changes) as tables:
            if record:
                tables.log.append(number_key(commit.position), record)
            for block in commit.blocks:
                tables.messages.append(block)
            for key in commit.met_deadlines:
                tables.deadlines.discard(key)
            for event in filter(is_indexed, commit.record.events):
                tables.delays.apply(event)
                tables.deadlines.apply(event)
                tables.keys.apply(event, commit.record.time)
            if commit.housekeeping:
                commit.housekeeping(tables)
            yield tables, len(record) + sum(len(block.data) for block in commit.blocks)
        if record:
            head = _HEAD.pack(commit.position, commit.next_sequence)
            os.pwrite(self._head, add_checksum(HEAD_FILE.encode(), head), 0)

    def free_bytes(self, enough: float = float("inf")) -> int:
        """The free bytes on the disk. If those are fewer than `enough`, the reusable bytes inside
        the store's file are added."""
        disk = os.fstatvfs(self._file)
        free = disk.f_bavail * disk.f_frsize
        if free >= enough or self._long_readers:
            return free
        return free + max(0, self.size - self.used())

    def used(self) -> int:
        """The bytes of the file that hold data."""
        with self._environment.begin() as transaction:
            stats = [transaction.stat(database) for database in self._databases.values()]
        pages = sum(s["branch_pages"] + s["leaf_pages"] + s["overflow_pages"] for s in stats)
        return pages * self._page_size

    def check_file(self) -> None:
        """Raises if the file was truncated or removed while open, before LMDB can crash on it."""
        known = self.size
        status = os.fstat(self._file)
        if not status.st_nlink:
            raise Damaged(f"{DATA_FILE} has been removed")
        if status.st_size < known:
            raise Damaged(f"{DATA_FILE} has been cut from {known} to {status.st_size} bytes")
        self.size = status.st_size

    def close(self) -> None:
        self._resources.close()

    def _grow_map(self, slack: int) -> None:
        # LMDB unmaps the old map before it requests the new one, so that request must not fail.
        require_address_space(2 * _MAP_SLACK - slack)
        self._environment.set_mapsize(self._allocated() + 2 * _MAP_SLACK)

    def _allocated(self) -> int:
        return (self._environment.info()["last_pgno"] + 1) * self._page_size

    def _tables(self, transaction: lmdb.Transaction, changes: Changes | None = None) -> Tables:
        return Tables(lambda name: Table(name, self._databases[name], transaction, changes))


def map_size(path: Path | None = None) -> int:
    """The address space needed to open a store for writing. Without a path, that of a new store."""
    stored = 0
    if path:
        with suppress(OSError):
            stored = (path / DATA_FILE).stat().st_size
    return stored + 2 * _MAP_SLACK


def is_indexed(event: Event) -> bool:
    """False for the commonest events, which touch none of the indexes."""
    match event.WhichOneof("kind"):
        case "published":
            return bool(event.published.held or event.published.expiries or event.published.keys)
        case "settled":
            return bool(event.settled.until)
        case kind:
            return kind != "delivered"


def head(path: Path) -> Mark:
    """A position and a next sequence that the log is known to have reached.

    One changed byte can make LMDB silently fall back to its previous commit, and this file reveals
    that. It is written after each commit and never synced, so it may lag, or be unreadable.
    """
    try:
        data = verify_checksum(
            HEAD_FILE.encode(), (path / HEAD_FILE).read_bytes(), lambda: HEAD_FILE
        )
    except (FileNotFoundError, StoreError):
        return Mark()
    position, next_sequence = _HEAD.unpack(data)
    return Mark(position=position, next_sequence=next_sequence)


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (
        lmdb.BadDbiError,
        lmdb.BadTxnError,
        lmdb.CorruptedError,
        lmdb.IncompatibleError,
        lmdb.InvalidError,
        lmdb.NotFoundError,
        lmdb.PageNotFoundError,
        lmdb.VersionMismatchError,
    ) as error:
        raise Damaged(f"LMDB cannot read {DATA_FILE}: {error}") from error
