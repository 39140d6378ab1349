"""A channel's consumers, its gets, and its prefetch."""

from functools import partial
from weakref import WeakSet

from exchanged import limits
from exchanged.access.needs import Need
from exchanged.access.users import Right
from exchanged.amqp import tables
from exchanged.amqp.deliveries import Deliveries
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.flow import REPLY_TO
from exchanged.amqp.line import Line
from exchanged.amqp.methods import Method
from exchanged.amqp.topology import Topology, warn_once
from exchanged.engine import commands, pulling
from exchanged.engine.sessions import new_name
from exchanged.engine.subscription import Subscription, Window
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, quote
from exchanged.routing.router import Arguments
from exchanged.v1 import event_pb2
from exchanged.v1.topology_pb2 import Queue


class Consuming:
    def __init__(
        self, line: Line, topology: Topology, deliveries: Deliveries, reply_queue: str
    ) -> None:
        self._line = line
        self._visit = line.visit
        self._topology = topology
        self._deliveries = deliveries
        self._reply_queue = reply_queue
        self._consumers: dict[bytes, Subscription] = {}
        # Those that may hold messages. The engine keeps each for as long as it does.
        self._holders: WeakSet[Subscription] = WeakSet()
        self._getter: Subscription | None = None
        self._prefetch = 0
        self._window = Window()

    @property
    def takes_replies(self) -> bool:
        return any(each.queue == self._reply_queue for each in self._consumers.values())

    def basic_qos(self, size: int, count: int, shared: bool) -> None:
        if size:
            raise Fault(Code.NOT_IMPLEMENTED, "prefetch_size is not supported; leave it 0")

        def run(vhost: VirtualHost, turn: Turn) -> None:
            if shared:
                self._window.limit = count
            else:
                # RabbitMQ lifts the channel's limit here too.
                self._window.limit, self._prefetch = 0, count
            for each in self._window.consumers:
                # Celery counts on this from every server that does not call itself RabbitMQ.
                if not shared and self._visit.hello.product == "py-amqp":
                    each.prefetch = count or limits.PREFETCH
                turn.dirty[each.queue] = None

        self._line.ask(run, self._line.answer(Method.BASIC_QOS_OK, False))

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
        visit, tag = self._visit, tag or new_name("amq.ctag-").encode()
        if tag in self._consumers:
            detail = f"the channel has a consumer with the tag {quote(tables.text(tag))} already"
            raise Fault(Code.NOT_ALLOWED, detail)
        if visit.consumers >= limits.CONSUMERS_PER_CONNECTION:
            detail = f"the limit is {limits.CONSUMERS_PER_CONNECTION} consumers for a connection"
            raise Fault(Code.RESOURCE_ERROR, detail)
        if (for_replies := queue == REPLY_TO) and (self.takes_replies or not no_ack):
            detail = "a channel has one consumer of direct replies at most, and that with no-ack"
            raise Fault(Code.PRECONDITION_FAILED, detail)
        if not for_replies:
            self._line.require(Need(Right.CONSUME, queue := self._topology.named(queue)))
        warn_once("consumer", arguments, known=())

        def send() -> None:
            self._serve(tag, subscription, no_ack, start)

        start = Method.BASIC_DELIVER.to_bytes(4) + tables.short(tag)
        prefetch = 0 if no_ack else self._prefetch
        subscription = Subscription(
            self._reply_queue if for_replies else queue,
            prefetch or limits.PREFETCH,
            0,
            partial(visit.when_writable, send),
            exclusive=exclusive,
            paced=not prefetch,
            window=None if no_ack else self._window,
        )
        subscribe = commands.subscribe(subscription, visit.session)
        if for_replies:
            own = Queue(name=self._reply_queue, transient=True, auto_delete=True, exclusive=True)
            subscribe = commands.subscribe_to_own(subscription, visit.session, own, our_name=True)

        def subscribed(_: None) -> None:
            self._holders.add(subscription)
            if not for_replies:
                visit.caller.hold(visit.vhost, Need(Right.CONSUME, queue))
            self._consumers[tag] = subscription
            visit.consumers += 1
            if not no_wait:
                self._line.send(Method.BASIC_CONSUME_OK, tag)

        self._line.ask(subscribe, subscribed)

    def _serve(self, tag: bytes, subscription: Subscription, no_ack: bool, start: bytes) -> None:
        if self._consumers.get(tag) is not subscription or self._visit.link.is_lost:
            return
        if subscription.has_unsent:
            self._deliveries.send(subscription, no_ack, start)
            if subscription.has_unsent:
                subscription.wake()
        elif subscription.ended and subscription.ended.reason is Reason.QUEUE_NOT_FOUND:
            self._forget(tag)
            if self._visit.hello.can("consumer_cancel_notify"):
                self._line.send(Method.BASIC_CANCEL, tag, True)

    def basic_cancel(self, tag: bytes, no_wait: bool) -> None:
        subscription = self._consumers.get(tag)

        def run(vhost: VirtualHost, turn: Turn) -> commands.Steps[None]:
            if subscription:
                self._forget(tag)
                yield from commands.stop_consuming(vhost, [subscription], let_go=False)

        self._line.ask(run, self._line.answer(Method.BASIC_CANCEL_OK, no_wait, tag))

    def _forget(self, tag: bytes) -> None:
        if subscription := self._consumers.pop(tag, None):
            self._visit.consumers -= 1
            if subscription.queue != self._reply_queue:
                need = Need(Right.CONSUME, subscription.queue)
                self._visit.caller.release(self._visit.vhost, need)

    def basic_get(self, queue: str, no_ack: bool) -> None:
        self._line.require(Need(Right.CONSUME, queue := self._topology.named(queue)))

        def run(vhost: VirtualHost, turn: Turn) -> tuple[Subscription, int | None]:
            holder = self._getter
            if not holder or holder.queue != queue or holder not in vhost.consumers:
                holder = self._getter = Subscription(queue, 0, 0, lambda: None)
                self._holders.add(holder)
            return holder, pulling.get(vhost, turn, holder, self._visit.session)

        def got(result: tuple[Subscription, int | None]) -> None:
            if not self._visit.ended.is_set():
                self._visit.when_writable(self._line.pause("peer", partial(send, *result)))

        def send(holder: Subscription, left: int | None) -> None:
            if left is not None and holder.has_unsent and not self._visit.link.is_lost:
                start, end = Method.BASIC_GET_OK.to_bytes(4), min(left, 0xFFFFFFFF).to_bytes(4)
                self._deliveries.send(holder, no_ack, start, end)
            else:
                self._line.send(Method.BASIC_GET_EMPTY, b"")

        self._line.ask(run, got)

    def basic_recover(self, requeue: bool, no_wait: bool = False) -> None:
        if not requeue:
            raise Fault(Code.NOT_IMPLEMENTED, "recover without requeue is not supported")

        def run(vhost: VirtualHost, turn: Turn) -> None:
            for _, holder, sequence in self._deliveries.take_all():
                vhost.consumers.settle(holder, event_pb2.SETTLEMENT_REQUEUED, [sequence])
            vhost.consumers.record_settlements(turn)

        self._line.ask(run, self._line.answer(Method.BASIC_RECOVER_OK, no_wait))

    def basic_recover_async(self, requeue: bool) -> None:
        self.basic_recover(requeue, no_wait=True)

    def close(self) -> commands.Run[None]:
        """Sends nothing more. The command puts back what the channel holds."""
        for tag in list(self._consumers):
            self._forget(tag)

        return lambda vhost, turn: commands.stop_consuming(vhost, list(self._holders), True)
