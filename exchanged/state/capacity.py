"""Tracks the room that is left in `reject-publish` queues while a batch is added to them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from exchanged.errors import Reason, Refused, quote
from exchanged.state.queue import Queue
from exchanged.state.vhost import State
from exchanged.v1.message_pb2 import Message


@dataclass(slots=True)
class _Level:
    # This is negative while consumers have spare credit, because a message that is delivered
    # immediately takes no room in the queue.
    length: int
    size: int


class QueueCapacity:
    def __init__(self, state: State, credit: Callable[[Queue], int]) -> None:
        self._state = state
        self._credit = credit
        self._levels: dict[str, _Level] = {}

    def take(self, queues: Iterable[str], message: bytes) -> Refused | None:
        """Reserves room in all of the queues, or returns a refusal and reserves none."""
        bounded = sorted(self._state.rejecting.intersection(queues))
        size = body_size(message) if bounded else 0
        for name in bounded:
            level, settings = self._level(name), self._state.queues[name].settings
            for argument, bound, wanted in (
                ("x-max-length", settings.max_length, level.length + 1),
                ("x-max-length-bytes", settings.max_bytes, level.size + size),
            ):
                if level.length >= 0 and bound is not None and wanted > bound:
                    return Refused(
                        Reason.QUEUE_FULL,
                        f"queue {quote(name)} is full ({argument} is {bound}) and rejects "
                        "publishes; try again when its consumers have caught up",
                    )
        for name in bounded:
            level = self._levels[name]
            level.size += size if level.length >= 0 else 0
            level.length += 1
        return None

    def require(self, queues: Iterable[str], message: bytes) -> None:
        if refusal := self.take(queues, message):
            raise refusal

    def _level(self, name: str) -> _Level:
        if name not in self._levels:
            queue = self._state.queues[name]
            length = queue.ready_count - self._credit(queue)
            self._levels[name] = _Level(length, queue.ready_bytes if length > 0 else 0)
        return self._levels[name]


def body_size(message: bytes) -> int:
    return len(Message.FromString(message).body)
