"""A channel's consumers and gets: it sends them stored messages, and keeps their delivery tags."""

import logging
import struct
from collections import OrderedDict
from collections.abc import Iterable
from functools import lru_cache, partial
from itertools import groupby, takewhile
from operator import itemgetter
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary, ref

from exchanged import limits
from exchanged.access.needs import Need
from exchanged.access.users import Right
from exchanged.amqp import frames, methods, properties, tables
from exchanged.amqp.errors import AmqpError, Code
from exchanged.amqp.methods import Method
from exchanged.amqp.topology import REPLY_TO, Topology, warn_once
from exchanged.engine.commands import Sync
from exchanged.engine.commands.consuming import Get, SetPrefetch, Subscribe, Unsubscribe
from exchanged.engine.commands.topology import DeclareQueue
from exchanged.engine.sessions import new_name
from exchanged.engine.subscription import How, Settlement, SharedPrefetch, Subscription
from exchanged.errors import Reason, quote
from exchanged.routing.router import Arguments
from exchanged.v1.encoded_pb2 import AmqpDeliveries
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED, SETTLEMENT_REQUEUED
from exchanged.v1.message_pb2 import Message
from exchanged.v1.topology_pb2 import Queue

if TYPE_CHECKING:
    from exchanged.amqp.channel import Channel

logger = logging.getLogger(__name__)

# The tag, and whether it is redelivered.
_TAG = struct.Struct(">Q?")
_DELIVER, _GET_OK = Method.BASIC_DELIVER.to_bytes(4), Method.BASIC_GET_OK.to_bytes(4)
# At most this much is translated for one consumer at a time.
_STORED_BYTES = 512 * limits.KIB
_SHORT_BYTES = 256
_WARNINGS_PER_CONNECTION = 20

# A delivery's tag, who holds it, and its sequence.
Unacked = tuple[int, Subscription, int]


def by_consumer(unacked: list[Unacked], how: How, after: int = 0) -> list[Settlement]:
    if len(unacked) == 1:
        return [Settlement(unacked[0][1], how, [unacked[0][2]], 0, after)]
    groups = groupby(unacked, itemgetter(1))
    return [Settlement(who, how, list(map(itemgetter(2), its)), 0, after) for who, its in groups]


class Consuming:
    def __init__(self, channel: "Channel", topology: Topology, reply_queue: str) -> None:
        self._channel = channel
        self._connection = channel.connection
        self._client = channel.connection.client
        self._topology = topology
        self._reply_queue = reply_queue
        self._reply_tag = b""
        self._consumers = self._client.channels[channel.number] = {}
        # An ordered set of all that may hold messages. The engine keeps each alive while it does.
        self._holders: WeakKeyDictionary[Subscription, None] = WeakKeyDictionary()
        self._getter: Subscription | None = None
        self._prefetch = 0
        self._shared = SharedPrefetch()
        self._last_tag = 0
        self.unacked: OrderedDict[int, Unacked] = OrderedDict()

    @property
    def takes_replies(self) -> bool:
        consumer = self._consumers.get(self._reply_tag)
        return consumer is not None and consumer.queue == self._reply_queue

    def close(self) -> Unsubscribe:
        """Sends nothing more. The command returns what the channel holds to its queues."""
        self._client.close_channel(self._channel.number)
        self.unacked.clear()
        return Unsubscribe(list(self._holders))

    def basic_qos(self, size: int, count: int, is_global: bool) -> None:
        if size:
            raise AmqpError(Code.NOT_IMPLEMENTED, "prefetch_size is not supported; leave it 0")
        command = SetPrefetch(self._shared, count)
        if not is_global:
            # As in RabbitMQ, this lifts the channel's limit. Celery expects every server that does
            # not call itself RabbitMQ to apply it to running consumers too.
            self._prefetch, is_celery = count, self._connection.hello.product == "py-amqp"
            command = SetPrefetch(
                self._shared, 0, (count or limits.PREFETCH) if is_celery else None
            )
        self._channel.ask(command, self._channel.answer(Method.BASIC_QOS_OK, False))

    def basic_consume(
        self,
        queue: str,
        tag: bytes,
        no_local: bool,
        no_ack: bool,
        exclusive: bool,
        no_wait: bool,
        arguments: Arguments,
    ) -> None:
        channel, session = self._channel, self._connection.session
        if (tag := tag or new_name("amq.ctag-").encode()) in self._consumers:
            detail = f"the channel has a consumer with the tag {quote(tables.text(tag))} already"
            raise AmqpError(Code.NOT_ALLOWED, detail)
        if self._client.has_all_its_consumers:
            detail = f"the limit is {limits.CONSUMERS_PER_CONNECTION} consumers for a connection"
            raise AmqpError(Code.RESOURCE_ERROR, detail)
        declare = None
        if queue != REPLY_TO:
            channel.require(Need(Right.CONSUME, queue := self._topology.named(queue)))
        elif self.takes_replies or not no_ack:
            detail = "a channel has one consumer of direct replies at most, and that with no-ack"
            raise AmqpError(Code.PRECONDITION_FAILED, detail)
        else:
            queue, self._reply_tag = self._reply_queue, tag
            own = Queue(name=queue, transient=True, auto_delete=True, exclusive=True)
            declare = DeclareQueue(own, our_name=True, session=session)
        warn_once("consumer", arguments, known=())

        def send() -> None:
            self._serve(tag, weak(), no_ack, start)

        def subscribed(_: None) -> None:
            self._holders[subscription] = None
            self._client.add_consumer(channel.number, tag, subscription, needs_right=not declare)
            channel.answer(Method.BASIC_CONSUME_OK, no_wait, tag)(None)

        start = _DELIVER + tables.short(tag)
        prefetch = 0 if no_ack else self._prefetch
        subscription = Subscription(
            queue,
            prefetch or limits.PREFETCH,
            0,
            partial(self._connection.when_writable, send),
            exclusive=exclusive,
            paced=not prefetch,
            shared=None if no_ack else self._shared,
        )
        weak = ref(subscription)
        channel.ask(Subscribe(subscription, session, declare), subscribed)

    def _serve(self, tag: bytes, woken: Subscription | None, no_ack: bool, start: bytes) -> None:
        subscription = self._consumers.get(tag)
        if not subscription or subscription is not woken or self._connection.transport.is_lost:
            return
        if subscription.has_unsent:
            self._send(subscription, no_ack, start)
            if subscription.has_unsent:
                subscription.wake()
        elif subscription.ended and subscription.ended.reason is Reason.QUEUE_NOT_FOUND:
            self._client.remove_consumer(self._channel.number, tag)
            if self._connection.hello.can("consumer_cancel_notify"):
                self._channel.send(Method.BASIC_CANCEL, tag, True)

    def basic_cancel(self, tag: bytes, no_wait: bool) -> None:
        def cancelled(_: None) -> None:
            self._client.remove_consumer(self._channel.number, tag)
            self._channel.answer(Method.BASIC_CANCEL_OK, no_wait, tag)(None)

        consumers = [self._consumers[tag]] if tag in self._consumers else []
        self._channel.ask(Unsubscribe(consumers, keep_unacked=True), cancelled)

    def basic_get(self, queue: str, no_ack: bool) -> None:
        def got(result: tuple[Subscription, int] | None) -> None:
            if result and result[0] is not self._getter:
                self._getter, self._holders[result[0]] = result[0], None
            if not connection.has_ended:
                connection.when_writable(self._channel.pause(partial(send, result)))

        def send(result: tuple[Subscription, int] | None) -> None:
            if result and result[0].has_unsent and not connection.transport.is_lost:
                left = min(result[1], 0xFFFFFFFF).to_bytes(4)
                self._send(result[0], no_ack, _GET_OK, left)
            else:
                self._channel.send(Method.BASIC_GET_EMPTY, b"")

        connection = self._connection
        self._channel.require(Need(Right.CONSUME, queue := self._topology.named(queue)))
        self._channel.ask(Get(queue, self._getter, connection.session), got)

    def basic_recover(self, requeue: bool, no_wait: bool = False) -> None:
        if not requeue:
            raise AmqpError(Code.NOT_IMPLEMENTED, "recover without requeue is not supported")
        self._connection.driver.settle(by_consumer(self.take(0, True), SETTLEMENT_REQUEUED))
        self._channel.ask(Sync(), self._channel.answer(Method.BASIC_RECOVER_OK, no_wait))

    def basic_recover_async(self, requeue: bool) -> None:
        self.basic_recover(requeue, no_wait=True)

    def take(self, tag: int, multiple: bool) -> list[Unacked]:
        """Forgets the deliveries that a settlement names, and returns them."""
        unacked = self.unacked
        if multiple and not tag:
            self.unacked = OrderedDict()
            return list(unacked.values())
        if tag not in unacked:
            detail = f"unknown delivery tag {tag}; settle each delivery once, on its own channel"
            raise AmqpError(Code.PRECONDITION_FAILED, detail)
        return list(map(unacked.pop, list(takewhile(tag.__ge__, unacked)) if multiple else [tag]))

    def restore(self, taken: Iterable[Unacked]) -> None:
        if again := {each[0]: each for each in taken}:
            self.unacked = OrderedDict(sorted((self.unacked | again).items()))

    def _send(self, holder: Subscription, no_ack: bool, start: bytes, end: bytes = b"") -> None:
        """Sends some of the holder's unsent messages. basic.deliver and basic.get-ok differ only
        in the bytes before the tag and after the routing key."""
        driver, transport = self._connection.driver, self._connection.transport
        stored = AmqpDeliveries.FromString(driver.next_frame(holder, _STORED_BYTES))
        number, frame_max, sequences = self._channel.number, transport.frames.frame_max, []
        for delivery in stored.deliveries[:]:
            tag = self._last_tag = self._last_tag + 1
            message, sequence = delivery.message, delivery.sequence
            body, message.body = message.body, b""
            bare = message.SerializeToString()
            address, header = (_remembered if len(bare) <= _SHORT_BYTES else _translate)(bare)
            method = b"".join((start, _TAG.pack(tag, delivery.redelivered), address, end))
            transport.deliver(frames.content(number, method, header, body, frame_max))
            sequences.append(sequence)
            if not no_ack:
                self.unacked[tag] = tag, holder, sequence
            if len(header) > frame_max - frames.HEADER_OVERHEAD:
                self._warn_of_header(f"{sequence} of queue {quote(holder.queue)}", header)
        if no_ack:
            driver.settle([Settlement(holder, SETTLEMENT_ACKED, sequences)])

    def send_back(self, encoded: bytes, sequence: int) -> None:
        """Returns a mandatory message that was unrouted."""
        message, code = Message.FromString(encoded), Code.NO_ROUTE
        transport = self._connection.transport
        address = message.exchange, message.routing_key
        method = methods.encode(Method.BASIC_RETURN, code, code.name, *address)
        header, frame_max = properties.encode(message), transport.frames.frame_max
        transport.reply(
            frames.content(self._channel.number, method, header, message.body, frame_max)
        )
        if len(header) > frame_max - frames.HEADER_OVERHEAD:
            self._warn_of_header(str(sequence), header)

    def _warn_of_header(self, message: str, header: bytes) -> None:
        connection = self._connection
        connection.header_warnings += 1
        if connection.header_warnings <= _WARNINGS_PER_CONNECTION:
            logger.warning(
                "AMQP: message %s in virtual host %s has %d bytes of properties, more than the "
                "frame_max of %s allows. They cannot be split, so they were sent whole, and the "
                "client may close its connection; raise its frame_max",
                *(message, quote(connection.driver.name), len(header), self._client.caller.peer),
            )


def _translate(bare: bytes) -> tuple[bytes, bytes]:
    """The exchange with the routing key, and the properties, of a message without its body."""
    message = AmqpDeliveries.Parts.FromString(bare)
    address = tables.short(message.exchange) + tables.short(message.routing_key)
    message.exchange = message.routing_key = message.idempotency_key = b""
    return address, properties.from_fields(message.SerializeToString())


_remembered = lru_cache(maxsize=4096)(_translate)
