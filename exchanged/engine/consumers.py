"""Who consumes which queue, and whose turn it is."""

from collections.abc import Iterable
from functools import partial
from itertools import islice

from exchanged.engine.subscription import How, Subscription
from exchanged.engine.turn import Turn
from exchanged.errors import Reason, Refused, quote
from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.state.runs import Runs
from exchanged.v1 import event_pb2
from exchanged.v1.event_pb2 import Event, Portion, Settled


class Consumers:
    def __init__(self) -> None:
        # Ordered sets: the first is next in turn.
        self._by_queue: dict[str, dict[Subscription, None]] = {}
        self._settling: dict[Subscription, None] = {}
        self._joined: list[str] = []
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

    def add(self, turn: Turn, subscription: Subscription) -> None:
        turn.state.queue(subscription.queue)
        self._by_queue.setdefault(subscription.queue, {})[subscription] = None
        self._joined.append(subscription.queue)

    def remove(self, turn: Turn, subscription: Subscription) -> None:
        if subscription in self:
            subscription.let_go()
            self._record(turn, subscription)
            del self._by_queue[subscription.queue][subscription]

    def queue_deleted(self, turn: Turn, queue: str) -> None:
        why = Refused(Reason.QUEUE_NOT_FOUND, f"queue {quote(queue)} was deleted")
        for subscription in self._by_queue.pop(queue, ()):
            subscription.forget()
            self._orphans.add(subscription)
            turn.then(partial(subscription.end, why))
            turn.then(partial(self._orphans.remove, subscription))

    def settle(self, subscription: Subscription, how: How, sequences: Iterable[int]) -> None:
        if subscription in self and subscription.settle(how, sequences):
            self._settling[subscription] = None

    def record_settlements(self, turn: Turn) -> None:
        settling, self._settling = self._settling, {}
        for subscription in settling:
            self._record(turn, subscription)

    def _record(self, turn: Turn, subscription: Subscription) -> None:
        for how, sequences in subscription.take_settled().items():
            turn.emit(_settled(subscription.queue, sequences, how))

    def dispatch(self, turn: Turn) -> None:
        """Hands out messages of the queues that this turn has stirred. That goes into the log
        with the rest, so `redelivered` is exact after a crash, at no further commit."""
        stirred, self._joined = self._joined, []
        if not self._by_queue:
            return
        for event in turn.events:
            stirred += _queues_stirred_by(event)
        for name in dict.fromkeys(stirred):
            if line := self._by_queue.get(name):
                _dispatch(turn, turn.state.queues[name], line)


def recall_all(turn: Turn) -> None:
    """After a start, nobody holds what the log says was out with consumers."""
    for queue in turn.state.queues.values():
        if queue.unacked:
            turn.emit(_settled(queue.name, queue.unacked.between(), event_pb2.SETTLEMENT_RECALLED))


def _settled(queue: str, sequences: Runs, how: How) -> Event:
    messages = Portion(queue=queue, sequences=runs.to_proto(sequences))
    return Event(settled=Settled(messages=messages, how=how))


def _queues_stirred_by(event: Event) -> list[str]:
    match event.WhichOneof("kind"):
        case "published":
            return [portion.queue for portion in event.published.queued]
        case "released":
            return [portion.queue for portion in event.released.routed.queued]
        case "settled":
            return [event.settled.messages.queue]
    return []


def _dispatch(turn: Turn, queue: Queue, line: dict[Subscription, None]) -> None:
    takers = list(islice((each for each in line if each.credit), len(queue.ready)))
    if not takers:
        return
    shares = _shares(takers, len(queue.ready))
    rest = queue.ready.first(sum(shares.values()))
    event = Event(delivered=Portion(queue=queue.name, sequences=runs.to_proto(rest)))
    for taker in takers:
        sequences, rest = runs.split(rest, shares[taker])
        taker.credit -= shares[taker]
        turn.then(partial(taker.give, sequences, queue.redeliveries(sequences)))
    turn.emit(event)
    # To the back of the line; who got least comes first again.
    for taker in sorted(takers, key=shares.__getitem__):
        line[taker] = line.pop(taker)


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
