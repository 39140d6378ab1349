"""What a driver needs of a log, and the log of a single daemon: its own store."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from time import monotonic
from typing import ClassVar, Protocol

from exchanged import limits
from exchanged.log.commit import Commit
from exchanged.log.recovery import Replay
from exchanged.log.store import Store
from exchanged.resources import started_threads

# The event loop itself commits no more than this, and only to a disk that has been this quick.
_SMALL_BYTES = 32 * limits.KIB
_QUICK_SECONDS = 0.003


class Log(Protocol):
    # Whether other nodes may take the log over. If so, opening it does not count as a restart, and
    # the driver ends after a failure, since only a new claim can tell what was stored.
    is_shared: bool

    async def open(self) -> Replay:
        """Returns a replay of all that has been committed. The caller runs its remaining steps."""

    def commit(self, store: Store, commit: Commit) -> Awaitable[None] | None:
        """Returns None if it is done, or else what to wait for. If either raises, the commit may
        have been stored. If it syncs without need, it sets `needs_sync`."""

    def check_ownership(self) -> None:
        """Raises if another node may have written to the log."""

    async def finish(self, store: Store) -> None:
        """After the last commit: syncs what is unsynced, and records that nothing was lost."""

    def close(self, store: Store) -> None: ...


class LocalLog:
    is_shared = False
    # Which of the process's logs was the last to sync.
    _latest: ClassVar[int] = 0

    def __init__(self, name: str, path: Path, thorough: bool) -> None:
        self._name = name
        self._path = path
        self._thorough = thorough
        self._thread: ThreadPoolExecutor
        self._was_quick = False

    async def open(self) -> Replay:
        store = await asyncio.to_thread(Store, self._path, self._name, thorough=self._thorough)
        try:
            replay = Replay(store, self._name)
            # An LMDB write transaction belongs to one thread.
            self._thread = started_threads(1, "commit")
        except BaseException:
            store.close()
            raise
        return replay

    def commit(self, store: Store, commit: Commit) -> Awaitable[None] | None:
        is_written = commit.size < _SMALL_BYTES and store.journal(commit)
        if is_written and not commit.needs_sync:
            return None
        commit.needs_sync = True
        # Going to a thread and back takes longer than a small sync does. But the syncs of several
        # virtual hosts should overlap, and a slow one must not stop the loop.
        is_alone, LocalLog._latest = LocalLog._latest == id(self), id(self)
        on_the_loop = is_alone and self._was_quick and not commit.housekeeping
        if is_written and on_the_loop:
            self._timed(store.sync_journal)
            store.synced()
        elif is_written:
            return self._wait(store, self._thread.submit(self._timed, store.sync_journal))
        elif on_the_loop and commit.size + store.journal_size < _SMALL_BYTES:
            self._timed(partial(store.append_as_writer, commit))
        else:
            # Each put gives up the GIL, and would wait milliseconds to get it back from a busy
            # loop. So the loop stands still for the puts, which are quick, but not for the sync.
            staged = threading.Event()
            append = partial(store.append_as_writer, commit, staged.set)
            writing = self._thread.submit(self._timed, append)
            writing.add_done_callback(lambda _: staged.set())
            staged.wait()
            return self._wait(store, writing)
        return None

    def _timed(self, sync: Callable[[], None]) -> None:
        began = monotonic()
        sync()
        self._was_quick = monotonic() - began < _QUICK_SECONDS

    async def _wait(self, store: Store, writing: Future[None]) -> None:
        await asyncio.wrap_future(writing)
        store.synced()

    def check_ownership(self) -> None:
        """The lock on the data directory keeps others out."""

    async def finish(self, store: Store) -> None:
        await asyncio.wrap_future(self._thread.submit(store.finish))

    def close(self, store: Store) -> None:
        self._thread.shutdown()
        store.close()
