"""Knows each queue's consumers, dispatches ready messages to them, and records what they settle."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

from exchanged.engine import queue_rules
from exchanged.engine.subscription import How, Settlement, SharedPrefetch, Subscription
from exchanged.engine.turn import Turn
from exchanged.errors import Reason, Refused, quote
from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.state.queue_settings import QueueSettings
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import SETTLEMENT_ABANDONED, SETTLEMENT_ACKED

# The work of sending a frame to one consumer.
_DELIVERY_WORK = 100
# Returning a message with a TTL of its own takes a read, so a consumer returns this many a turn.
_RETURNS_WITH_TTLS = 1000
# A consumer that settles half of what it holds within this many turns is waiting for the broker.
_PROMPT_TURNS = 8
# The acks of more consumers than this are worth a commit of their own.
_FEW = 32
# An ordered set.
_Consumers = dict[Subscription, None]


class Consumers:
    def __init__(self) -> None:
        # By queue: its consumers, oldest first; those of them that may have credit, with the next
        # to be served first; and the holders, which get nothing more but have messages to settle.
        self._consumers: dict[str, _Consumers] = {}
        self._waiting: dict[str, _Consumers] = {}
        self._holders: dict[str, _Consumers] = {}
        self._settling: _Consumers = {}
        self._freed: dict[SharedPrefetch, None] = {}
        # Their queue is deleted, but that is not yet on disk.
        self._orphans: set[Subscription] = set()

    def __contains__(self, subscription: Subscription) -> bool:
        return self._is_consuming(subscription) or subscription in self._holders.get(
            subscription.queue, ()
        )

    def _is_consuming(self, subscription: Subscription) -> bool:
        return subscription in self._consumers.get(subscription.queue, ())

    def count(self, queue: str) -> int:
        return len(self._consumers.get(queue, ()))

    def is_waited_on(self, queue: str) -> bool:
        return queue in self._waiting

    def credit(self, queue: Queue) -> int:
        return sum(each.credit for each in self._eligible(queue))

    def add(self, turn: Turn, subscription: Subscription) -> None:
        name = subscription.queue
        check_exclusive(subscription, turn.state.queue(name).settings)
        other = next(iter(self._consumers.get(name, ())), None)
        if other and (other.exclusive or subscription.exclusive):
            whose = "an exclusive consumer" if other.exclusive else "consumers already"
            raise Refused(
                Reason.EXCLUSIVE_CONSUMER,
                f"queue {quote(name)} has {whose}, and is not to be shared; try again later",
            )
        self._consumers.setdefault(name, {})[subscription] = None
        if subscription.shared:
            subscription.shared.consumers[subscription] = None
        self.resume(turn, subscription)

    def resume(self, turn: Turn, subscription: Subscription) -> None:
        """Call this when the consumer may have credit again."""
        turn.dirty[subscription.queue] = None
        if (shared := subscription.shared) and shared.blocked:
            self._freed[shared] = None
            if self._is_consuming(subscription):
                shared.blocked[subscription] = None
        elif self._is_consuming(subscription):
            self._waiting.setdefault(subscription.queue, {})[subscription] = None

    def stop(self, subscription: Subscription) -> bool:
        """Stops deliveries to the consumer. Returns whether it was the last one of its queue."""
        if not self._is_consuming(subscription):
            return False
        _discard(self._consumers, subscription)
        _discard(self._waiting, subscription)
        self._holders.setdefault(subscription.queue, {})[subscription] = None
        if shared := subscription.shared:
            del shared.consumers[subscription]
            shared.blocked.pop(subscription, None)
        return subscription.queue not in self._consumers

    def release(self, turn: Turn, subscription: Subscription, keep_unacked: bool) -> None:
        """Returns the messages of a stopped consumer to their queue."""
        if subscription in self:
            if not keep_unacked:
                subscription.settle(SETTLEMENT_ABANDONED, None)
            subscription.recall()
            self._record(turn, [subscription])

    def queue_deleted(self, turn: Turn, queue: str) -> None:
        for subscription in list(self._consumers.get(queue, ())):
            self.stop(subscription)
        for subscription in self._holders.pop(queue, ()):
            subscription.forget()
            self._settling.pop(subscription, None)
            self.resume(turn, subscription)
            self._orphans.add(subscription)
            why = Refused(Reason.QUEUE_NOT_FOUND, f"queue {quote(queue)} was deleted")
            turn.then(partial(subscription.end, why))
            turn.then(partial(self._orphans.remove, subscription))

    def end_all(self, why: Refused) -> None:
        for each in self._orphans.union(*self._consumers.values(), *self._holders.values()):
            each.end(why)

    # Settling.

    @property
    def have_settled(self) -> bool:
        return bool(self._settling)

    def is_returning_to(self, queue: str) -> bool:
        return any(each.queue == queue and each.has_settled for each in self._settling)

    def only_acks(self, state: State) -> bool:
        """Whether there are settlements, all are acks, and no queue has a use for their credit."""
        if len(self._settling) > _FEW:
            return False
        for each in self._settling:
            if state.queues[each.queue].ready_count and self._is_consuming(each):
                return False
            if not each.has_only_acked or (each.shared and each.shared.blocked):
                return False
        return bool(self._settling)

    def settle(self, settlements: Iterable[Settlement]) -> None:
        """Notes the settlements, which `record_settlements` later turns into events."""
        alike: dict[tuple[Subscription, How, int], list[int]] = {}
        for subscription, how, sequences, wait, _ in settlements:
            alike.setdefault((subscription, how, wait), []).extend(sequences)
        for (subscription, how, wait), sequences in alike.items():
            if subscription in self and subscription.settle(how, runs.of_any(sequences), wait):
                self._settling[subscription] = None

    def sent(self, state: State, subscription: Subscription) -> None:
        """A paced consumer has credit again."""
        if self._is_consuming(subscription):
            self._waiting.setdefault(subscription.queue, {})[subscription] = None
            if state.queues[subscription.queue].ready_count:
                self._settling[subscription] = None

    def record_settlements(self, turn: Turn) -> None:
        settling, self._settling = self._settling, {}
        self._record(turn, settling)

    def _record(self, turn: Turn, subscriptions: Iterable[Subscription]) -> None:
        # The acks of all consumers of a queue share one event.
        acked: dict[str, Runs] = {}
        for each in subscriptions:
            queue, before = turn.state.queues[each.queue], each.unsettled
            most = _RETURNS_WITH_TTLS if queue.has_own_ttls else None
            for (how, wait), sequences in each.take_settled(most).items():
                if how == SETTLEMENT_ACKED:
                    runs.toggle_in(acked.setdefault(each.queue, []), sequences)
                else:
                    queue_rules.settle(turn, queue, sequences, how, wait)
            if each.has_settled:
                self._settling[each] = None
            self.resume(turn, each)
            if not each.unsettled and each.queue in self._holders:
                _discard(self._holders, each)
            is_prompt = turn.number - each.last_served <= _PROMPT_TURNS
            if is_prompt and (each.paced or 2 * each.unsettled <= before) and queue.ready_count:
                turn.wanted = queue
        for name, sequences in acked.items():
            turn.emit_settled(turn.state.queues[name], sequences, SETTLEMENT_ACKED)

    # Dispatching.

    @property
    def have_room(self) -> bool:
        """Whether a shared prefetch that was full may have room again."""
        return bool(self._freed)

    def unblocked(self) -> Iterator[str]:
        """The queues of the consumers that wait for a shared prefetch, longest wait first, for as
        long as it has room. Each must be dispatched before the next is asked for."""
        while self._freed:
            del self._freed[shared := next(iter(self._freed))]
            while shared.blocked and not shared.is_full:
                del shared.blocked[first := next(iter(shared.blocked))]
                self._waiting.setdefault(first.queue, {})[first] = None
                yield first.queue

    def dispatch(self, turn: Turn, queue: Queue) -> None:
        """Shares the ready messages among the consumers that have credit. That is logged with the
        rest of the turn, so `redelivered` is exact after a crash, at no further commit."""
        line = self._waiting.get(queue.name, {})
        while ready := queue.ready_count:
            credits: dict[Subscription, int] = {}
            spent: list[Subscription] = []
            for each in self._eligible(queue):
                if not (credit := each.credit):
                    spent.append(each)
                    continue
                credits[each] = credit
                if len(credits) == ready:
                    break
            for each in spent:
                _discard(self._waiting, each)
                if each.shared and each.shared.is_full:
                    each.shared.blocked[each] = None
            if not credits:
                return
            shares = _shares(credits, ready)
            _deliver(turn, queue, shares)
            if len(line) > 1:
                # To the back of the line, where the one who got least stands first.
                for taker in sorted(shares, key=shares.__getitem__):
                    line[taker] = line.pop(taker, None)

    def give_one(self, turn: Turn, queue: Queue, holder: Subscription) -> None:
        """Gives the next ready message to a basic.get."""
        self._holders.setdefault(queue.name, {})[holder] = None
        _deliver(turn, queue, {holder: 1})

    def _eligible(self, queue: Queue) -> Iterable[Subscription]:
        """A single active consumer is the oldest, once no pull is unsettled."""
        if queue.settings.single_active:
            return islice(self._consumers.get(queue.name, ()), 0 if queue.leases else 1)
        return self._waiting.get(queue.name, ())


def check_exclusive(subscription: Subscription, settings: QueueSettings) -> None:
    if settings.single_active and subscription.exclusive:
        detail = "has a single active consumer, which cannot be exclusive"
        raise Refused(Reason.EXCLUSIVE_CONSUMER, f"queue {quote(subscription.queue)} {detail}")


def _discard(by_queue: dict[str, _Consumers], subscription: Subscription) -> None:
    if members := by_queue.get(subscription.queue):
        members.pop(subscription, None)
        if not members:
            del by_queue[subscription.queue]


def _deliver(turn: Turn, queue: Queue, shares: dict[Subscription, int]) -> None:
    total = 0
    for taker, share in shares.items():
        if taker.shared and taker.shared.limit:
            # Those who share a prefetch may not all get what they had credit for.
            shares[taker] = share = min(share, taker.credit)
        taker.use_credit(share)
        total += share
    taken = queue.upcoming(total)
    rest = taken[:]
    for taker, share in shares.items():
        if share:
            sequences, rest = runs.split(rest, share)
            taker.last_served = turn.number
            turn.then(partial(taker.give, sequences, queue.redeliveries(sequences)))
    turn.emit_delivered(queue, taken)
    turn.spend(_DELIVERY_WORK * len(shares))


def _shares(credits: dict[Subscription, int], messages: int) -> dict[Subscription, int]:
    """What each would get if the messages were handed round one by one, within its credit."""
    if sum(credits.values()) <= messages:
        return credits
    if len(credits) == messages:
        return dict.fromkeys(credits, 1)
    shares: dict[Subscription, int] = {}
    for index, taker in enumerate(sorted(credits, key=credits.__getitem__)):
        if credits[taker] > messages // (len(credits) - index):
            break
        shares[taker] = credits[taker]
        messages -= credits[taker]
    others = [each for each in credits if each not in shares]
    for index, taker in enumerate(others):
        shares[taker] = messages // len(others) + (index < messages % len(others))
    return {each: shares[each] for each in credits}
