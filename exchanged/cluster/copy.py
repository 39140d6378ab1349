"""A node's copy of one virtual host: an ordinary store that is never synced, and can be rebuilt.

It catches up in rounds. A round fetches the rows written up to the head, the commit that was the
latest when the round began. If a later commit changes a row meanwhile, that row arrives in a later
round. So a copy is exact only if nothing was committed during its last round, which is always true
just after a claim.
"""

import asyncio
import logging
import struct
from collections.abc import Generator
from contextlib import suppress
from functools import partial

from exchanged.cluster import rollback
from exchanged.cluster.pacer import Pacer
from exchanged.cluster.rows import CommitId, Rows
from exchanged.errors import quote
from exchanged.limits import MIB
from exchanged.log.checksum import Damaged, StoreError
from exchanged.log.copies import CopyDirectory, Fork
from exchanged.log.recovery import Replay
from exchanged.log.store import Store
from exchanged.log.table import Changes
from exchanged.log.tables import Tables

logger = logging.getLogger(__name__)

_KEY = b"copy"
# The last version that was copied in full, then the head of the latest round, finished or not.
_PROGRESS = struct.Struct("<QQQ")
# The most that one step writes, unless a single row is larger.
STEP_ROWS = 128
STEP_BYTES = MIB


class Copy:
    def __init__(
        self, vhost: int, name: str, directory: CopyDirectory, rows: Rows, pacer: Pacer
    ) -> None:
        self.vhost = vhost
        self.name = name
        self.version = 0
        self.head = CommitId()
        self._directory = directory
        self._rows = rows
        self._pacer = pacer
        self._store: Store | None = None
        self._replay: Replay | None = None
        # The copy is known to be ahead of the database, but has not been set aside yet.
        self._is_ahead = False

    async def catch_up(self) -> None:
        """Copies up to the latest commit. After DatabaseUnavailable, the next call resumes."""
        while True:
            store = self._store or await self._open()
            head = await self._rows.head(self.vhost, self.version, self.head)
            if not head and not self.head.version:
                return
            is_resumed = self.version < self.head.version
            if not head or not await self._round(store, self.head if is_resumed else head):
                if not await self.set_aside_if_ahead():
                    logger.info("virtual host %s: the copy is out of date", quote(self.name))
                    await self.discard()
            elif not is_resumed:
                return

    async def set_aside_if_ahead(self) -> bool:
        """If the copy has commits that the database has lost, keeps it for recovery and returns
        True. It may be the only place where those commits still exist."""
        store = self._store or await self._open()
        comparison = rollback.Comparison(self._rows, store, self.vhost, self._pacer)
        self._is_ahead = bool(self.head.version) and await comparison.is_ahead(self.head)
        if not self._is_ahead:
            return False
        fork, next_sequence = Fork(), 0
        # The copy is kept even if a part of it cannot be read.
        with suppress(StoreError):
            extent = await comparison.extent()
            next_sequence = extent.next_sequence
            fork = await comparison.find_fork(self.name, extent)
        await self._rows.raise_floor(next_sequence)
        self.close()
        loss = (
            f"virtual host {quote(self.name)}: the database has gone backwards, and may lack "
            f"confirmed messages from sequence {fork.sequence} on"
        )

        # The move and the log line share a thread, so a cancellation cannot come between them.
        def move() -> None:
            path = self._directory.set_aside(self.vhost, fork)
            advice = f"get them back with `exchanged cluster recover {path}`"
            logger.error("%s; this node has set its copy aside, so %s", loss, advice)

        try:
            await asyncio.to_thread(move)
        except OSError as error:
            raise OSError(f"{loss}, but this node cannot set its copy aside: {error}") from error
        self._is_ahead = False
        return True

    async def _round(self, store: Store, head: CommitId) -> bool:
        """Returns False if the database no longer lists these commits, because they are too old or
        a failover has undone them."""
        if head.version == self.version:
            return True
        with store.write() as tables:
            save_progress(tables, self.version, head)
        self.head = head
        async for changes in self._rows.changes(self.vhost, self.version, head.version):
            await self._pacer.run(write_in_steps(store, changes))
        if not await self._rows.head(self.vhost, self.version, head):
            return False
        with store.write() as tables:
            save_progress(tables, head.version, head)
        self.version = head.version
        return True

    async def warm_up(self) -> bool:
        """Replays what has been copied into the state in memory. Returns False if the copy has
        gaps, which a later round will fill."""
        try:
            await self._advance()
        except Damaged:
            self._replay = None
        return self._replay is not None

    async def take_replay(self) -> Replay:
        """Hands the replayed state to the new owner's driver. The copy must be exact."""
        if not await self.warm_up():
            await self._advance()
        replay, self._replay = self._replay, None
        assert replay
        return replay

    async def _advance(self) -> None:
        store = self._store or await self._open()
        replay, self._replay = self._replay or Replay(store, self.name), None
        await self._pacer.run(replay.steps())
        replay.reload_history()
        self._replay = replay

    async def _open(self) -> Store:
        opening = partial(self._directory.open, self.vhost, self.name)
        self._store = store = await self._pacer.run_in_thread(opening)
        with store.read() as tables:
            progress = tables.meta.get(_KEY)
        self.version, *head = _PROGRESS.unpack(progress) if progress else (0, 0, 0)
        self.head = CommitId(*head)
        return store

    def close(self) -> None:
        if self._store:
            self._store.close()
        self._store = self._replay = None
        self.version, self.head = 0, CommitId()

    async def discard(self) -> None:
        """Deletes the copy, unless it is waiting to be set aside."""
        self.close()
        if not self._is_ahead:
            await asyncio.to_thread(self._directory.remove, self.vhost)


def save_progress(tables: Tables, version: int, head: CommitId) -> None:
    tables.meta.put(_KEY, _PROGRESS.pack(version, *head))


def write_in_steps(store: Store, changes: Changes) -> Generator[None, None, None]:
    """Each step is a transaction. That is safe, because an interrupted round is repeated."""
    batch: Changes = {}
    size = 0
    for number, (key, value) in enumerate(changes.items(), 1):
        batch[key] = value
        size += len(value or b"")
        if len(batch) == STEP_ROWS or size >= STEP_BYTES or number == len(changes):
            with store.write() as tables:
                tables.apply(batch)
            batch, size = {}, 0
            yield
