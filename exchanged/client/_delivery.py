"""A delivered message, and the settlements that wait to be sent on its stream."""

from collections import deque
from datetime import timedelta
from typing import TypeVar

from exchanged.client._queued import QueuedMessage
from exchanged.client._times import encode_duration
from exchanged.client._waiting import Wakeup
from exchanged.v1 import messaging_pb2

_MAX_PAUSE = timedelta(days=3653)

_T = TypeVar("_T")


class Settlements:
    """The unsent settlements of one stream. Any thread may add to them.

    On a later stream, the same sequence is a different delivery, which an old settlement must not
    affect. So settlements that are added after this stream has ended are discarded.
    """

    def __init__(self) -> None:
        self.wakeup = Wakeup()
        self.acks: deque[int] = deque()
        self.requeues: deque[tuple[int, timedelta | None]] = deque()
        self.rejects: deque[int] = deque()
        self.used = False
        self.ended = False

    def add(self, pending: deque[_T], settlement: _T) -> None:
        self.used = True
        if not self.ended:
            pending.append(settlement)
            self.wakeup.notify()

    def take(self) -> list[messaging_pb2.Settle]:
        """Removes and returns the pending settlements, in one Settle for each requeue delay."""
        by_pause: dict[timedelta | None, list[int]] = {}
        for sequence, pause in _take(self.requeues):
            by_pause.setdefault(pause, []).append(sequence)
        acks, requeues, rejects = _take(self.acks), by_pause.pop(None, []), _take(self.rejects)
        taken = [
            messaging_pb2.Settle(requeue=sequences, requeue_after=encode_duration("after", pause))
            for pause, sequences in by_pause.items()
        ]
        if acks or requeues or rejects:
            taken.append(messaging_pb2.Settle(ack=acks, requeue=requeues, reject=rejects))
        return taken


def _take(pending: deque[_T]) -> list[_T]:
    # One by one, because other threads may be adding.
    return [pending.popleft() for _ in range(len(pending))]


class Delivery(QueuedMessage):
    """A message from a queue. Settle it with `ack`, `requeue` or `reject`.

    These return at once and work from any thread. Only the first settlement counts. Once the
    consumer has closed or reconnected they do nothing, since the message has been requeued.
    """

    __slots__ = ("_consumer", "_settled", "_settlements")

    def __init__(self, delivery: messaging_pb2.Delivery, settlements: Settlements) -> None:
        super().__init__(delivery)
        self._settlements = settlements
        self._settled = False
        # Keeps the consumer from being garbage-collected, and so closed, until this is settled.
        self._consumer: object = None

    def ack(self) -> None:
        """Takes the message out of the queue: it has been handled."""
        self._settle(self._settlements.acks, self._delivery.sequence)

    def requeue(self, *, after: timedelta | None = None) -> None:
        """Returns the message to its position in the queue, at once or `after` a delay."""
        # Checked here: the daemon could only refuse it by ending the stream.
        if after is not None and not timedelta() <= after <= _MAX_PAUSE:
            raise ValueError(f"after must be from zero to ten years, not {after}")
        self._settle(self._settlements.requeues, (self._delivery.sequence, after or None))

    def reject(self) -> None:
        """Rejects the message: it goes to the queue's dead-letter exchange, or is dropped."""
        self._settle(self._settlements.rejects, self._delivery.sequence)

    def _settle(self, pending: deque[_T], settlement: _T) -> None:
        if not self._settled:
            self._settled = True
            self._settlements.add(pending, settlement)
            self._consumer = None
