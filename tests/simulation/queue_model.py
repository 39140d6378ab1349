"""The model's queues and consumers, after docs/delivery.md, with an object for every message."""

from dataclasses import dataclass, field
from typing import NamedTuple

from tests.simulation.topology_model import Message


class Delivery(NamedTuple):
    sequence: int
    message: Message
    publish_time: int
    origin: int = 0
    redelivered: bool = False
    returns: int = 0


@dataclass(eq=False)
class Consumer:
    queue: str
    prefetch: int
    # How many deliveries it may still get.
    allowance: float
    # A stalled one reads nothing. A queue has one at most, so what the others lack must be its.
    stalled: bool = False
    unread: list = field(default_factory=list, repr=False)
    held: list = field(default_factory=list, repr=False)
    # The reason that its stream must end with.
    ended: str | None = field(default=None, repr=False)

    @property
    def credit(self):
        return min(self.allowance, self.prefetch - len(self.unread) - len(self.held))


class Queue:
    def __init__(self):
        # Each by sequence, as it must look when it is next delivered.
        self.ready = {}
        self.out = {}
        self.consumers = []

    def __len__(self):
        return len(self.ready) + len(self.out)

    def put_back(self, sequence, counts):
        delivery = self.out.pop(sequence)
        returns = delivery.returns + counts
        self.ready[sequence] = delivery._replace(redelivered=True, returns=returns)

    def remove(self, consumer):
        self.consumers.remove(consumer)
        for sequence in consumer.held:
            self.put_back(sequence, counts=True)
        for delivery in consumer.unread:
            self.put_back(delivery.sequence, counts=False)

    def end_consumers(self, reason):
        for consumer in self.consumers:
            consumer.ended = reason
        self.consumers.clear()
        for sequence in list(self.out):
            self.put_back(sequence, counts=False)

    def deal(self):
        """The oldest go out, as many as there is credit for."""
        credit = sum(consumer.credit for consumer in self.consumers)
        dealt = {sequence: self.ready.pop(sequence) for sequence in sorted(self.ready)[:credit]}
        self.out |= dealt
        return list(dealt.values())

    def judge_shares(self, dealt, read):
        """Who gets which of them is the broker's choice, so long as the shares are even."""
        credits = {consumer: consumer.credit for consumer in self.consumers}
        shares = {}
        for consumer in sorted(self.consumers, key=lambda each: each.stalled):
            if consumer.stalled:
                share, dealt = dealt, []
                consumer.unread += share
            else:
                got, owed = read(consumer), consumer.unread
                new = got[len(owed) :]
                share = [each for each in dealt if each in new]
                assert got == owed + share, f"{consumer} got {got}; owed {owed}, then of {dealt}"
                dealt = [each for each in dealt if each not in new]
                consumer.unread = []
                consumer.held += [each.sequence for each in got]
            shares[consumer] = len(share)
            consumer.allowance -= len(share)
        assert not dealt, f"no consumer got {dealt}"
        for consumer, share in shares.items():
            fair = min(credits[consumer], max(shares.values()) - 1)
            assert fair <= share <= credits[consumer], f"shares {shares} for credits {credits}"
