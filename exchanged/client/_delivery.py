"""A delivered message, and the settlements that wait to go out on the stream that it came by."""

from collections import deque
from datetime import datetime

from exchanged.client._values import Value, read_table, read_time
from exchanged.client._waiting import Wakeup
from exchanged.v1 import messaging_pb2


class Settlements:
    """Belongs to one stream. Any thread may add.

    On a later stream the same sequence stands for another delivery, which an old settlement
    must not touch; so what is added after this stream has ended goes nowhere.
    """

    def __init__(self) -> None:
        self.wakeup = Wakeup()
        self.acks: deque[int] = deque()
        self.requeues: deque[int] = deque()
        self.rejects: deque[int] = deque()
        self.used = False
        self.ended = False

    def add(self, sequences: deque[int], sequence: int) -> None:
        self.used = True
        if not self.ended:
            sequences.append(sequence)
            self.wakeup.ring()

    def take(self) -> dict[str, list[int]]:
        """Removes the settlements so far, and gives them as the fields of a Settle."""
        taken = {}
        for field, sequences in (
            ("ack", self.acks),
            ("requeue", self.requeues),
            ("reject", self.rejects),
        ):
            if count := len(sequences):
                taken[field] = [sequences.popleft() for _ in range(count)]
        return taken


class Delivery:
    """A message from a queue. Settle it with `ack`, `requeue` or `reject`.

    These return at once, from any thread, and only the first counts. Once the consumer has
    closed or reconnected they do nothing, since the message has gone back to its queue.
    """

    __slots__ = ("_consumer", "_delivery", "_headers", "_settled", "_settlements")

    def __init__(self, delivery: messaging_pb2.Delivery, settlements: Settlements) -> None:
        self._delivery = delivery
        self._settlements = settlements
        self._settled = False
        self._headers: dict[str, Value] | None = None
        # A consumer closes when nothing refers to it, so an unsettled delivery does.
        self._consumer: object = None

    def ack(self) -> None:
        """Takes the message out of the queue: it has been handled."""
        self._settle(self._settlements.acks)

    def requeue(self) -> None:
        """Puts the message back in its old place, to be delivered again."""
        self._settle(self._settlements.requeues)

    def reject(self) -> None:
        """Takes the message out of the queue: it has been given up on."""
        self._settle(self._settlements.rejects)

    def _settle(self, sequences: deque[int]) -> None:
        if not self._settled:
            self._settled = True
            self._settlements.add(sequences, self._delivery.sequence)
            self._consumer = None

    @property
    def body(self) -> bytes:
        return self._delivery.message.body

    @property
    def exchange(self) -> str:
        """The exchange that the message was published to."""
        return self._delivery.message.exchange

    @property
    def routing_key(self) -> str:
        return self._delivery.message.routing_key

    @property
    def headers(self) -> dict[str, Value]:
        if self._headers is None:
            self._headers = read_table(self._delivery.message.headers)
        return self._headers

    @property
    def message_id(self) -> str:
        return self._delivery.message.message_id

    @property
    def content_type(self) -> str:
        return self._delivery.message.content_type

    @property
    def correlation_id(self) -> str:
        return self._delivery.message.correlation_id

    @property
    def reply_to(self) -> str:
        return self._delivery.message.reply_to

    @property
    def sequence(self) -> int:
        """Identifies this pass through the exchanges, within the virtual host."""
        return self._delivery.sequence

    @property
    def origin(self) -> int:
        """The sequence in the publisher's receipt. It differs from `sequence` after a delay."""
        return self._delivery.origin or self._delivery.sequence

    @property
    def publish_time(self) -> datetime:
        return read_time(self._delivery.publish_time)

    @property
    def redelivered(self) -> bool:
        """Whether a consumer of this queue may have seen the message already."""
        return self._delivery.redelivered

    @property
    def returns(self) -> int:
        """How often a consumer has requeued the message, or left while holding it."""
        return self._delivery.returns

    def __repr__(self) -> str:
        return (
            f"<Delivery {self.sequence} exchange={self.exchange!r} "
            f"routing_key={self.routing_key!r}, {len(self.body)} bytes>"
        )
