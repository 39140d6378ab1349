"""Stores a channel's flows, at once or as a transaction, with confirms and returns."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from operator import itemgetter

from exchanged.access.sending import enforce_rights
from exchanged.amqp.deliveries import Deliveries, Settled, returned
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.flow import Flow
from exchanged.amqp.line import DISK, ITEM_WEIGHT, Line
from exchanged.amqp.methods import Method
from exchanged.engine import commands
from exchanged.engine.rules import How
from exchanged.engine.subscription import Subscription
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused
from exchanged.state import publishing
from exchanged.state.batch import Batch, check_batch
from exchanged.state.routed_batch import RoutedBatch
from exchanged.v1 import event_pb2
from exchanged.v1.event_pb2 import Event
from exchanged.v1.messaging_pb2 import OUTCOME_UNROUTED

_BLOCKED_SECONDS = 0.25


@dataclass(slots=True)
class _Work:
    """A flow or a transaction, with its delivery tags looked up."""

    messages: list[bytes] = field(default_factory=list)
    mandatory: list[int] = field(default_factory=list)
    # Each with the number of messages that came before it.
    settled: list[tuple[int, Settled]] = field(default_factory=list)
    # The mistake that cut it short.
    fault: Fault | None = None
    weight: int = 0


class Publishing:
    def __init__(self, line: Line, deliveries: Deliveries) -> None:
        self._line = line
        self._visit = line.visit
        self._deliveries = deliveries
        # How many publishes have been answered, once confirms are on.
        self._confirmed: int | None = None
        self._transaction: _Work | None = None

    def confirm_select(self, no_wait: bool) -> None:
        if self._transaction:
            raise Fault(Code.PRECONDITION_FAILED, "a channel with transactions cannot confirm")
        self._confirmed = self._confirmed or 0
        if not no_wait:
            self._line.send(Method.CONFIRM_SELECT_OK)

    def tx_select(self) -> None:
        if self._confirmed is not None:
            raise Fault(Code.PRECONDITION_FAILED, "a channel with confirms has no transactions")
        self._transaction = self._transaction or _Work()
        self._line.send(Method.TX_SELECT_OK)

    def tx_commit(self) -> None:
        work = self._end_transaction()
        self._store(work, self._check(work), partial(self._line.send, Method.TX_COMMIT_OK))

    def tx_rollback(self) -> None:
        self._deliveries.restore(settled for _, settled in self._end_transaction().settled)
        self._line.send(Method.TX_ROLLBACK_OK)

    def close(self) -> None:
        self._line.set_blocked(False)
        if self._transaction:
            self._end_transaction()

    def take(self, flow: Flow) -> None:
        work = _Work(flow.messages, flow.mandatory)
        for each in flow.settlements:
            try:
                work.settled.append((each.place, self._deliveries.take(each)))
            except Fault as fault:
                work.fault = Fault.of(fault, each.method)
                del work.messages[each.place :]
                break
        if work.fault and self._transaction:
            raise work.fault
        if self._transaction:
            self._add_to(self._transaction, work)
        elif work.messages or work.fault or not _are_acks(work):
            self._store(work, self._check(work))
        else:
            # Nothing need wait for these, so they may wait for a commit to share.
            for (how, subscription), sequences in _by_holder(work, 0).items():
                self._visit.driver.settle(subscription, how, sequences)

    def _add_to(self, transaction: _Work, work: _Work) -> None:
        weight = sum(map(len, work.messages))
        weight += ITEM_WEIGHT * (len(work.messages) + len(work.settled))
        transaction.weight += weight
        self._visit.keep(weight)
        transaction.mandatory += [len(transaction.messages) + index for index in work.mandatory]
        transaction.messages += work.messages
        transaction.settled += work.settled
        if work.messages:
            self._line.ask(partial(_rehearse, self._check(work)))

    def _end_transaction(self) -> _Work:
        if not self._transaction:
            raise Fault(Code.PRECONDITION_FAILED, "the channel has not selected transactions")
        work, self._transaction = self._transaction, _Work()
        self._visit.keep(-work.weight)
        return work

    def _check(self, work: _Work) -> Batch:
        visit, everything = self._visit, range(len(work.messages))
        batch = check_batch(work.messages, visit.door.body_limit)
        name = visit.caller.user.name or visit.hello.name
        enforce_rights(batch, everything, visit.caller, visit.vhost, name)
        return batch

    def _store(self, work: _Work, batch: Batch, then: Callable[[], None] = lambda: None) -> None:
        atomic = bool(self._transaction)

        def run(vhost: VirtualHost, turn: Turn) -> RoutedBatch | None:
            if work.messages and vhost.disk_is_low():
                return None
            decision = RoutedBatch(Event(), 0, [], {})
            if work.messages:
                decision = commands.publish(batch, atomic, halt=True)(vhost, turn)
            before = _stored(decision)
            for (how, subscription), sequences in _by_holder(work, before).items():
                vhost.consumers.settle(subscription, how, sequences)
            vhost.consumers.record_settlements(turn)
            return decision

        self._ask(run, partial(self._answer, work, then))

    def _ask(
        self, run: commands.Run[RoutedBatch | None], then: Callable[[RoutedBatch], None]
    ) -> None:
        """Again and again while the disk is low."""

        def answered(decision: RoutedBatch | None) -> None:
            self._line.set_blocked(decision is None)
            if decision:
                then(decision)
            elif not self._visit.ended.is_set():
                again = self._line.pause(DISK, partial(self._ask, run, then))
                asyncio.get_running_loop().call_later(_BLOCKED_SECONDS, again)

        self._line.ask(run, answered)

    def _answer(self, work: _Work, then: Callable[[], None], decision: RoutedBatch) -> None:
        count = _stored(decision)
        for index in work.mandatory:
            if index < count and decision.outcomes[index] == OUTCOME_UNROUTED:
                self._visit.link.reply(returned(self._line, work.messages[index]))
        if self._confirmed is not None and count:
            sizes = [(False, count)]
            if decision.refusals:
                alike = groupby(range(count), decision.refusals.__contains__)
                sizes = [(refused, len(list(indexes))) for refused, indexes in alike]
            for refused, size in sizes:
                self._confirmed += size
                if refused:
                    self._line.send(Method.BASIC_NACK, self._confirmed, size > 1, False)
                else:
                    self._line.send(Method.BASIC_ACK, self._confirmed, size > 1)
        if count < len(work.messages):
            raise decision.refusals[count].fresh()
        if work.fault:
            raise work.fault
        then()


def _rehearse(batch: Batch, vhost: VirtualHost, turn: Turn) -> None:
    """A mistake in a transaction is told at once, as RabbitMQ tells it."""
    refusals = dict(batch.refusals)
    publishing.find_routes(turn.state, batch, refusals)
    if refusals:
        raise refusals[min(refusals)]


def _stored(decision: RoutedBatch) -> int:
    """How many messages came before the first whose refusal closes the channel."""
    refusals: dict[int, Refused] = decision.refusals
    fatal = (index for index, why in refusals.items() if why.reason is not Reason.QUEUE_FULL)
    return min(fatal, default=len(decision.outcomes))


def _are_acks(work: _Work) -> bool:
    return all(settled.how == event_pb2.SETTLEMENT_ACKED for _, settled in work.settled)


def _by_holder(work: _Work, through: int) -> dict[tuple[How, Subscription], list[int]]:
    """The sequences of the settlements that came after no more than so many messages."""
    found: dict[tuple[How, Subscription], list[int]] = {}
    for place, (how, held) in work.settled:
        if place <= through:
            for subscription, alike in groupby(held, itemgetter(1)):
                found.setdefault((how, subscription), []).extend(map(itemgetter(2), alike))
    return found
