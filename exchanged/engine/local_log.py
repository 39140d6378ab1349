"""What a driver needs of a log, and the log of a single daemon: its own store."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import ClassVar, Protocol

from exchanged import limits
from exchanged.log.recovery import Replay
from exchanged.log.store import Commit, Store
from exchanged.resources import started_threads

# The event loop itself commits no more than this, and only to a disk that has been this quick.
_SMALL_BYTES = 16 * limits.KIB
_QUICK_SECONDS = 0.003


class Log(Protocol):
    # Whether other nodes may take the log over. If so, opening it does not count as a restart, and
    # the driver ends after a failure, since only a new claim can tell what was stored.
    is_shared: bool

    async def open(self) -> Replay:
        """Returns a replay of all that has been committed. The caller runs its remaining steps."""

    async def commit(self, store: Store, commit: Commit, lone: bool) -> int:
        """Returns the bytes logged, once they cannot be lost. If it raises, they may be stored.
        `lone` says that the turn had one command at most, so others are unlikely to be waiting."""

    def check_ownership(self) -> None:
        """Raises if another node may have written to the log."""

    def close(self, store: Store) -> None: ...


class LocalLog:
    is_shared = False
    # Which of the process's logs was the last to begin a commit.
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

    async def commit(self, store: Store, commit: Commit, lone: bool) -> int:
        alone, LocalLog._latest = LocalLog._latest == id(self), id(self)
        small = sum(len(each.data) for each in commit.blocks) < _SMALL_BYTES
        began = time.monotonic()
        if lone and alone and small and self._was_quick and not commit.housekeeping:
            # Going to a thread and back takes half as long as such a commit does.
            size = store.append(commit)
        else:
            staged = threading.Event()
            writing = self._thread.submit(store.append, commit, staged.set)
            writing.add_done_callback(lambda _: staged.set())
            # Each put gives up the GIL, and would wait milliseconds to get it back from a busy
            # loop. So the loop stands still for the puts, which are quick, but not for the sync.
            staged.wait()
            size = await asyncio.wrap_future(writing)
        self._was_quick = time.monotonic() - began < _QUICK_SECONDS
        return size

    def check_ownership(self) -> None:
        """The lock on the data directory keeps others out."""

    def close(self, store: Store) -> None:
        store.close()
        self._thread.shutdown()
