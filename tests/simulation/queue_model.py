"""The model's queues and consumers, with an object for every message."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from tests.simulation.topology_model import MS, Message


class Delivery(NamedTuple):
    sequence: int
    message: Message
    publish_time: int
    origin: int = 0
    redelivered: bool = False
    returns: int = 0

    def again(self, sequence, message=None):
        origin = self.origin or self.sequence
        return Delivery(sequence, message or self.message, self.publish_time, origin)


class Stay(NamedTuple):
    entered: int
    own_end: float
    # It may expire from the first and must by the second. They differ only after the clock was
    # set back, when the queue's ttl waits for the messages ahead.
    may_end: float
    must_end: float


@dataclass
class Timed:
    """What the broker says that time did to a queue, before the commands of a turn."""

    expired: set = field(default_factory=set)
    woken: set = field(default_factory=set)
    leases: set = field(default_factory=set)
    deleted: bool = False
    # These include what expired on its return, during the commands.
    ever_expired: set = field(default_factory=set)


class Lease(NamedTuple):
    until: int
    held: set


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
    def __init__(self, arguments):
        self.arguments = arguments
        self.rejects = arguments.get("x-overflow") == "reject-publish"
        self.single = arguments.get("x-single-active-consumer")
        # Each by sequence, as it must look when it is next delivered.
        self.ready = {}
        self.out = {}
        # These two hold pairs: the end of its wait, or the cause of its death, and the delivery.
        self.waiting = {}
        self.dying = {}
        self.leases = {}
        self.consumers = []
        # It may be deleted from the first and must by the second, which dead letters put off.
        self.idle_at = self.gone_at = inf
        self.timed = Timed()
        self.behind = self.held_back = False
        self.has_own_ttls = False
        # Those whose own ttl has been over. If the clock goes back, they may expire all the same.
        self._lapsed = set()
        # What this turn has handed to consumers.
        self._dealt = []
        self._stays = {}
        self._latest_entry = 0

    def __len__(self):
        return len(self.ready) + len(self.out) + len(self.waiting) + len(self.dying)

    def deliveries(self):
        pairs = (*self.waiting.values(), *self.dying.values())
        return [*self.ready.values(), *self.out.values(), *(each for _, each in pairs)]

    def due_times(self):
        yield from (self._stays[each].must_end for each in (*self.ready, *self.waiting))
        yield from (until for until, _ in (*self.waiting.values(), *self.leases.values()))
        if not self.consumers and not self.leases:
            yield self.gone_at

    @property
    def owes_dead_letters(self):
        owed = self.dying or self.held_back or self.overflows()
        return owed and "x-dead-letter-exchange" in self.arguments

    def has_uncovered_an_expiry(self, now):
        """After the clock was set back, an expired message may reach the head within a turn. The
        queue then waits for the next turn, which expires it."""
        head = self._stays.get(min((*self.ready, *self.waiting), default=None))
        return bool(head) and head.may_end <= now < head.must_end

    def use(self, now):
        self.idle_at = self.gone_at = now + self.arguments.get("x-expires", inf) * MS

    def enter(self, delivery, now):
        ttl, own = self.arguments.get("x-message-ttl", inf) * MS, delivery.message.ttl
        own_end = inf if own is None else now + own
        self.has_own_ttls |= own is not None
        self._latest_entry = max(self._latest_entry, now)
        ends = (min(own_end, start + ttl) for start in (now, self._latest_entry))
        self._stays[delivery.sequence] = Stay(now, own_end, *ends)
        self.ready[delivery.sequence] = delivery

    def settle(self, sequence, how, now, wait=0):
        """Beside a consumer's words there is "recall": a return that is nobody's fault."""
        delivery = self.out.pop(sequence)
        if how == "reject":
            self._die(delivery, "rejected")
        elif how != "ack":
            returns = delivery.returns + (how == "requeue")
            delivery = delivery._replace(redelivered=True, returns=returns)
            if returns > self.arguments.get("x-delivery-limit", inf) >= 0:
                self._die(delivery, "delivery_limit")
            elif self._stays[sequence].may_end <= now or (
                sequence in self._lapsed and sequence in self.timed.ever_expired
            ):
                self._die(delivery, "expired")
            elif wait:
                self.waiting[sequence] = now + wait, delivery
            else:
                self.ready[sequence] = delivery

    def _die(self, delivery, cause):
        if "x-dead-letter-exchange" in self.arguments:
            self.dying[delivery.sequence] = cause, delivery

    def pass_time(self, now):
        for number, lease in list(self.leases.items()):
            if lease.until <= now and (not self.behind or number in self.timed.leases):
                self.use(now)
                for sequence in self.leases.pop(number).held:
                    self.settle(sequence, "requeue", now)
        for sequence, (until, _) in list(self.waiting.items()):
            if until <= now and (not self.behind or sequence in self.timed.woken):
                _, self.ready[sequence] = self.waiting.pop(sequence)
        for sequence in (*self.ready, *self.waiting):
            stay = self._stays[sequence]
            if sequence in self.timed.expired:
                assert stay.may_end <= now, f"{sequence} expired early: {stay}"
                delivery = self.ready.pop(sequence, None) or self.waiting.pop(sequence)[1]
                self._die(delivery, "expired")
            elif not self.timed.deleted or "x-dead-letter-exchange" in self.arguments:
                # Otherwise it goes with its queue, and nobody can tell that from its expiry.
                assert stay.must_end > now or self.held_back, f"{sequence} is overdue: {stay}"
        if self.held_back and not self.has_own_ttls:
            ends = (self._stays[each].may_end for each in (*self.ready, *self.waiting))
            assert min(ends) <= now, "it is held back, though none of its messages has expired"
        self._stays = {each: self._stays[each] for each in (*self.ready, *self.waiting, *self.out)}
        self._latest_entry = max((each.entered for each in self._stays.values()), default=0)
        self._lapsed.update(each for each in self._stays if self._stays[each].own_end <= now)

    def remove(self, consumer, now):
        self.consumers.remove(consumer)
        self.use(now)
        for sequence in consumer.held:
            self.settle(sequence, "requeue", now)
        for delivery in consumer.unread:
            self.settle(delivery.sequence, "recall", now)

    def end_consumers(self, reason):
        for consumer in self.consumers:
            consumer.ended = reason
        self.consumers, self._dealt = [], []

    def flag(self, sequences, most):
        """After a power cut. The broker chooses how many, within the bound."""
        assert self.out, f"{sequences} were flagged in a queue that was not being consumed"
        assert len(sequences) <= most, f"{sequences} were flagged, which is more than {most}"
        assert sequences == sorted(self.ready)[: len(sequences)], f"{sequences} are not the head"
        for each in sequences:
            self.ready[each] = self.ready[each]._replace(redelivered=True)

    def start(self, now):
        self.use(now)
        for sequence in set(self.out).difference(*(each.held for each in self.leases.values())):
            self.settle(sequence, "recall", now)

    def _credits(self):
        active = self.consumers[: 0 if self.leases else 1] if self.single else self.consumers
        return {each: each.credit if each in active else 0 for each in self.consumers}

    @property
    def credit(self):
        return sum(self._credits().values()) - len(self._dealt)

    def _exceeds_bounds(self, length, messages):
        too_many = length > self.arguments.get("x-max-length", inf)
        most = self.arguments.get("x-max-length-bytes")
        return too_many or (most is not None and sum(len(each.body) for each in messages) > most)

    def has_room(self, coming):
        """For the last of these messages. What consumers take at once needs none, but the bytes
        of those that are ready count until there is credit for them all."""
        spare = self.credit - len(self.ready)
        if not self.rejects or spare >= len(coming):
            return True
        ready = [each.message for each in self.ready.values()]
        counted = coming[spare:] if spare >= 0 else ready + coming
        return not self._exceeds_bounds(len(coming) - spare, counted)

    def overflows(self):
        ready = (each.message for each in self.ready.values())
        return not self.rejects and self._exceeds_bounds(len(self.ready), ready)

    def take(self, most):
        assert not self.held_back, "messages went out while expiry was behind"
        taken = {sequence: self.ready.pop(sequence) for sequence in sorted(self.ready)[:most]}
        self.out |= taken
        return list(taken.values())

    def deal(self, sequences):
        """The oldest go out, as many as there is credit for."""
        dealt = self.take(self.credit)
        assert sequences == [each.sequence for each in dealt], f"dealt {sequences}, not {dealt}"
        self._dealt += dealt

    def drop_head(self, sequences):
        for sequence in sequences:
            assert self.overflows() and not self.credit, f"{sequence} was dropped without need"
            assert sequence == min(self.ready), f"{sequence} was dropped, but is not the head"
            self._die(self.ready.pop(sequence), "maxlen")

    def judge_shares(self, read):
        """Who gets which of them is the broker's choice, so long as the shares are even."""
        credits, dealt, self._dealt = self._credits(), self._dealt, []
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
