"""The log that a driver commits to in a cluster, for as long as this node owns it in one epoch."""

from collections.abc import Awaitable
from contextlib import suppress

from exchanged.cluster.copy import Copy, save_progress
from exchanged.cluster.database import DatabaseUnavailable
from exchanged.cluster.lease import Lease
from exchanged.cluster.rows import CommitId, Rows
from exchanged.cluster.schema import new_number
from exchanged.engine.broker import moving
from exchanged.errors import Refused
from exchanged.log.commit import Commit
from exchanged.log.recovery import Replay
from exchanged.log.store import Store
from exchanged.log.table import Changes
from exchanged.log.tables import WRITER_KEY
from exchanged.v1.event_pb2 import Event, Pass, Record


class SharedLog:
    is_shared = True

    def __init__(self, copy: Copy, rows: Rows, epoch: int, lease: Lease, term: int) -> None:
        """`term` is the term of the lease in which `epoch` was claimed."""
        self._copy = copy
        self._rows = rows
        self._epoch = epoch
        self._lease = lease
        self._term = term
        # The sequence floor when the log was opened.
        self.floor = 0
        self._unlogged_skip: Event | None = None
        # Whether the database knows that deliveries may be waiting here for the next commit.
        self._may_defer = False

    async def open(self) -> Replay:
        """The claim has fenced off every earlier owner, so what is read now is the whole log."""
        await self._copy.catch_up()
        self.floor = await self._rows.floor()
        replay = await self._copy.take_replay()
        replay.store.check_writer()
        if replay.state.next_sequence < self.floor:
            await self._skip_to_floor(replay)
        return replay

    async def _skip_to_floor(self, replay: Replay) -> None:
        skip, mark = Event(published=Pass(first_sequence=self.floor)), replay.mark
        if mark.position:
            record = Record(time=mark.time, events=[skip], volume=mark.volume)
            await self._append(replay.store, Commit(record, mark.position + 1, self.floor), False)
        else:
            # The skip is logged with the first real record, because `cluster adopt` can replace a
            # virtual host only while its log is empty.
            replay.state.apply(skip)
            self._unlogged_skip = skip

    def commit(self, store: Store, commit: Commit) -> Awaitable[None] | None:
        if self._may_defer and commit.fits_a_frame and not commit.needs_sync:
            store.defer(commit)
            return None
        return self._append(store, commit, self._may_defer or not commit.needs_sync)

    async def finish(self, store: Store) -> None:
        if self._may_defer or store.may_lack_deliveries:
            # If this fails, the next owner only flags more messages than it had to.
            with suppress(Refused):
                await self._append(store, Commit(Record()), may_defer=False, is_last=True)

    async def _append(
        self, store: Store, commit: Commit, may_defer: bool, is_last: bool = False
    ) -> None:
        """The copy's transaction stays open until the database has committed, so nothing that
        reads the copy sees more than the database has."""
        self.check_ownership()
        copy, head = self._copy, CommitId(self._copy.version + 1, new_number())
        if self._unlogged_skip and commit.record.events:
            commit.record.events.insert(0, self._unlogged_skip)
            self._unlogged_skip = None
        changes: Changes = {}
        commit.needs_sync = True
        with store.appending(commit, changes) as tables:
            if is_last:
                tables.meta.discard(WRITER_KEY)
            elif may_defer and not self._may_defer:
                tables.meta.put(WRITER_KEY, b"")
            if not changes:
                return
            if not await self._rows.append(copy.vhost, self._epoch, head, changes, copy.head.token):
                raise moving(copy.name)
            save_progress(tables, head.version, head)
        copy.version, copy.head, self._may_defer = head.version, head, may_defer
        await self._lease.yield_to_renewal()

    def check_ownership(self) -> None:
        if not self._lease.holds or self._lease.term != self._term:
            raise DatabaseUnavailable("this node's lease has run out")

    def close(self, store: Store) -> None:
        """The store stays open, so that the replica can go on as a follower."""
        store.drop_tail()
