"""One virtual host's files: opening them safely, transactions, and commits.

The newest commits may be only in the journal. They are the *tail*: a read transaction sees them
after LMDB's rows, and the next write transaction moves them into LMDB, which is a checkpoint.
"""

import os
import secrets
import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import lmdb

from exchanged.errors import quote
from exchanged.log.checksum import (
    FORMAT,
    Damaged,
    StoreError,
    add_checksum,
    format_of,
    verify_checksum,
)
from exchanged.log.commit import Commit
from exchanged.log.journal import JOURNAL_BYTES, JOURNAL_FILE, TOKEN_BYTES, Frame, Journal, Tail
from exchanged.log.messages import BlockCache, CachedMessages
from exchanged.log.structure import check_structure
from exchanged.log.table import Changes, Row, Table, TableWithTail, number_key
from exchanged.log.tables import NAMES, VHOST_KEY, WRITER_KEY, Tables
from exchanged.resources import LimitReached, naming_limits, require_address_space
from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.v1.event_pb2 import Record
from exchanged.v1.snapshot_pb2 import History, Mark, Snapshot

DATA_FILE = "data.mdb"
HEAD_FILE = "head"
_JOURNAL_FLAGS = os.O_RDWR | os.O_CREAT
_HEAD = struct.Struct("<QQ")
# LMDB's memory map is kept between one and two times this much larger than the data. A huge map for
# each virtual host would use up the address space. Growing the map ends open transactions, so
# during a backup it is put off until only _LAST_OF_THE_MAP is left.
_MAP_SLACK = 16 << 30
_LAST_OF_THE_MAP = 1 << 30
# File descriptors: LMDB opens three, and the store three more.
FILES_PER_STORE = 6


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
        # Whether its last writer may have made deliveries whose records have since been lost.
        self.may_lack_deliveries = False
        self._name = name
        self._has_writer = False
        # Set once the store names this process as the writer of its journal.
        self._token: bytes | None = None
        self._journal: Journal | None = None
        self._tail = Tail(0)
        self._cache = BlockCache()
        self._reached = b""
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
            if sync:
                self._open_journal(read_only)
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

    def _open_journal(self, read_only: bool) -> None:
        with self.read() as tables:
            writer = bytes(tables.meta.get(WRITER_KEY) or b"")
        token, exists = writer[:TOKEN_BYTES], (self.path / JOURNAL_FILE).exists()
        if token and not exists:
            raise Damaged(f"{JOURNAL_FILE} is missing")
        if exists or (self.format == FORMAT and not read_only):
            flags = os.O_RDONLY if read_only else _JOURNAL_FLAGS
            self._journal = Journal(self._descriptor(JOURNAL_FILE, flags))
        self.check_writer()
        if token and self._journal:
            self._tail = Tail(self.last_transaction)
            self._tail.synced += self._journal.read(token, self._tail.base)
            if self._tail and not read_only:
                # The last writer may have been killed before its sync, or the sync may have failed.
                for frame in self._tail.synced:
                    self._journal.write(token, frame)
                self._journal.sync()

    def check_writer(self) -> None:
        """Works out `may_lack_deliveries`. A node does so when it takes its copy over."""
        with self.read() as tables:
            writer = tables.meta.get(WRITER_KEY)
        cache = self._journal.cache_identity() if self._journal else None
        self._has_writer = writer is not None
        self.may_lack_deliveries = writer is not None and bytes(writer[TOKEN_BYTES:]) != cache

    def _descriptor(self, name: str, flags: int) -> int:
        descriptor = os.open(self.path / name, flags, 0o600)
        self._resources.callback(os.close, descriptor)
        return descriptor

    @contextmanager
    def read(self) -> Iterator[Tables]:
        """A read transaction. Keep it short, and never await inside it, because a reader stops LMDB
        from reusing pages."""
        self.check_file()
        tail = self._tail
        with _as_damage(), self._environment.begin() as transaction:
            if tail and transaction.id() == tail.base:
                yield self._tables_with(transaction, tail.rows())
            else:
                yield self._tables(transaction)

    def frame(
        self, sequences: Runs, redeliveries: Mapping[int, int], room: int
    ) -> tuple[bytes, int]:
        """`Messages.frame`, without a transaction if a cached block has all the messages."""
        block = None if redeliveries else self._cache.find(sequences[0])
        if block and sequences[-1] <= block.last + 1:
            return block.gather(sequences), runs.count(sequences)
        with self.read() as tables:
            messages = CachedMessages(tables.table("messages"), self._cache)
            return messages.frame(sequences, redeliveries, room)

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
            tables, tail = self._tables(transaction, changes), self._tail
            for name, rows in tail.rows().items():
                table = tables.table(name)
                for key, value in rows:
                    table.append_row(key, value)
            for frame in tail.unsynced:
                for name, key, value in frame.rows():
                    tables.table(name).append_row(key, value)
            yield tables
        self.format = FORMAT
        self.drop_tail()
        self.check_file()

    @property
    def last_transaction(self) -> int:
        return self._environment.info()["last_txnid"]

    def drop_tail(self) -> None:
        self._tail = Tail(self.last_transaction)
        self._cache = BlockCache()
        if self._journal:
            self._journal.size = 0

    # Commits through the journal.

    @property
    def has_tail(self) -> bool:
        return bool(self._tail)

    @property
    def has_unsynced(self) -> bool:
        return bool(self._tail.unsynced)

    @property
    def journal_size(self) -> int:
        return self._journal.size if self._journal else 0

    def journal(self, commit: Commit) -> bool:
        """Writes the commit to the journal, without a sync. False if it must go to LMDB instead."""
        journal = self._journal
        if not (journal and self._token and commit.fits_a_frame):
            return False
        if journal.size + commit.size > JOURNAL_BYTES:
            return False
        if commit.record.events:
            try:
                journal.write(self._token, frame := self._frame_of(commit))
            except OSError:
                # On a full disk, LMDB may still have free pages.
                return False
            self._tail.unsynced.append(frame)
            self._reached = _HEAD.pack(commit.position, commit.next_sequence)
        return True

    def sync_journal(self) -> None:
        """It may run in another thread. Call `synced` afterwards."""
        assert self._journal
        self._journal.sync()
        self.check_file()
        self._write_head()

    def synced(self) -> None:
        frames, self._tail.unsynced = self._tail.unsynced, []
        self._tail.synced += frames
        for frame in frames[-1:]:
            self._cache.add_stored(frame.blocks)

    def defer(self, commit: Commit) -> None:
        """Keeps a commit in memory until the next transaction. A node has no journal."""
        if commit.record.events:
            self._tail.unsynced.append(self._frame_of(commit))

    def _frame_of(self, commit: Commit) -> Frame:
        record = commit.record.SerializeToString()
        return Frame(self._tail.base, commit.position, record, commit.blocks)

    # Commits to LMDB.

    def append(self, commit: Commit, staged: Callable[[], None] = lambda: None) -> None:
        """Returns once it is on disk. Calls `staged` before it syncs."""
        with self.appending(commit):
            staged()

    def append_as_writer(self, commit: Commit, staged: Callable[[], None] = lambda: None) -> None:
        """`append`, for a daemon. The first one makes the journal usable."""
        if self._token:
            self.append(commit, staged)
            return
        self._journal = self._journal or Journal(self._descriptor(JOURNAL_FILE, _JOURNAL_FLAGS))
        token = secrets.token_bytes(TOKEN_BYTES)
        with self.appending(commit) as tables:
            tables.meta.put(WRITER_KEY, token + (self._journal.cache_identity() or b""))
            staged()
            sync(self.path)
        self._token, self._has_writer = token, True

    def finish(self) -> None:
        """After a daemon's last commit: LMDB then has everything, and the journal is void."""
        if self._has_writer or self._tail:
            with self.appending(Commit(Record())) as tables:
                tables.meta.discard(WRITER_KEY)
            self._token, self._has_writer = None, False

    @contextmanager
    def appending(self, commit: Commit, changes: Changes | None = None) -> Iterator[Tables]:
        """Writes the tail and the commit, and yields the transaction while it is still open."""
        with self.write(changes) as tables:
            if commit.record.events:
                tables.log.append(number_key(commit.position), commit.record.SerializeToString())
            for block in commit.blocks:
                tables.messages.append(block)
            for key in commit.met_deadlines:
                tables.deadlines.discard(key)
            if commit.new_deadlines:
                tables.deadlines.add(*commit.new_deadlines)
            for event in commit.indexed:
                tables.delays.apply(event)
                tables.deadlines.apply(event)
                tables.keys.apply(event, commit.record.time)
            if commit.housekeeping:
                commit.housekeeping(tables)
            yield tables
        self._cache.add_stored(commit.blocks)
        if commit.record.events:
            self._reached = _HEAD.pack(commit.position, commit.next_sequence)
        self._write_head()

    def _write_head(self) -> None:
        if self._reached:
            os.pwrite(self._head, add_checksum(HEAD_FILE.encode(), self._reached), 0)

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

    def _tables_with(self, transaction: lmdb.Transaction, tail: dict[str, list[Row]]) -> Tables:
        # The rows are copied, since a long read must not see the tail grow.
        tail = {name: rows[:] for name, rows in tail.items()} if self._long_readers else tail
        return Tables(
            lambda name: (
                TableWithTail(name, self._databases[name], transaction, tail[name])
                if name in tail
                else Table(name, self._databases[name], transaction)
            )
        )

    def _tables(self, transaction: lmdb.Transaction, changes: Changes | None = None) -> Tables:
        return Tables(lambda name: Table(name, self._databases[name], transaction, changes))


def map_size(path: Path | None = None) -> int:
    """The address space needed to open a store for writing. Without a path, that of a new store."""
    stored = 0
    if path:
        with suppress(OSError):
            stored = (path / DATA_FILE).stat().st_size
    return stored + 2 * _MAP_SLACK


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def head(path: Path) -> Mark:
    """A position and a next sequence that the log is known to have reached.

    One changed byte can make LMDB silently fall back to its previous commit, and this file reveals
    that. It is written after each sync and never synced, so it may lag, or be unreadable.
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
