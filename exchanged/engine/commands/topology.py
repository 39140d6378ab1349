"""The commands that declare, bind, purge and delete.

With a `session`, a command is refused if its queue is exclusive to another one.
"""

from typing import NamedTuple

from exchanged.engine.commands import Command, Steps
from exchanged.engine.sessions import Session
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused, quote
from exchanged.state import topology
from exchanged.state.vhost import BUILT_IN
from exchanged.v1.event_pb2 import Event
from exchanged.v1.topology_pb2 import Binding, Exchange, Queue

_NEW_QUEUE_WORK = 100


class QueueCounts(NamedTuple):
    ready: int
    consumers: int


class DeclareExchange(Command[None]):
    exchange: Exchange
    keep_unknown: bool = False

    def execute(self, vhost: VirtualHost) -> None:
        event = topology.declare_exchange(vhost.state, self.exchange, self.keep_unknown)
        vhost.turn.emit(within_limits(vhost, event))


class DeleteExchange(Command[int]):
    """Answers with the number of delayed messages that it drops."""

    name: str
    if_unused: bool = False

    def execute(self, vhost: VirtualHost) -> int:
        dropped = vhost.state.held.get(self.name, 0)
        vhost.turn.emit_removal(topology.delete_exchange(vhost.state, self.name, self.if_unused))
        return dropped


class DeclareQueue(Command[QueueCounts]):
    queue: Queue
    keep_unknown: bool = False
    # The daemon has generated the name.
    our_name: bool = False
    session: Session | None = None

    def execute(self, vhost: VirtualHost) -> QueueCounts:
        name = self.queue.name
        vhost.sessions.check(name, self.session)
        if self.queue.exclusive and not self.session:
            raise Refused(
                Reason.INVALID_ARGUMENT,
                f"queue {quote(name)} is exclusive, but a call cannot own it; declare it with the "
                "own_queue of a subscription",
            )
        event = topology.declare_queue(vhost.state, self.queue, self.keep_unknown, self.our_name)
        vhost.turn.emit(within_limits(vhost, event))
        vhost.turn.spend(_NEW_QUEUE_WORK if event else 0)
        if self.queue.exclusive and self.session:
            vhost.sessions.own(self.session, name)
        return TouchQueue(name).execute(vhost)


class TouchQueue(Command[QueueCounts]):
    """A passive declare, which resets the queue's x-expires timer."""

    name: str
    session: Session | None = None

    def execute(self, vhost: VirtualHost) -> QueueCounts:
        _check_lock(vhost, self.name, self.session)
        ready = vhost.state.queue(self.name).ready_count
        vhost.turn.used[self.name] = None
        return QueueCounts(ready, vhost.consumers.count(self.name))


class PurgeQueue(Command[int]):
    name: str
    session: Session | None = None

    def execute(self, vhost: VirtualHost) -> Steps[int]:
        yield from vhost.dead_letters_sent(self.name)
        _check_lock(vhost, self.name, self.session)
        dropped = vhost.state.queue(self.name).idle_count
        vhost.turn.emit(topology.purge_queue(vhost.state, self.name))
        return dropped


class DeleteQueue(Command[int]):
    name: str
    if_unused: bool = False
    if_empty: bool = False
    session: Session | None = None
    # Whether unacked messages count, for `if_empty` and in the answer. In AMQP they do not.
    counts_unacked: bool = True

    def execute(self, vhost: VirtualHost) -> Steps[int]:
        yield from vhost.dead_letters_sent(self.name)
        _check_lock(vhost, self.name, self.session)
        queue, consumers = vhost.state.queues.get(self.name), vhost.consumers.count(self.name)
        dropped = 0 if queue is None else len(queue) if self.counts_unacked else queue.idle_count
        if_empty = self.if_empty and dropped > 0
        if topology.delete_queue(vhost.state, self.name, consumers, self.if_unused, if_empty):
            vhost.delete_queue(self.name)
        return dropped


class Bind(Command[None]):
    binding: Binding
    session: Session | None = None

    def execute(self, vhost: VirtualHost) -> None:
        _check_lock(vhost, self.binding.queue, self.session)
        vhost.turn.emit(within_limits(vhost, topology.bind(vhost.state, self.binding)))


class Unbind(Command[None]):
    binding: Binding
    session: Session | None = None

    def execute(self, vhost: VirtualHost) -> None:
        if event := topology.unbind(vhost.state, self.binding):
            _check_lock(vhost, self.binding.queue, self.session)
            vhost.turn.emit_removal(event)


def _check_lock(vhost: VirtualHost, queue: str, session: Session | None) -> None:
    if session:
        vhost.sessions.check(queue, session)


def within_limits(vhost: VirtualHost, event: Event | None, adding: int = 1) -> Event | None:
    """Refuses only what is new, so all that exists can be declared again under a lower limit."""
    state, config = vhost.state, vhost.config
    match event and event.WhichOneof("kind"):
        case "exchange_declared":
            what, count = "exchanges", len(state.exchanges) - len(BUILT_IN)
            most, reason = config.max_exchanges, Reason.TOO_MANY_EXCHANGES
        case "queue_declared":
            what, count = "queues", len(state.queues)
            most, reason = config.max_queues, Reason.TOO_MANY_QUEUES
        case "bound":
            what, count = "bindings", state.binding_count
            most, reason = config.max_bindings, Reason.TOO_MANY_BINDINGS
        case _:
            return event
    if count + adding > most:
        raise Refused(
            reason,
            f"virtual host {quote(state.name)} has {count} {what}, and the limit is {most}; delete "
            f"some, or raise the daemon's --max-{what}",
        )
    return event
