"""Checks each delivery against what was published, confirmed and acknowledged.

It assumes one publisher, which sends nothing twice without an idempotency key, and one consumer at
a time for each queue, which requeues nothing. It has no I/O and no clock; times are in nanoseconds.
"""

import enum
import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from exchanged.drill.traffic import Route, destination_of
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import (
    OUTCOME_DELAYED,
    OUTCOME_ROUTED,
    OUTCOME_UNROUTED,
    Delivery,
    Outcome,
)

_EXAMPLES = 10


class Fault(enum.StrEnum):
    CHANGED = "changed"
    OUT_OF_ORDER = "out_of_order"
    EARLY = "early"
    UNMARKED_REPEAT = "unmarked_repeat"
    BACK_AFTER_ACK = "back_after_ack"
    DOUBLED = "doubled"
    MISROUTED = "misrouted"


class _Stage(enum.Enum):
    AWAITED = enum.auto()
    SEEN = enum.auto()
    # A crash may lose the ack, so a redelivery is allowed but not required.
    ACK_SENT = enum.auto()


@dataclass(slots=True)
class _Entry:
    digest: bytes
    due: int
    # A destination is removed once its ack is known to be on disk.
    stages: dict[str, _Stage]
    # The sequences that it was published and delivered under, or 0 while they are unknown.
    origin: int = 0
    sequence: int = 0


class Ledger:
    """Tracks each message by a number, which is sent as its message_id."""

    def __init__(self) -> None:
        self.confirmed = self.delivered = self.redelivered = 0
        self.faults: Counter[Fault] = Counter()
        self.examples: list[str] = []
        self._routes: list[Route] = []
        self._open: dict[int, _Entry] = {}
        self._given_up: set[int] = set()
        self._last_confirmed = 0
        self._last_sequence: dict[str, int] = {}
        self._newest: dict[tuple[str, int], int] = {}
        self._shards: dict[tuple[str, str], str] = {}

    def publish(self, route: Route, message: Message, now: int) -> int:
        """Assigns a number to a message that is about to be sent, and returns the number."""
        number = len(self._routes)
        message.message_id = str(number)
        self._routes.append(route)
        if route.destinations:
            stages = dict.fromkeys(route.destinations, _Stage.AWAITED)
            self._open[number] = _Entry(_digest(message), now + route.delay_ms * 10**6, stages)
        return number

    def confirm(self, number: int, sequence: int, outcome: Outcome.ValueType) -> None:
        self.confirmed += 1
        what = f"the confirm of message {number}, as {Outcome.Name(outcome)}, sequence {sequence}"
        if outcome != _outcome_of(self._routes[number]):
            self._record_fault(Fault.MISROUTED, what)
        if sequence <= self._last_confirmed:
            self._record_fault(Fault.OUT_OF_ORDER, what)
        self._last_confirmed = sequence
        if entry := self._open.get(number):
            if entry.origin not in (0, sequence):
                self._record_fault(Fault.DOUBLED, what)
            entry.origin = sequence

    def give_up(self, number: int) -> None:
        """Notes that a message is not resent. A frozen node may still forward it, out of order."""
        self._given_up.add(number)

    def subscribe(self, queue: str) -> None:
        """Notes a new consumer stream, which starts again at the queue's oldest message."""
        self._last_sequence[queue] = 0

    def deliver(self, queue: str, delivery: Delivery, now: int) -> None:
        self.delivered += 1
        self.redelivered += delivery.redelivered
        for fault in self._faults_in(queue, delivery, now):
            name = delivery.message.message_id
            self._record_fault(
                fault, f'message {name} in queue "{queue}", sequence {delivery.sequence}'
            )

    def ack_sent(self, queue: str, deliveries: Iterable[Delivery]) -> None:
        for _, entry in self._entries(queue, deliveries):
            entry.stages[destination_of(queue)] = _Stage.ACK_SENT

    def ack_on_disk(self, queue: str, deliveries: Iterable[Delivery]) -> None:
        for number, entry in self._entries(queue, deliveries):
            del entry.stages[destination_of(queue)]
            if not entry.stages:
                del self._open[number]

    def lost(self) -> list[tuple[int, str]]:
        """Lists each (number, destination) that was never acked. Call it once the queues are empty.

        A message counts as stored if it was confirmed, or delivered from any queue.
        """
        return [
            (number, destination)
            for number, entry in self._open.items()
            for destination, stage in entry.stages.items()
            if entry.origin and stage is not _Stage.ACK_SENT
        ]

    def _faults_in(self, queue: str, delivery: Delivery, now: int) -> Iterable[Fault]:
        number = self._number(delivery)
        if number is None:
            return [Fault.CHANGED]
        route, destination = self._routes[number], destination_of(queue)
        if destination not in route.destinations:
            return [Fault.MISROUTED]
        entry = self._open.get(number)
        if entry is None or destination not in entry.stages:
            return [Fault.BACK_AFTER_ACK]

        origin = delivery.origin or delivery.sequence
        entry.origin = entry.origin or origin
        entry.sequence = entry.sequence or delivery.sequence
        repeat = entry.stages[destination] is not _Stage.AWAITED
        entry.stages[destination] = _Stage.SEEN
        found = {
            Fault.CHANGED: _digest(delivery.message) != entry.digest,
            Fault.OUT_OF_ORDER: not self._in_order(queue, number, delivery.sequence, repeat),
            Fault.EARLY: route.delay_ms > 0 and now < entry.due,
            Fault.UNMARKED_REPEAT: repeat and not delivery.redelivered,
            Fault.DOUBLED: (origin, delivery.sequence) != (entry.origin, entry.sequence),
            Fault.MISROUTED: self._shards.setdefault((destination, route.key), queue) != queue,
        }
        return [fault for fault, happened in found.items() if happened]

    def _in_order(self, queue: str, number: int, sequence: int, repeat: bool) -> bool:
        """Checks the order of a delivery.

        Sequences must rise within a stream, and messages with the same delay must have their first
        deliveries in the order of publishing.
        """
        rising = sequence > self._last_sequence.get(queue, 0)
        self._last_sequence[queue] = sequence
        if number in self._given_up:
            return rising
        lane = queue, self._routes[number].delay_ms
        newest = self._newest[lane] = max(number, self._newest.get(lane, 0))
        return rising and (repeat or number == newest)

    def _number(self, delivery: Delivery) -> int | None:
        text = delivery.message.message_id
        return int(text) if text.isdecimal() and int(text) < len(self._routes) else None

    def _entries(self, queue: str, deliveries: Iterable[Delivery]) -> Iterable[tuple[int, _Entry]]:
        """Skips unexpected deliveries, which have already been counted as faults."""
        for number in map(self._number, deliveries):
            if number in self._open and destination_of(queue) in self._open[number].stages:
                yield number, self._open[number]

    def _record_fault(self, fault: Fault, what: str) -> None:
        self.faults[fault] += 1
        if len(self.examples) < _EXAMPLES:
            self.examples.append(f"{fault}: {what}")


def _outcome_of(route: Route) -> Outcome.ValueType:
    if route.delay_ms:
        return OUTCOME_DELAYED
    return OUTCOME_ROUTED if route.destinations else OUTCOME_UNROUTED


def _digest(message: Message) -> bytes:
    return hashlib.blake2b(message.SerializeToString(deterministic=True), digest_size=8).digest()
