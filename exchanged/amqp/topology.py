"""The methods of the classes exchange and queue."""

import logging
from collections.abc import Collection
from functools import lru_cache
from typing import TYPE_CHECKING

from exchanged.access import needs
from exchanged.access.needs import Need
from exchanged.access.users import Right
from exchanged.amqp.errors import AmqpError, Code
from exchanged.amqp.methods import Method
from exchanged.engine.commands import Command, topology
from exchanged.engine.commands.inspection import GetExchange
from exchanged.engine.sessions import new_name
from exchanged.errors import quote
from exchanged.routing.exchange import ARGUMENTS as EXCHANGE_ARGUMENTS
from exchanged.routing.router import Arguments
from exchanged.routing.values import show
from exchanged.state.queue_settings import ARGUMENTS as QUEUE_ARGUMENTS
from exchanged.v1.topology_pb2 import Binding, Exchange, Queue

if TYPE_CHECKING:
    from exchanged.amqp.channel import Channel

logger = logging.getLogger(__name__)

REPLY_TO = "amq.rabbitmq.reply-to"
_QUEUE_TYPES = ("classic", "quorum", "stream")


class Topology:
    def __init__(self, channel: "Channel") -> None:
        self._channel = channel
        self._session = channel.connection.session
        self._last_queue = ""

    def named(self, queue: str) -> str:
        """An empty name stands for the queue that the channel declared last."""
        if not queue and not self._last_queue:
            raise AmqpError(Code.NOT_FOUND, "no queue is named, and the channel has declared none")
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
        done = self._channel.answer(Method.EXCHANGE_DECLARE_OK, no_wait)
        if passive:
            self._require_any_right(name)
            self._channel.ask(GetExchange(name), done)
            return
        wanted = Exchange(name=name, type=kind, arguments=arguments, internal=internal)
        wanted.transient, wanted.auto_delete = not durable, auto_delete
        self._channel.require(*needs.to_declare_exchange(wanted))
        warn_once("exchange", arguments, EXCHANGE_ARGUMENTS)
        self._channel.ask(topology.DeclareExchange(wanted, keep_unknown=True), done)

    def exchange_delete(self, name: str, if_unused: bool, no_wait: bool) -> None:
        if name.startswith("amq."):
            raise AmqpError(Code.ACCESS_REFUSED, f"exchange {quote(name)} has a reserved name")
        self._channel.require(Need(Right.CONFIGURE, name))
        done = self._channel.answer(Method.EXCHANGE_DELETE_OK, no_wait)
        self._channel.ask(topology.DeleteExchange(name, if_unused), done)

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
        self._channel.require(*needs.to_bind(binding))
        command = (topology.Bind if add else topology.Unbind)(binding, self._session)
        self._channel.ask(command, self._channel.answer(answer, no_wait))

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
            self._channel.answer(Method.QUEUE_DECLARE_OK, no_wait, name, 0, 1)(None)
            return
        command: Command[topology.QueueCounts]
        # An RPC server declares a direct-reply queue to ask whether its client is still there.
        if (is_for_replies := name.startswith(REPLY_TO + ".")) or passive:
            self._require_any_right(name)
            command = topology.TouchQueue(name, None if is_for_replies else self._session)
        else:
            wanted = Queue(name=name or new_name(), arguments=arguments, exclusive=exclusive)
            wanted.transient, wanted.auto_delete = exclusive or not durable, auto_delete
            self._channel.require(*needs.to_declare_queue(wanted))
            _adapt(wanted)
            command = topology.DeclareQueue(wanted, True, not name, self._session)
            name = wanted.name

        def declared(counts: topology.QueueCounts) -> None:
            self._last_queue = name
            self._channel.answer(Method.QUEUE_DECLARE_OK, no_wait, name, *counts)(None)

        self._channel.ask(command, declared)

    def queue_purge(self, name: str, no_wait: bool) -> None:
        command = topology.PurgeQueue(self.named(name), self._session)
        self._empty(command, Method.QUEUE_PURGE_OK, no_wait)

    def queue_delete(self, name: str, if_unused: bool, if_empty: bool, no_wait: bool) -> None:
        command = topology.DeleteQueue(self.named(name), if_unused, if_empty, self._session, False)
        self._empty(command, Method.QUEUE_DELETE_OK, no_wait)

    def _empty(
        self, command: topology.PurgeQueue | topology.DeleteQueue, answer: Method, no_wait: bool
    ) -> None:
        self._channel.require(Need(Right.CONFIGURE, command.name))
        self._channel.ask(command, lambda count: self._channel.answer(answer, no_wait, count)(None))

    def _require_any_right(self, name: str) -> None:
        """Libraries check that a thing exists before they use it in any way."""
        connection = self._channel.connection
        user, vhost = connection.client.caller.user, connection.driver.name
        if not any(user.may(right, vhost, name) for right in Right):
            self._channel.require(Need(Right.INSPECT, name))


def _refuse_default(exchange: str) -> None:
    if not exchange:
        raise AmqpError(Code.ACCESS_REFUSED, "the default exchange cannot be declared or bound")


def _adapt(queue: Queue) -> None:
    kind = queue.arguments.get("x-queue-type")
    if kind and kind.string_value not in _QUEUE_TYPES:
        detail = f"x-queue-type is {show(kind)}, but must be one of {', '.join(_QUEUE_TYPES)}"
        raise AmqpError(Code.PRECONDITION_FAILED, detail)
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
