"""The methods of the classes exchange and queue."""

import logging
from collections.abc import Collection
from functools import lru_cache, partial

from exchanged.access import needs
from exchanged.access.needs import Need
from exchanged.access.users import Right
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.flow import REPLY_TO
from exchanged.amqp.line import Line
from exchanged.amqp.methods import Method
from exchanged.engine import commands
from exchanged.engine.commands import Run, T
from exchanged.engine.sessions import new_name
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import quote
from exchanged.routing.exchange import ARGUMENTS as EXCHANGE_ARGUMENTS
from exchanged.routing.exchange import TYPES, suggest
from exchanged.routing.router import Arguments
from exchanged.routing.values import show
from exchanged.state import topology
from exchanged.state.queue_settings import ARGUMENTS as QUEUE_ARGUMENTS
from exchanged.v1.topology_pb2 import Binding, Exchange, Queue

logger = logging.getLogger(__name__)

_QUEUE_TYPES = ("classic", "quorum", "stream")


class Topology:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._visit = line.visit
        self._last_queue = ""

    def named(self, queue: str) -> str:
        """No name stands for the queue that the channel declared last."""
        if not queue and not self._last_queue:
            raise Fault(Code.NOT_FOUND, "no queue is named, and the channel has declared none")
        return queue or self._last_queue

    def exchange_declare(
        self,
        name: str,
        kind: str,
        passive: bool,
        durable: bool,
        auto_delete: bool,
        internal: bool,
        no_wait: bool,
        arguments: Arguments,
    ) -> None:
        _refuse_default(name)
        done = self._line.answer(Method.EXCHANGE_DECLARE_OK, no_wait)
        if passive:
            self._require_any_right(name)
            self._line.ask(lambda vhost, turn: turn.state.exchange(name), done)
            return
        wanted = Exchange(name=name, type=kind, arguments=arguments, internal=internal)
        wanted.transient, wanted.auto_delete = not durable, auto_delete
        self._line.require(*needs.to_declare_exchange(wanted))
        if kind not in TYPES:
            detail = f"there is no exchange type {suggest(kind, TYPES)}"
            raise Fault(Code.PRECONDITION_FAILED, detail)
        warn_once("exchange", arguments, EXCHANGE_ARGUMENTS)
        decide = partial(topology.declare_exchange, wanted=wanted, keep_unknown=True)
        self._line.ask(commands.change(decide), done)

    def exchange_delete(self, name: str, if_unused: bool, no_wait: bool) -> None:
        if name.startswith("amq."):
            raise Fault(Code.ACCESS_REFUSED, f"exchange {quote(name)} has a reserved name")
        self._line.require(Need(Right.CONFIGURE, name))
        done = self._line.answer(Method.EXCHANGE_DELETE_OK, no_wait)
        self._line.ask(commands.delete_exchange(name, if_unused), done)

    def exchange_bind(
        self, destination: str, source: str, key: str, no_wait: bool, arguments: Arguments
    ) -> None:
        binding = Binding(source=source, exchange=destination, key=key, arguments=arguments)
        self._rebind(binding, Method.EXCHANGE_BIND_OK, no_wait, add=True)

    def exchange_unbind(
        self, destination: str, source: str, key: str, no_wait: bool, arguments: Arguments
    ) -> None:
        binding = Binding(source=source, exchange=destination, key=key, arguments=arguments)
        self._rebind(binding, Method.EXCHANGE_UNBIND_OK, no_wait, add=False)

    def queue_bind(
        self, queue: str, source: str, key: str, no_wait: bool, arguments: Arguments
    ) -> None:
        binding = self._to_queue(queue, source, key, arguments)
        self._rebind(binding, Method.QUEUE_BIND_OK, no_wait, add=True)

    def queue_unbind(self, queue: str, source: str, key: str, arguments: Arguments) -> None:
        binding = self._to_queue(queue, source, key, arguments)
        self._rebind(binding, Method.QUEUE_UNBIND_OK, False, add=False)

    def _to_queue(self, queue: str, source: str, key: str, arguments: Arguments) -> Binding:
        key = key if queue or key else self.named(queue)
        return Binding(source=source, queue=self.named(queue), key=key, arguments=arguments)

    def _rebind(self, binding: Binding, answer: Method, no_wait: bool, add: bool) -> None:
        _refuse_default(binding.source)
        _refuse_default(binding.queue or binding.exchange)
        self._line.require(*needs.to_bind(binding))
        bind = commands.change(partial(topology.bind, wanted=binding))
        change = self._unless_locked(binding.queue, bind if add else commands.unbind(binding))

        def run(vhost: VirtualHost, turn: Turn) -> None:
            if add or topology.unbind(turn.state, binding):
                change(vhost, turn)

        self._line.ask(run, self._line.answer(answer, no_wait))

    def queue_declare(
        self,
        name: str,
        passive: bool,
        durable: bool,
        exclusive: bool,
        auto_delete: bool,
        no_wait: bool,
        arguments: Arguments,
    ) -> None:
        if name == REPLY_TO:
            self._line.answer(Method.QUEUE_DECLARE_OK, no_wait, name, 0, 1)(None)
            return
        # So a server asks whether anyone still waits for its reply.
        is_for_replies = name.startswith(REPLY_TO + ".")
        declare: Run[None] | None = None
        if passive or is_for_replies:
            self._require_any_right(name)
        else:
            wanted = Queue(name=name or new_name(), arguments=arguments, exclusive=exclusive)
            wanted.transient, wanted.auto_delete = exclusive or not durable, auto_delete
            self._line.require(*needs.to_declare_queue(wanted))
            _adapt(wanted)
            declare = commands.declare_queue(wanted, True, not name, self._visit.session)
            name = wanted.name

        def run(vhost: VirtualHost, turn: Turn) -> tuple[int, int]:
            if declare:
                declare(vhost, turn)
            elif not is_for_replies:
                vhost.sessions.check(name, self._visit.session)
            ready = turn.state.queue(name).ready_count
            turn.used[name] = None
            return ready, vhost.consumers.count(name)

        def declared(counts: tuple[int, int]) -> None:
            self._last_queue = name
            if not no_wait:
                self._line.send(Method.QUEUE_DECLARE_OK, name, *counts)

        self._line.ask(run, declared)

    def queue_purge(self, name: str, no_wait: bool) -> None:
        name = self.named(name)
        self._empty(name, commands.purge_queue(name), Method.QUEUE_PURGE_OK, no_wait)

    def queue_delete(self, name: str, if_unused: bool, if_empty: bool, no_wait: bool) -> None:
        def run(vhost: VirtualHost, turn: Turn) -> commands.Steps[int]:
            yield from vhost.dead_letters_sent(name)
            queue = turn.state.queues.get(name)
            # In AMQP, a queue does not count what its consumers hold.
            idle = 0 if queue is None else queue.ready_count + len(queue.waiting)
            yield from commands.delete_queue(name, if_unused, if_empty and idle > 0)(vhost, turn)
            return idle

        name = self.named(name)
        self._empty(name, run, Method.QUEUE_DELETE_OK, no_wait)

    def _empty(self, queue: str, command: Run[int], answer: Method, no_wait: bool) -> None:
        self._line.require(Need(Right.CONFIGURE, queue))
        self._line.ask(
            self._unless_locked(queue, command),
            lambda dropped: None if no_wait else self._line.send(answer, dropped),
        )

    def _unless_locked(self, queue: str, command: Run[T]) -> Run[T]:
        def run(vhost: VirtualHost, turn: Turn) -> T | commands.Steps[T]:
            vhost.sessions.check(queue, self._visit.session)
            return command(vhost, turn)

        return run

    def _require_any_right(self, name: str) -> None:
        """Libraries look for a thing before they use it in any way."""
        if not any(self._visit.caller.user.may(right, self._visit.vhost, name) for right in Right):
            self._line.require(Need(Right.INSPECT, name))


def _refuse_default(exchange: str) -> None:
    if not exchange:
        raise Fault(Code.ACCESS_REFUSED, "the default exchange cannot be declared or bound")


def _adapt(queue: Queue) -> None:
    kind = queue.arguments.get("x-queue-type")
    if kind and kind.string_value not in _QUEUE_TYPES:
        detail = f"x-queue-type is {show(kind)}, but must be one of {', '.join(_QUEUE_TYPES)}"
        raise Fault(Code.PRECONDITION_FAILED, detail)
    warn_once("queue", queue.arguments, QUEUE_ARGUMENTS)
    overflow = queue.arguments.get("x-overflow")
    if overflow and overflow.string_value == "reject-publish-dlx":
        _warn("x-overflow reject-publish-dlx is taken as reject-publish")
        overflow.string_value = "reject-publish"


def warn_once(kind: str, arguments: Arguments, known: Collection[str]) -> None:
    for name in sorted(set(arguments).difference(known))[:8]:
        _warn(f"the {kind} argument {quote(name)} has no effect in exchanged")


@lru_cache(maxsize=1024)
def _warn(text: str) -> None:
    logger.warning("AMQP: %s", text)
