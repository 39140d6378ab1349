"""Commits a virtual host's turns: in a thread, or on the loop when that holds nobody up."""

import asyncio
import threading
import time
from typing import ClassVar

from exchanged import limits
from exchanged.log.store import Commit, Store
from exchanged.resources import started_threads

# The loop itself commits no more than this, and only to a disk that has been as quick as this.
_SMALL_BYTES = 16 * limits.KIB
_QUICK_SECONDS = 0.003


class Committer:
    # Which of the process's committers was the last to begin a commit.
    _latest: ClassVar[int] = 0

    def __init__(self) -> None:
        # A write transaction belongs to one thread.
        self._thread = started_threads(1, "commit")
        self._was_quick = False

    def close(self) -> None:
        self._thread.shutdown()

    async def commit(self, store: Store, commit: Commit, lone: bool) -> int:
        """`lone` says that the turn had one command at most, so others are unlikely to wait."""
        alone, Committer._latest = Committer._latest == id(self), id(self)
        small = (
            not commit.housekeeping and sum(len(each.data) for each in commit.blocks) < _SMALL_BYTES
        )
        began = time.monotonic()
        if lone and alone and small and self._was_quick:
            # The way to a thread and back takes half as long as such a commit does.
            size = store.append(commit)
        else:
            size = await self._in_thread(store, commit)
        self._was_quick = time.monotonic() - began < _QUICK_SECONDS
        return size

    async def _in_thread(self, store: Store, commit: Commit) -> int:
        staged = threading.Event()
        writing = self._thread.submit(store.append, commit, staged.set)
        writing.add_done_callback(lambda _: staged.set())
        # Each put gives up the GIL, and would wait milliseconds to get it back from a busy loop.
        # So the loop stands still for the puts, which are quick, and runs on during the sync.
        staged.wait()
        return await asyncio.wrap_future(writing)
