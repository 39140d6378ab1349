"""Takes snapshots, compacts the log, and deletes old idempotency keys and cancelled delays.

Each is a job of many small steps. A step runs inside a turn's transaction, after the turn's events,
while the loop waits. So the state and the tables agree, and the step commits with the turn.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from exchanged.engine.config import VhostConfig
from exchanged.engine.meters import Meters
from exchanged.engine.retention import SECOND, Retention
from exchanged.engine.turn import Turn
from exchanged.errors import quote
from exchanged.log.compaction import (
    ROW_WORK,
    Job,
    Sweep,
    drop_cleared_delays,
    drop_snapshots,
    forget_keys,
    trim_log,
)
from exchanged.log.recovery import Replay
from exchanged.log.tables import Tables
from exchanged.state import runs, snapshot
from exchanged.state.events import moved_by, routing_of
from exchanged.state.queue import GONE
from exchanged.state.runs import Runs
from exchanged.v1.event_pb2 import Event
from exchanged.v1.snapshot_pb2 import Snapshot

logger = logging.getLogger(__name__)

# What LMDB and the checksum add to a row.
_ROW_BYTES = 32
_ENDS_MESSAGES = ("dropped", "dead_lettered", "redriven", "reheld")
_REST_AFTER_FAILURE = 5 * SECOND
# A sweep of old blocks is followed by a rest of about twenty times the time that it spent looking.
_REST_PER_WORK = 100


class Housekeeper:
    def __init__(self, replay: Replay, config: VhostConfig, meters: Meters) -> None:
        self.mark = replay.mark
        self.disk_is_low = False
        # Whether the oldest history is to be dropped early, to make room on a low disk.
        self._short_of_space = False
        # The cache of `next_due`: when it was computed, the result, and the volume that ends it.
        self._forecast: tuple[int, int | None, int] | None = None
        self._state = replay.state
        self._history = replay.history
        self.retention = Retention(replay.history, config)
        self._config = config
        self._meters = meters
        self._tail_bytes = replay.tail_bytes
        self._tables: Tables | None = None
        self._turn_work = 0
        self._snapshotting: Job | None = None
        self._snapshot_position: int | None = None
        self._compacting: Job | None = None
        # The last stop may have interrupted any job, so the first job compacts everything.
        self._fresh = True
        self._tidying: Job | None = None
        self._has_cleared_delays = True
        self._oldest_key: int | None = None
        # The range of compacted sequences in which messages may have been removed since.
        self._dead: Runs = []
        self._died([0, self.retention.base.next_sequence])
        # Each pause is a start and an end time, so that setting the clock back ends it too.
        self._rest = self._sweep_rest = (0, 0)

    def history_bytes(self) -> int:
        return self.retention.history_bytes(self.mark)

    def set_disk_low(self, is_low: bool) -> None:
        if is_low or self.disk_is_low:
            self.disk_is_low = self._short_of_space = is_low
            self._forecast = None

    def rest(self, now: int) -> None:
        """Pauses after a failure. On a full disk, acks may still fit where a step does not."""
        self._rest, self._forecast = (now, now + _REST_AFTER_FAILURE), None

    def note(self, turn: Turn) -> None:
        """Gives a turn's commit its place in the log."""
        commit, mark = turn.commit, self.mark
        record, mark.time, self._turn_work = commit.record, turn.now, 0
        if not turn.events:
            return
        commit.size = size = record.ByteSize()
        for block in commit.blocks:
            commit.size += len(block.data)
        logged = commit.size + _ROW_BYTES * (1 + len(commit.blocks))
        mark.position = commit.position = mark.position + 1
        mark.volume = record.volume = mark.volume + logged
        mark.next_sequence = commit.next_sequence = self._state.next_sequence
        self._tail_bytes += size
        # A step does more beside a larger turn, so that compaction keeps up with any load.
        self._turn_work = 2 * logged
        for event in turn.notable:
            self._note_event(event)
        for _, how, sequences in turn.moves:
            if how in GONE and sequences[0] < self.retention.base.next_sequence:
                self._died([sequences[0], sequences[-1]])

    def _note_event(self, event: Event) -> None:
        kind = event.WhichOneof("kind")
        if routed := routing_of(event):
            rows = len(routed.keys) + len(routed.expiries)
            # A hold has two rows and some 24 bytes, and each of its ids has a row and 8 bytes.
            rows += routed.ByteSize() // 8 if routed.held else 0
            self._turn_work += 4 * ROW_WORK * rows
            if routed.keys:
                self._forecast = None
                self._oldest_key = min(self.mark.time, self._oldest_key or self.mark.time)
        if kind in _ENDS_MESSAGES or (kind == "settled" and event.settled.how in GONE):
            steps = (moved.sequences if (moved := moved_by(event)) else event.reheld.chosen).steps
            if steps[0] < self.retention.base.next_sequence:
                self._died([steps[0], sum(steps)])
        elif kind in ("queue_purged", "queue_deleted"):
            self._died([0, self.mark.next_sequence])
        elif kind in ("exchange_deleted", "delays_cleared"):
            self._has_cleared_delays, self._forecast = True, None

    def _died(self, among: Runs) -> None:
        if old := runs.between(among, 1, self.retention.base.next_sequence):
            self._forecast = None
            self._dead = [min(old + self._dead), max(old + self._dead)]

    def is_due(self, now: int) -> bool:
        return (due := self.next_due(now)) is not None and due <= now

    def next_due(self, now: int) -> int | None:
        """It is asked at every turn, so the answer is kept for as long as it cannot change."""
        if self._forecast:
            since, due, volume = self._forecast
            if since <= now and (due is None or now < due) and self.mark.volume <= volume:
                return due
        due = self._work_out_due(now)
        headroom = self.retention.headroom(self.mark, self._tail_bytes)
        self._forecast = now, due, self.mark.volume + headroom
        return due

    def _work_out_due(self, now: int) -> int | None:
        if self._rest[0] <= now < self._rest[1]:
            return self._rest[1]
        if (
            self._snapshotting
            or self._compacting
            or self._tidying
            or self._fresh
            or self._has_cleared_delays
        ):
            return now
        times = (
            self._keys_due(),
            self._snapshot_due(now),
            self._expiry_due(now),
            self._sweep_due(now),
        )
        return min((each for each in times if each is not None), default=None)

    def _snapshot_due(self, now: int) -> int | None:
        return self.retention.snapshot_due(self.mark, self._tail_bytes, now, self._short_of_space)

    def _expiry_due(self, now: int) -> int | None:
        return self.retention.expiry_due(self.mark, now, self._short_of_space)

    def _keys_due(self) -> int | None:
        return self._oldest_key and self._oldest_key + self._config.dedup_ns + SECOND

    def _sweep_due(self, now: int) -> int | None:
        if not self._dead:
            return None
        return self._sweep_rest[1] if self._sweep_rest[0] <= now else now

    def step(self, tables: Tables) -> None:
        """A step of each job, so that none can starve the others."""
        now, self._tables, self._forecast = self.mark.time, tables, None
        if not self._compacting:
            if self._fresh or _reached(self._expiry_due(now), now):
                self._compacting = self._compact()
            elif _reached(self._sweep_due(now), now):
                self._compacting = self._sweep_old()
        self._compacting = _advance(self._compacting, self._config.step_bytes + self._turn_work)
        if not self._tidying and (self._has_cleared_delays or _reached(self._keys_due(), now)):
            self._tidying = self._tidy()
        self._tidying = _advance(self._tidying, self._config.step_bytes + self._turn_work)
        if not self._snapshotting and _reached(self._snapshot_due(now), now):
            self._snapshotting = self._take_snapshot()
        self._snapshotting = _advance(self._snapshotting, self._config.step_bytes)
        self._tables = None

    def hurry(self) -> None:
        """Makes every job due at once. This is for a stopped store, which has no clients."""
        self._tail_bytes = self._config.tail_bytes
        self._sweep_rest, self._forecast = (0, 0), None

    def _current(self) -> Tables:
        assert self._tables
        return self._tables

    def _take_snapshot(self) -> Job:
        with self._phase("snapshot"):
            taken = Snapshot(mark=self.mark)
            position = self._snapshot_position = taken.mark.position
            self._tail_bytes = 0
            for part in snapshot.capture(self._state, taken.mark, self._config.step_bytes):
                taken.size += self._current().save_part(position, taken.parts, part)
                taken.parts += 1
                if not part.HasField("end"):
                    yield self._config.step_bytes
            self.retention.add(taken)
            self._current().save_history(self._history)
            self._snapshot_position = None
            self._meters.snapshots += 1
            yield from drop_snapshots(self._current, self._wants_snapshot)

    def _wants_snapshot(self, position: int) -> bool:
        return position == self._snapshot_position or self.retention.has(position)

    def _compact(self) -> Job:
        """Each stage leaves a consistent store, from which the next start can continue."""
        history, now = self._history, self.mark.time
        before = history.SerializeToString()
        self._fresh = False
        history.retain_nanoseconds = self._config.retain_ns
        history.retain_bytes = self._config.retain_bytes
        history.dedup_nanoseconds = self._config.dedup_ns
        if not history.snapshots[0].mark.time:
            history.snapshots[0].mark.time = now
        while _reached(self._expiry_due(now), now):
            self.retention.expire()
            self._short_of_space = False
        if history.SerializeToString() != before:
            self._current().save_history(history)
        position, horizon = self.retention.base.position, self.retention.base.next_sequence
        if position:
            with self._phase("compaction"):
                if history.swept_below < horizon:
                    sweep = Sweep(self._current, self._state)
                    yield from sweep.job(history.swept_below, horizon, horizon)
                    history.swept_below = horizon
                    self._current().save_history(history)
                yield from trim_log(self._current, self._state, position, self._died)
                self._meters.compactions += 1
        yield from drop_snapshots(self._current, self._wants_snapshot)

    def _tidy(self) -> Job:
        yield from forget_keys(self._current, lambda: self.mark.time - self._config.dedup_ns)
        self._oldest_key = self._current().keys.oldest()
        if self._has_cleared_delays:
            self._has_cleared_delays = False
            yield from drop_cleared_delays(self._current, self._state, self._died)

    def _sweep_old(self) -> Job:
        (start, end), self._dead = self._dead, []
        sweep, work = Sweep(self._current, self._state), 0
        with self._phase("compaction"):
            for cost in sweep.job(start, end, self._history.swept_below):
                work += cost
                yield cost
        rest = SECOND + (work - sweep.fruitful_work) * _REST_PER_WORK
        self._sweep_rest = self.mark.time, self.mark.time + rest
        self._meters.compactions += 1

    @contextmanager
    def _phase(self, name: str) -> Iterator[None]:
        logger.debug("virtual host %s: %s begins", quote(self._state.name), name)
        yield
        logger.debug("virtual host %s: %s ends", quote(self._state.name), name)


def _reached(time: int | None, now: int) -> bool:
    return time is not None and time <= now


def _advance(job: Job | None, budget: int) -> Job | None:
    """Returns the job, or None once it is done."""
    for cost in job or ():
        budget -= cost
        if budget <= 0:
            return job
    return None
