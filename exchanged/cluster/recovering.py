"""Gets back what the database has lost, from a copy that a node has set aside.

It reads the copy as a stopped store, and sends to the cluster as any client does.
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
from exchanged.state.holds import span
from exchanged.state.vhost import BUILT_IN
from exchanged.v1.messaging_pb2 import ConsumeResponse, Delivery

_DELAY = "x-delay"
_UNCONFIRMED = 1000
_ROUTES_KEPT = 1000
# These concern one message. Any other error would meet all the rest too.
_REFUSALS = (FailedPrecondition, InvalidArgument, NotFound, PermissionDenied, ResourceExhausted)


class Missing(NamedTuple):
    delivery: Delivery
    queues: list[str]
    # The delayed exchanges that held it, each with the due time.
    holders: dict[str, int]


class LostPart:
    """What a copy has beyond its fork, and still had use for at its end."""

    def __init__(self, store: Store, name: str, fork: Fork) -> None:
        replay = Replay(store, name)
        finish(replay.steps())
        self.state = state = replay.state
        self._store = store
        self._fork = fork
        # The others would not have outlasted their consumers.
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
        """The database has the rest, unless somebody has deleted it since."""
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

    def messages(self) -> Iterator[Missing]:
        """In the order of their sequences."""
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
                # The database has an older message in its earlier place, and goes on from there.
                if (delivery.origin or sequence) >= start:
                    found = list(group)
                    queues = [name for _, name, due in found if not due]
                    yield Missing(delivery, queues, {name: due for _, name, due in found if due})


def _at(sequences: runs.Runs, name: str, due: int) -> Iterator[tuple[int, str, int]]:
    return ((sequence, name, due) for sequence in runs.each(sequences))


@dataclass
class Tally:
    missing: int = 0
    published: int = 0
    # The cluster knew their idempotency keys.
    duplicates: int = 0
    # How often each has happened.
    problems: Counter[str] = field(default_factory=Counter)


def recover(lost: LostPart, client: Client) -> Tally:
    tally = Tally()
    _declare(lost, client, tally)
    sender = _Sender(lost, client, tally)
    for missing in lost.messages():
        tally.missing += 1
        sender.send(missing)
    sender.await_confirms(0)
    return tally


def _declare(lost: LostPart, client: Client, tally: Tally) -> None:
    """What has been declared again meanwhile stays as it is."""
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
            tally.problems[error.detail] += 1


class _Reach(NamedTuple):
    queues: frozenset[str] = frozenset()
    holders: frozenset[str] = frozenset()


class _Sent(NamedTuple):
    confirmation: Confirmation
    message: Message
    # One that no publisher has used.
    key: str


class _Sender:
    """A message goes through its own exchange if that leads to where it was, and so keeps its
    address. Otherwise it goes straight there."""

    def __init__(self, lost: LostPart, client: Client, tally: Tally) -> None:
        self._client = client
        self._tally = tally
        self._internal = lost.state.internal
        self._queues = {queue.name for queue in client.list_queues()}
        self._routes: dict[str, _Reach] = {}
        self._own_keys: set[str] = set()
        self._may_claim: dict[str, bool] = {}
        self._unconfirmed: deque[_Sent] = deque()

    def send(self, missing: Missing) -> None:
        delivery, queues, holders = missing
        if absent := [name for name in queues if name not in self._queues]:
            # Sent to the others now, it would be a duplicate when this one is there again.
            self._tally.problems[f"there is no queue {quote(absent[0])}; declare it first"] += 1
            return
        message = read_message(delivery.message)
        key = f"recovered-{delivery.sequence}-{delivery.publish_time.ToNanoseconds()}"
        if not holders and _DELAY in (message.headers or {}) and self._reach(message).holders:
            message = _with_headers(message, {_DELAY: 0})
        reach = self._reach(message)
        if holders:
            left = max(holders.values()) - time.time_ns()
            message = _with_headers(message, {_DELAY: max(0, -(-left // 10**6))})
        if reach.queues.intersection(queues) or reach.holders.intersection(holders):
            self._publish(message, key, self._own_key(delivery))
        address = {"x-original-exchange": message.exchange}
        for name in holders:
            if name not in reach.holders:
                moved = replace(_with_headers(message, address), exchange=name)
                self._publish(moved, f"{key}-held-{xxh3_64_hexdigest(name.encode())}")
        address["x-original-routing-key"] = message.routing_key
        for name in queues:
            if name not in reach.queues:
                moved = replace(_with_headers(message, address), exchange="", routing_key=name)
                self._publish(moved, f"{key}-queued-{xxh3_64_hexdigest(name.encode())}")

    def _own_key(self, delivery: Delivery) -> str | None:
        """It catches the publisher's own retry. But a dead letter has the key of its original,
        and a publisher may use one again after the window."""
        key = delivery.message.idempotency_key
        if not key or delivery.origin or key in self._own_keys:
            return None
        self._own_keys.add(key)
        return key

    def _reach(self, message: Message) -> _Reach:
        if message.exchange in self._internal:
            return _Reach()
        address = repr((message.exchange, message.routing_key, message.headers))
        if address not in self._routes:
            if len(self._routes) >= _ROUTES_KEPT:
                self._routes.clear()
            self._routes[address] = _Reach()
            with suppress(NotFound, InvalidArgument):
                route = self._client.explain(
                    message.exchange, message.routing_key, headers=message.headers
                )
                holders = frozenset(step.exchange for step in route.steps if step.held)
                self._routes[address] = _Reach(frozenset(route.queues), holders)
        return self._routes[address]

    def _publish(self, message: Message, key: str, own_key: str | None = None) -> None:
        message = replace(message, idempotency_key=own_key or key)
        if message.amqp and (user := message.amqp.user_id) is not None:
            if user not in self._may_claim:
                # Only a refusal tells whether the cluster has users, and this is another one.
                self._may_claim[user] = not _is_wrong_user(first := self._submit(message, key))
                if self._may_claim[user]:
                    self._unconfirmed.append(first)
                    return
            if not self._may_claim[user]:
                message = replace(message, amqp=replace(message.amqp, user_id=None))
                message = _with_headers(message, {"x-original-user-id": user})
        self._unconfirmed.append(self._submit(message, key))
        self.await_confirms(_UNCONFIRMED)

    def _submit(self, message: Message, key: str) -> _Sent:
        return _Sent(self._client.publish_nowait(**vars(message)), message, key)

    def await_confirms(self, but: int) -> None:
        while len(self._unconfirmed) > but:
            confirmation, message, key = self._unconfirmed.popleft()
            try:
                receipt = confirmation.result()
            except _REFUSALS as error:
                self._tally.problems[error.detail] += 1
                continue
            if (receipt.duplicate_of or receipt).outcome is not Outcome.UNROUTED:
                self._tally.duplicates += bool(receipt.duplicate_of)
                self._tally.published += not receipt.duplicate_of
            elif message.idempotency_key != key:
                # The publisher's retry came while the binding was missing.
                self._unconfirmed.append(self._submit(replace(message, idempotency_key=key), key))
            else:
                self._tally.problems["a message reached no queue; its route has just changed"] += 1


def _is_wrong_user(sent: _Sent) -> bool:
    try:
        sent.confirmation.result()
    except ExchangedError as error:
        return error.reason == Reason.WRONG_USER_ID.name
    return False


def _with_headers(message: Message, more: dict[str, str] | dict[str, int]) -> Message:
    return replace(message, headers={**(message.headers or {}), **more})
