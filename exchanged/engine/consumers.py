"""Who consumes which queue, and whose turn it is."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

from exchanged.engine import rules
from exchanged.engine.rules import How
from exchanged.engine.subscription import Subscription, Window
from exchanged.engine.turn import Turn
from exchanged.errors import Reason, Refused, quote
from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.state.queue_settings import QueueSettings
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Delivered, Event


class Consumers:
    def __init__(self) -> None:
        # Ordered sets: the first is next in turn.
        self._lines: dict[str, dict[Subscription, None]] = {}
        # These take no turn, but have messages to settle.
        self._holders: dict[str, set[Subscription]] = {}
        self._settling: dict[Subscription, None] = {}
        # An ordered set of those that may have room again.
        self._windows: dict[Window, None] = {}
        # Their queue is deleted, but not yet on disk.
        self._orphans: set[Subscription] = set()

    def end_all(self, why: Refused) -> None:
        for subscription in self._orphans.union(*self._lines.values(), *self._holders.values()):
            subscription.end(why)
        self._lines.clear()
        self._holders.clear()

    def __contains__(self, subscription: Subscription) -> bool:
        name = subscription.queue
        return subscription in self._lines.get(name, ()) or subscription in self._holders.get(
            name, ()
        )

    def count(self, queue: str) -> int:
        return len(self._lines.get(queue, ()))

    @property
    def have_settled(self) -> bool:
        return bool(self._settling)

    def only_acks(self, state: State) -> bool:
        """There are settlements, all are acks, and no queue has a use for the credit."""
        return bool(self._settling) and all(
            each.has_only_acked
            and not state.queues[each.queue].ready_count
            and not (each.window and each.window.blocked)
            for each in self._settling
        )

    def add(self, turn: Turn, subscription: Subscription) -> None:
        name = subscription.queue
        check_exclusive(subscription, turn.state.queue(name).settings)
        other = next(iter(self._lines.get(name, ())), None)
        if other and (other.exclusive or subscription.exclusive):
            whose = "an exclusive consumer" if other.exclusive else "consumers already"
            raise Refused(
                Reason.EXCLUSIVE_CONSUMER,
                f"queue {quote(name)} has {whose}, and is not to be shared; try again later",
            )
        self._lines.setdefault(name, {})[subscription] = None
        if subscription.window:
            subscription.window.consumers.add(subscription)
        turn.dirty[name] = None

    def stop(self, turn: Turn, subscription: Subscription, let_go: bool) -> bool:
        """It gets no more and, unless it is to `let_go`, keeps what it holds until that is
        settled. True if it was the queue's last consumer."""
        if subscription not in self:
            return False
        name = subscription.queue
        if was_in_line := subscription in self._lines.get(name, ()):
            del self._lines[name][subscription]
            if not self._lines[name]:
                del self._lines[name]
            self._holders.setdefault(name, set()).add(subscription)
            turn.dirty[name] = turn.used[name] = None
        if subscription.window:
            subscription.window.remove(subscription)
        if let_go:
            subscription.let_go()
        else:
            subscription.recall()
        self._record(turn, subscription)
        return was_in_line and name not in self._lines

    def hand_one(self, turn: Turn, queue: Queue, holder: Subscription) -> None:
        """The first ready message, to one that takes no turns."""
        self._holders.setdefault(queue.name, set()).add(holder)
        holder.charge(1)
        _deal(turn, queue, {holder: 1})

    def queue_deleted(self, turn: Turn, queue: str) -> None:
        why = Refused(Reason.QUEUE_NOT_FOUND, f"queue {quote(queue)} was deleted")
        for subscription in (*self._lines.pop(queue, ()), *self._holders.pop(queue, ())):
            subscription.forget()
            if subscription.window:
                subscription.window.remove(subscription)
                self._windows[subscription.window] = None
            self._orphans.add(subscription)
            turn.then(partial(subscription.end, why))
            turn.then(partial(self._orphans.remove, subscription))

    def settle(
        self, subscription: Subscription, how: How, sequences: Iterable[int], wait: int = 0
    ) -> None:
        if subscription in self and subscription.settle(how, sequences, wait):
            self._settling[subscription] = None

    def sent(self, state: State, subscription: Subscription) -> None:
        """A paced consumer has credit again."""
        if subscription in self and state.queues[subscription.queue].ready_count:
            self._settling[subscription] = None

    def record_settlements(self, turn: Turn) -> None:
        settling, self._settling = self._settling, {}
        for subscription in settling:
            self._record(turn, subscription)

    def _record(self, turn: Turn, subscription: Subscription) -> None:
        name = subscription.queue
        for (how, wait), sequences in subscription.take_settled().items():
            rules.settle(turn, turn.state.queues[name], sequences, how, wait)
        turn.dirty[name] = None
        if subscription.window and subscription.window.blocked:
            self._windows[subscription.window] = None
        if not subscription.unsettled and (holders := self._holders.get(name)):
            holders.discard(subscription)
            if not holders:
                del self._holders[name]

    def unblocked(self) -> Iterator[str]:
        """The queues of the consumers that wait for a shared prefetch, longest wait first, for as
        long as it has room. Each must be dispatched before the next is asked for."""
        windows, self._windows = self._windows, {}
        for window in windows:
            while window.blocked and not window.is_full:
                del window.blocked[first := next(iter(window.blocked))]
                yield first.queue

    def credit(self, queue: Queue) -> int:
        return sum(each.credit for each in self._eligible(queue))

    def dispatch(self, turn: Turn, queue: Queue) -> None:
        """Hands out ready messages. That goes into the log with the rest of the turn, so
        `redelivered` is exact after a crash, at no further commit."""
        line = self._lines.get(queue.name)
        # A second round is for what those who share a window could not take after all.
        while line and queue.ready_count:
            willing = (each for each in self._eligible(queue) if each.credit)
            if not (takers := list(islice(willing, queue.ready_count))):
                for each in self._eligible(queue):
                    if each.window and each.window.is_full:
                        each.window.blocked[each] = None
                return
            shares = _shares(takers, queue.ready_count)
            for taker in takers:
                shares[taker] = min(shares[taker], taker.credit)
                taker.charge(shares[taker])
            _deal(turn, queue, {taker: shares[taker] for taker in takers if shares[taker]})
            if not queue.settings.single_active:
                # To the back of the line; who got least comes first again.
                for taker in sorted(takers, key=shares.__getitem__):
                    line[taker] = line.pop(taker)

    def _eligible(self, queue: Queue) -> Iterable[Subscription]:
        """A single active consumer is the oldest, once no pull is unsettled."""
        line = self._lines.get(queue.name, ())
        return islice(line, 0 if queue.leases else 1) if queue.settings.single_active else line


def check_exclusive(subscription: Subscription, settings: QueueSettings) -> None:
    if settings.single_active and subscription.exclusive:
        raise Refused(
            Reason.EXCLUSIVE_CONSUMER,
            f"queue {quote(subscription.queue)} has a single active consumer, which cannot be "
            "exclusive",
        )


def _deal(turn: Turn, queue: Queue, shares: dict[Subscription, int]) -> None:
    rest = queue.upcoming(sum(shares.values()))
    event = Event(delivered=Delivered(messages=turn.portion(queue, rest)))
    for taker, share in shares.items():
        sequences, rest = runs.split(rest, share)
        turn.then(partial(taker.give, sequences, queue.redeliveries(sequences)))
    turn.emit(event)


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
