"""The commands that start and stop consumers, and those that take messages without one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from exchanged import limits
from exchanged.engine import queue_rules
from exchanged.engine.commands import Command, Steps
from exchanged.engine.commands.topology import Bind, DeclareQueue, within_limits
from exchanged.engine.consumers import check_exclusive
from exchanged.engine.sessions import Session
from exchanged.engine.subscription import How, SharedPrefetch, Subscription
from exchanged.engine.virtual_host import VirtualHost
from exchanged.state import runs, topology
from exchanged.state.queue import Queue
from exchanged.state.queue_settings import settings_of
from exchanged.state.runs import Runs
from exchanged.v1.event_pb2 import SETTLEMENT_REQUEUED, Delivered, Event
from exchanged.v1.topology_pb2 import Binding

_FRAME_BYTES = 3 * limits.MIB


class OpenSession(Command[None]):
    session: Session

    def execute(self, vhost: VirtualHost) -> None:
        vhost.sessions.open(self.session)


class CloseSession(Command[None]):
    """Deletes the session's exclusive queues."""

    session: Session

    def execute(self, vhost: VirtualHost) -> Steps[None]:
        for name in vhost.sessions.queues_of(self.session):
            yield 0
            yield from vhost.dead_letters_sent(name)
            if vhost.sessions.owner_of(name) is self.session:
                vhost.delete_queue(name)
        vhost.sessions.close(self.session)


class Subscribe(Command[None]):
    """With `declare`, it first declares the queue and binds it. If it is refused after the declare,
    which takes a change of topology between its steps, closing the session deletes the queue."""

    subscription: Subscription
    session: Session | None = None
    declare: DeclareQueue | None = None
    bindings: Sequence[Binding] = ()

    def execute(self, vhost: VirtualHost) -> Steps[None]:
        if self.declare:
            check_exclusive(self.subscription, settings_of(self.declare.queue))
            for each in self.bindings:
                event = topology.bind(vhost.state, each, to_be_declared=True)
                within_limits(vhost, event, len(self.bindings))
                yield 20
            self.declare.execute(vhost)
            for each in self.bindings:
                yield 0
                Bind(each, self.session).execute(vhost)
                yield 20
        vhost.sessions.check(self.subscription.queue, self.session)
        vhost.consumers.add(vhost.turn, self.subscription)


class Unsubscribe(Command[None]):
    """An auto-delete queue goes with its last consumer, once its dead letters have been sent."""

    subscriptions: Sequence[Subscription]
    # As after basic.cancel: they keep what they have been sent, until they settle it.
    keep_unacked: bool = False

    def execute(self, vhost: VirtualHost) -> Steps[None]:
        consumers, queues = vhost.consumers, vhost.state.queues
        # All stop first, so that none is given the messages that another returns.
        left = [queues[each.queue] for each in self.subscriptions if consumers.stop(each)]
        vhost.turn.used.update({queue.name: None for queue in left})
        for each in self.subscriptions:
            consumers.release(vhost.turn, each, self.keep_unacked)
            yield 10
            while each.has_settled:
                yield None
        for queue in left:
            if queue.declaration.auto_delete:
                yield from vhost.dead_letters_sent(queue.name)
                if queues.get(queue.name) is queue and not consumers.count(queue.name):
                    vhost.delete_queue(queue.name)
                yield 0


class SetPrefetch(Command[None]):
    shared: SharedPrefetch
    limit: int
    # A new prefetch for each of the consumers that share the limit.
    of_each: int | None = None

    def execute(self, vhost: VirtualHost) -> None:
        self.shared.limit = self.limit
        for consumer in self.shared.consumers:
            consumer.prefetch = self.of_each or consumer.prefetch
            vhost.consumers.resume(vhost.turn, consumer)


class Get(Command[tuple[Subscription, int] | None]):
    """Answers with the holder that now has one message to send, and how many are left ready."""

    vouches = False

    queue: str
    # The holder of the previous get, which is used again if it can be.
    holder: Subscription | None = None
    session: Session | None = None

    def execute(self, vhost: VirtualHost) -> tuple[Subscription, int] | None:
        queue, holder = vhost.state.queue(self.queue), self.holder
        if not _may_take(vhost, queue, self.session):
            return None
        if not holder or holder.queue != queue.name or holder not in vhost.consumers:
            holder = Subscription(queue.name, 0, 0, lambda: None)
        vhost.consumers.give_one(vhost.turn, queue, holder)
        return holder, queue.ready_count


class Pulled(NamedTuple):
    # An encoded ConsumeResponse.
    frame: bytes = b""
    lease: int = 0
    until: int = 0


class Pull(Command[Pulled]):
    queue: str
    most: int
    lease: int

    def execute(self, vhost: VirtualHost) -> Pulled:
        queue, turn = vhost.state.queue(self.queue), vhost.turn
        if not _may_take(vhost, queue, None):
            return Pulled()
        frame, taken = _read(vhost, queue, self.most, 0)
        lease, until = vhost.state.last_lease + 1, turn.now + self.lease
        delivered = Delivered(messages=turn.portion(queue, taken), lease=lease, until=until)
        turn.emit(Event(delivered=delivered))
        return Pulled(frame, lease, until)


class SettlePulled(Command[int]):
    queue: str
    lease: int
    # Of a sequence that is named twice, the first settlement counts.
    sequences: Mapping[How, Iterable[int]]
    requeue_after: int = 0

    def execute(self, vhost: VirtualHost) -> int:
        queue, settled = vhost.state.queue(self.queue), 0
        vhost.turn.used[queue.name] = None
        for how, sequences in self.sequences.items():
            lease = queue.leases.get(self.lease)
            if held := lease and set(runs.each(lease.sequences)).intersection(sequences):
                wait = self.requeue_after if how == SETTLEMENT_REQUEUED else 0
                queue_rules.settle(vhost.turn, queue, runs.of(held), how, wait, self.lease)
                settled += len(held)
        return settled


class Peek(Command[bytes]):
    queue: str
    most: int
    after: int = 0

    def execute(self, vhost: VirtualHost) -> bytes:
        queue = vhost.state.queue(self.queue)
        if vhost.timers.is_behind(vhost.turn, queue):
            return b""
        return _read(vhost, queue, self.most, self.after + 1)[0]


def _may_take(vhost: VirtualHost, queue: Queue, session: Session | None) -> bool:
    """In a queue with a single active consumer, a lease counts as that consumer."""
    vhost.sessions.check(queue.name, session)
    vhost.turn.used[queue.name] = None
    if queue.settings.single_active and (queue.leases or vhost.consumers.count(queue.name)):
        return False
    return bool(queue.ready_count) and not vhost.timers.is_behind(vhost.turn, queue)


def _read(vhost: VirtualHost, queue: Queue, most: int, start: int) -> tuple[bytes, Runs]:
    sequences = queue.upcoming(most, start)
    frame, count = vhost.turn.messages.frame(sequences, queue.redeliveries(sequences), _FRAME_BYTES)
    vhost.turn.spend(count + len(frame) // 256)
    return frame, runs.split(sequences, count)[0]
