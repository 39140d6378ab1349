"""Recovers what the database has lost, from a copy that a node has set aside.

This runs in the `exchanged cluster recover` command. It reads the copy as a stopped store, and
publishes to the cluster as an ordinary client.
"""

import heapq
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

from exchanged.client import (
    AlreadyExists,
    Client,
    Confirmation,
    ExchangedError,
    FailedPrecondition,
    InvalidArgument,
    Message,
    NotFound,
    Outcome,
    PermissionDenied,
    ResourceExhausted,
)
from exchanged.client._messages import read_message
from exchanged.client._topology import read_binding
from exchanged.client._values import read_table
from exchanged.errors import Reason, quote
from exchanged.log.copies import Fork
from exchanged.log.recovery import Replay, finish
from exchanged.log.store import Store
from exchanged.routing.router import Binding
from exchanged.state import runs
from exchanged.state.delayed_batches import span
from exchanged.state.vhost import BUILT_IN
from exchanged.v1.messaging_pb2 import ConsumeResponse, Delivery

_DELAY = "x-delay"
_UNCONFIRMED = 1000
_ROUTES_KEPT = 1000
# These errors concern one message. Any other error would affect all the remaining ones too.
_REFUSALS = (FailedPrecondition, InvalidArgument, NotFound, PermissionDenied, ResourceExhausted)


class LostMessage(NamedTuple):
    delivery: Delivery
    queues: list[str]
    # The delayed exchanges that held the message, each with the due time.
    holders: dict[str, int]


class LostTail:
    """The topology and the unconsumed messages that a copy gained after its fork, the point where
    it and the database diverge."""

    def __init__(self, store: Store, name: str, fork: Fork) -> None:
        replay = Replay(store, name)
        finish(replay.steps())
        self.state = state = replay.state
        self._store = store
        self._fork = fork
        # Exclusive queues, and empty auto-delete queues, would have gone with their consumers.
        self._queues = {
            name: queue
            for name, queue in state.queues.items()
            if name not in state.exclusive and (len(queue) or not queue.declaration.auto_delete)
        }
        self.exchanges = [name for name in state.exchanges if name not in BUILT_IN]
        self.queues = list(self._queues)
        self.bindings = [
            binding
            for exchange in state.exchanges.values()
            for binding in exchange.bindings
            if binding.source
            and (binding.destination.kind == "exchange" or binding.destination.name in self._queues)
        ]
        if fork.position >= replay.history.snapshots[0].mark.position:
            self._keep_only_new_topology()

    def _keep_only_new_topology(self) -> None:
        """The database still has what was declared before the fork, unless it was deleted on
        purpose."""
        exchanges, queues, bindings = set(), set(), set()
        with self._store.read() as tables:
            for _, record in tables.records(after=self._fork.position):
                for event in record.events:
                    if event.HasField("exchange_declared"):
                        exchanges.add(event.exchange_declared.name)
                    elif event.HasField("queue_declared"):
                        queues.add(event.queue_declared.name)
                    elif event.HasField("bound"):
                        bindings.add(Binding.from_proto(event.bound))
        self.exchanges = [each for each in self.exchanges if each in exchanges]
        self.queues = [each for each in self.queues if each in queues]
        self.bindings = [each for each in self.bindings if each in bindings]

    def messages(self) -> Iterator[LostMessage]:
        """Yields the lost messages in the order of their sequences."""
        start, end = self._fork.sequence, self.state.next_sequence
        places = [_at(queue.between(start, end), name, 0) for name, queue in self._queues.items()]
        with self._store.read() as tables:
            places += [
                _at(span(hold), hold.exchange, hold.due)
                for hold in tables.delays.every_hold()
                if hold.first_sequence >= start
                and hold.epoch == self.state.epochs.get(hold.exchange)
            ]
            for sequence, group in groupby(heapq.merge(*places), itemgetter(0)):
                (delivery,) = ConsumeResponse.FromString(tables.messages.entry(sequence)).deliveries
                # If the message was first published before the fork, the database still has it
                # where it was then, and will move it on from there.
                if (delivery.origin or sequence) >= start:
                    found = list(group)
                    queues = [name for _, name, due in found if not due]
                    holders = {name: due for _, name, due in found if due}
                    yield LostMessage(delivery, queues, holders)


def _at(sequences: runs.Runs, name: str, due: int) -> Iterator[tuple[int, str, int]]:
    return ((sequence, name, due) for sequence in runs.each(sequences))


@dataclass
class RecoveryReport:
    missing: int = 0
    published: int = 0
    # Messages that the cluster already had, going by their idempotency keys.
    duplicates: int = 0
    # The text of each problem, with how often it occurred.
    problems: Counter[str] = field(default_factory=Counter)


def recover(lost: LostTail, client: Client) -> RecoveryReport:
    report = RecoveryReport()
    _declare(lost, client, report)
    sender = _Sender(lost, client, report)
    for missing in lost.messages():
        report.missing += 1
        sender.send(missing)
    sender.await_confirms(0)
    return report


def _declare(lost: LostTail, client: Client, report: RecoveryReport) -> None:
    """Declares the lost topology. Anything that has been declared again since is left as it is."""
    state = lost.state
    if state.name not in [vhost.name for vhost in client.list_vhosts()]:
        client.declare_vhost(state.name)
    for exchange in (state.exchanges[name].declaration for name in lost.exchanges):
        with suppress(AlreadyExists):
            client.declare_exchange(
                exchange.name,
                exchange.type,
                arguments=read_table(exchange.arguments),
                transient=exchange.transient,
                auto_delete=exchange.auto_delete,
                internal=exchange.internal,
                keep_unknown_arguments=True,
            )
    for queue in (state.queues[name].declaration for name in lost.queues):
        with suppress(AlreadyExists):
            client.declare_queue(
                queue.name,
                arguments=read_table(queue.arguments),
                transient=queue.transient,
                auto_delete=queue.auto_delete,
                keep_unknown_arguments=True,
            )
    for binding in (read_binding(each.to_proto()) for each in lost.bindings):
        try:
            client.bind(**vars(binding))
        except _REFUSALS as error:
            report.problems[error.detail] += 1


class _Destinations(NamedTuple):
    queues: frozenset[str] = frozenset()
    holders: frozenset[str] = frozenset()


class _Sent(NamedTuple):
    confirmation: Confirmation
    message: Message
    # An idempotency key that no publisher has used.
    key: str


class _Sender:
    """Publishes each message through its original exchange if that still routes it to where it was,
    so that it keeps its exchange and routing key. Otherwise it is sent there directly."""

    def __init__(self, lost: LostTail, client: Client, report: RecoveryReport) -> None:
        self._client = client
        self._report = report
        self._internal = lost.state.internal
        self._queues = {queue.name for queue in client.list_queues()}
        self._routes: dict[str, _Destinations] = {}
        self._own_keys: set[str] = set()
        self._accepts_user_id: dict[str, bool] = {}
        self._unconfirmed: deque[_Sent] = deque()

    def send(self, missing: LostMessage) -> None:
        delivery, queues, holders = missing
        if absent := [name for name in queues if name not in self._queues]:
            # If it were sent to its other queues now, a later run would duplicate it there.
            self._report.problems[f"there is no queue {quote(absent[0])}; declare it first"] += 1
            return
        message = read_message(delivery.message)
        key = f"recovered-{delivery.sequence}-{delivery.publish_time.ToNanoseconds()}"
        if (
            not holders
            and _DELAY in (message.headers or {})
            and self._destinations(message).holders
        ):
            message = _with_headers(message, {_DELAY: 0})
        reached = self._destinations(message)
        if holders:
            left = max(holders.values()) - time.time_ns()
            message = _with_headers(message, {_DELAY: max(0, -(-left // 10**6))})
        if reached.queues.intersection(queues) or reached.holders.intersection(holders):
            self._publish(message, key, self._own_key(delivery))
        address = {"x-original-exchange": message.exchange}
        for name in holders:
            if name not in reached.holders:
                moved = replace(_with_headers(message, address), exchange=name)
                self._publish(moved, f"{key}-held-{xxh3_64_hexdigest(name.encode())}")
        address["x-original-routing-key"] = message.routing_key
        for name in queues:
            if name not in reached.queues:
                moved = replace(_with_headers(message, address), exchange="", routing_key=name)
                self._publish(moved, f"{key}-queued-{xxh3_64_hexdigest(name.encode())}")

    def _own_key(self, delivery: Delivery) -> str | None:
        """The publisher's idempotency key, which catches the publisher's own retry. None if the key
        may belong to another message too: a dead letter has the key of its original, and a
        publisher may reuse a key after the deduplication window."""
        key = delivery.message.idempotency_key
        if not key or delivery.origin or key in self._own_keys:
            return None
        self._own_keys.add(key)
        return key

    def _destinations(self, message: Message) -> _Destinations:
        if message.exchange in self._internal:
            return _Destinations()
        address = repr((message.exchange, message.routing_key, message.headers))
        if address not in self._routes:
            if len(self._routes) >= _ROUTES_KEPT:
                self._routes.clear()
            self._routes[address] = _Destinations()
            with suppress(NotFound, InvalidArgument):
                route = self._client.explain(
                    message.exchange, message.routing_key, headers=message.headers
                )
                holders = frozenset(step.exchange for step in route.steps if step.held)
                self._routes[address] = _Destinations(frozenset(route.queues), holders)
        return self._routes[address]

    def _publish(self, message: Message, key: str, own_key: str | None = None) -> None:
        message = replace(message, idempotency_key=own_key or key)
        if message.amqp and (user := message.amqp.user_id) is not None:
            if user not in self._accepts_user_id:
                # The only way to learn whether the cluster accepts this user_id is to try it.
                first = self._submit(message, key)
                self._accepts_user_id[user] = not _is_wrong_user(first)
                if self._accepts_user_id[user]:
                    self._unconfirmed.append(first)
                    return
            if not self._accepts_user_id[user]:
                message = replace(message, amqp=replace(message.amqp, user_id=None))
                message = _with_headers(message, {"x-original-user-id": user})
        self._unconfirmed.append(self._submit(message, key))
        self.await_confirms(_UNCONFIRMED)

    def _submit(self, message: Message, key: str) -> _Sent:
        return _Sent(self._client.publish_nowait(**vars(message)), message, key)

    def await_confirms(self, leaving: int) -> None:
        """Waits until at most `leaving` publishes are unconfirmed."""
        while len(self._unconfirmed) > leaving:
            confirmation, message, key = self._unconfirmed.popleft()
            try:
                receipt = confirmation.result()
            except _REFUSALS as error:
                self._report.problems[error.detail] += 1
                continue
            if (receipt.duplicate_of or receipt).outcome is not Outcome.UNROUTED:
                self._report.duplicates += bool(receipt.duplicate_of)
                self._report.published += not receipt.duplicate_of
            elif message.idempotency_key != key:
                # The publisher's retry came while the binding was missing.
                self._unconfirmed.append(self._submit(replace(message, idempotency_key=key), key))
            else:
                self._report.problems["a message reached no queue; its route has just changed"] += 1


def _is_wrong_user(sent: _Sent) -> bool:
    try:
        sent.confirmation.result()
    except ExchangedError as error:
        return error.reason == Reason.WRONG_USER_ID.name
    return False


def _with_headers(message: Message, more: dict[str, str] | dict[str, int]) -> Message:
    return replace(message, headers={**(message.headers or {}), **more})
