"""Decides when to take a snapshot, which to keep, and when history has expired.

History is cut at snapshots, so that what remains can always be replayed. The snapshots that are
kept for this are called milestones. They lie about an eighth of the retained time or size apart.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from exchanged.engine.config import VhostConfig
from exchanged.v1.snapshot_pb2 import History, Mark, Snapshot

SECOND = 10**9
_SEGMENTS = 8


@dataclass(eq=False)
class Bookmark:
    position: int = 0


class Retention:
    def __init__(self, history: History, config: VhostConfig) -> None:
        self._snapshots = history.snapshots
        self._config = config
        self._bookmarks: list[Bookmark] = []

    @contextmanager
    def bookmark(self) -> Iterator[Bookmark]:
        """Keeps history from the bookmark on, up to twice the size limit. Otherwise the messages
        that a replay publishes would push out those that it has yet to read."""
        self._bookmarks.append(bookmark := Bookmark())
        try:
            yield bookmark
        finally:
            self._bookmarks.remove(bookmark)

    @property
    def base(self) -> Mark:
        return self._snapshots[0].mark

    def has(self, position: int) -> bool:
        return any(each.mark.position == position for each in self._snapshots)

    def history_bytes(self, mark: Mark) -> int:
        return mark.volume - self.base.volume + sum(each.size for each in self._snapshots[:-1])

    def snapshot_due(self, mark: Mark, tail_bytes: int, now: int, shed: bool) -> int | None:
        """When the next snapshot should begin, if nothing more is logged."""
        latest = self._snapshots[-1]
        if mark.position == latest.mark.position:
            return None
        milestone = self._milestone()
        if (
            tail_bytes >= self._config.tail_bytes
            or mark.volume - milestone.volume >= self._segment_bytes()
            or now < latest.mark.time - SECOND
        ):
            return now
        soonest = latest.mark.time + self._shortest_interval()
        if shed or self.history_bytes(mark) > self._config.retain_bytes:
            return soonest
        return max(soonest, milestone.time + self._segment_time())

    def expiry_due(self, mark: Mark, now: int, shed: bool) -> int | None:
        """When the oldest segment should go. `shed` asks for that at once."""
        if len(self._snapshots) < 2:
            return None
        size, end = self.history_bytes(mark), self._snapshots[1].mark.position
        wanted = any(bookmark.position <= end for bookmark in self._bookmarks)
        if wanted and not shed and size <= 2 * (self._config.retain_bytes + self._segment_bytes()):
            return now + SECOND
        if shed or size > self._config.retain_bytes:
            return now
        return self._snapshots[1].mark.time + self._config.retain_ns

    def headroom(self, mark: Mark, tail_bytes: int) -> int:
        """How much more can be logged before `snapshot_due` or `expiry_due` may change."""
        if mark.position == self._snapshots[-1].mark.position or self._bookmarks:
            return 0
        segment = self._segment_bytes() - (mark.volume - self._milestone().volume)
        history = self._config.retain_bytes - self.history_bytes(mark)
        return max(0, min(self._config.tail_bytes - tail_bytes, segment, history) - 1)

    def expire(self) -> None:
        del self._snapshots[0]

    def add(self, snapshot: Snapshot) -> None:
        if not self._latest_is_milestone():
            del self._snapshots[-1]
        # A clock that ran ahead and was put right must not keep old history for ever.
        for older in self._snapshots:
            older.mark.time = min(older.mark.time, snapshot.mark.time)
        self._snapshots.append(snapshot)

    def _milestone(self) -> Mark:
        return self._snapshots[-1 if self._latest_is_milestone() else -2].mark

    def _latest_is_milestone(self) -> bool:
        if len(self._snapshots) < 2:
            return True
        before, latest = self._snapshots[-2].mark, self._snapshots[-1].mark
        return (
            latest.volume - before.volume >= self._segment_bytes()
            or latest.time - before.time >= self._segment_time()
        )

    # However little is retained, writing snapshots must stay a fraction of the work.

    def _segment_bytes(self) -> int:
        floor = max(self._snapshots[-1].size, self._config.step_bytes // 8)
        return max(self._config.retain_bytes // _SEGMENTS, floor)

    def _segment_time(self) -> int:
        return max(self._config.retain_ns // _SEGMENTS, self._shortest_interval())

    def _shortest_interval(self) -> int:
        return SECOND + self._snapshots[-1].size * 1000
