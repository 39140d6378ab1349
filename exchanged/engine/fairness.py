"""Lets consumers drain before publishers fill.

A turn gives a consumer at most its prefetch, but takes thousands of messages from publishers. So
publishers at full speed would starve a consumer that could keep up with them.
"""

from exchanged.engine.turn import Turn
from exchanged.state.queue import Queue

# In nanoseconds: how long a consumer counts as waiting, and the most that publishers wait.
_PATIENCE = 100 * 10**6


class Fairness:
    """After a turn of large publishes, further ones wait until as many messages have been
    delivered. They wait only for a consumer that the broker holds back, never for a slow one."""

    def __init__(self, wait_per_message: int) -> None:
        self._wait_per_message = wait_per_message
        self._queue: Queue | None = None
        self._wanted_at = 0
        self._owed = 0
        self.until = 0

    def is_contended(self, now: int) -> bool:
        queue = self._queue
        return (
            queue is not None and 0 <= now - self._wanted_at < _PATIENCE and queue.ready_count > 0
        )

    def publishers_wait(self, now: int) -> bool:
        return self._owed > 0 and 0 < self.until - now <= _PATIENCE and self.is_contended(now)

    def note(self, turn: Turn, published: int, now: int) -> None:
        if turn.wanted is not None:
            self._queue, self._wanted_at = turn.wanted, now
        if published:
            self._owed = published
            self.until = now + min(published * self._wait_per_message, _PATIENCE)
        self._owed -= turn.deliveries
