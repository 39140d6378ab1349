"""Who consumes which queue, and whose turn it is."""

from collections.abc import Iterable
from functools import partial
from itertools import islice

from exchanged.engine import rules
from exchanged.engine.rules import How
from exchanged.engine.subscription import Subscription
from exchanged.engine.turn import Turn
from exchanged.errors import Reason, Refused, quote
from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Delivered, Event


class Consumers:
    def __init__(self) -> None:
        # Ordered sets: the first is next in turn.
        self._by_queue: dict[str, dict[Subscription, None]] = {}
        self._settling: dict[Subscription, None] = {}
        # Their queue is deleted, but not yet on disk.
        self._orphans: set[Subscription] = set()

    def end_all(self, why: Refused) -> None:
        for subscription in self._orphans.union(*self._by_queue.values()):
            subscription.end(why)
        self._by_queue.clear()

    def __contains__(self, subscription: Subscription) -> bool:
        return subscription in self._by_queue.get(subscription.queue, ())

    def count(self, queue: str) -> int:
        return len(self._by_queue.get(queue, ()))

    @property
    def have_settled(self) -> bool:
        return bool(self._settling)

    def only_acks(self, state: State) -> bool:
        """There are settlements, all are acks, and their queues have no use for the credit."""
        return bool(self._settling) and all(
            each.has_only_acked and not state.queues[each.queue].ready for each in self._settling
        )

    def add(self, turn: Turn, subscription: Subscription) -> None:
        turn.state.queue(subscription.queue)
        self._by_queue.setdefault(subscription.queue, {})[subscription] = None
        turn.stirred[subscription.queue] = None

    def remove(self, turn: Turn, subscription: Subscription) -> None:
        if subscription in self:
            subscription.let_go()
            self._record(turn, subscription)
            del self._by_queue[subscription.queue][subscription]
            if not self._by_queue[subscription.queue]:
                del self._by_queue[subscription.queue]
            turn.stirred[subscription.queue] = turn.used[subscription.queue] = None

    def queue_deleted(self, turn: Turn, queue: str) -> None:
        why = Refused(Reason.QUEUE_NOT_FOUND, f"queue {quote(queue)} was deleted")
        for subscription in self._by_queue.pop(queue, ()):
            subscription.forget()
            self._orphans.add(subscription)
            turn.then(partial(subscription.end, why))
            turn.then(partial(self._orphans.remove, subscription))

    def settle(
        self, subscription: Subscription, how: How, sequences: Iterable[int], wait: int = 0
    ) -> None:
        if subscription in self and subscription.settle(how, sequences, wait):
            self._settling[subscription] = None

    def record_settlements(self, turn: Turn) -> None:
        settling, self._settling = self._settling, {}
        for subscription in settling:
            self._record(turn, subscription)

    def _record(self, turn: Turn, subscription: Subscription) -> None:
        for (how, wait), sequences in subscription.take_settled().items():
            rules.settle(turn, turn.state.queues[subscription.queue], sequences, how, wait)

    def credit(self, queue: Queue) -> int:
        return sum(each.credit for each in self._eligible(queue))

    def dispatch(self, turn: Turn, queue: Queue) -> None:
        """Hands out ready messages. That goes into the log with the rest of the turn, so
        `redelivered` is exact after a crash, at no further commit."""
        if line := self._by_queue.get(queue.name):
            willing = (each for each in self._eligible(queue) if each.credit)
            if takers := list(islice(willing, len(queue.ready))):
                shares = _deal(turn, queue, takers)
                if not queue.settings.single_active:
                    # To the back of the line; who got least comes first again.
                    for taker in sorted(takers, key=shares.__getitem__):
                        line[taker] = line.pop(taker)

    def _eligible(self, queue: Queue) -> Iterable[Subscription]:
        """A single active consumer is the oldest, once no pull is unsettled."""
        line = self._by_queue.get(queue.name, ())
        return islice(line, 0 if queue.leases else 1) if queue.settings.single_active else line


def _deal(turn: Turn, queue: Queue, takers: list[Subscription]) -> dict[Subscription, int]:
    shares = _shares(takers, len(queue.ready))
    rest = queue.ready.first(sum(shares.values()))
    event = Event(delivered=Delivered(messages=turn.portion(queue, rest)))
    for taker in takers:
        sequences, rest = runs.split(rest, shares[taker])
        taker.credit -= shares[taker]
        turn.then(partial(taker.give, sequences, queue.redeliveries(sequences)))
    turn.emit(event)
    return shares


def _shares(takers: list[Subscription], messages: int) -> dict[Subscription, int]:
    """What dealing them out one by one would give each, within its credit."""
    shares: dict[Subscription, int] = {}
    by_credit = sorted(takers, key=lambda each: each.credit)
    for index, taker in enumerate(by_credit):
        if taker.credit > messages // (len(takers) - index):
            break
        shares[taker] = taker.credit
        messages -= taker.credit
    others = [each for each in takers if each not in shares]
    for index, taker in enumerate(others):
        shares[taker] = messages // len(others) + (index < messages % len(others))
    return shares
