"""One channel: it assembles messages from frames, and takes its work through the engine in order.

No step begins before the one ahead of it is on disk, so nothing that follows an error has any
effect. That costs no batching: publishes and settlements that follow each other share a step, and
what arrives during a commit would wait for the next one anyway.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from exchanged import limits
from exchanged.access.needs import Need
from exchanged.access.sending import enforce_rights
from exchanged.amqp import frames, methods, properties
from exchanged.amqp.consuming import Consuming, Unacked, by_consumer
from exchanged.amqp.errors import AmqpError, Code
from exchanged.amqp.methods import Method
from exchanged.amqp.topology import REPLY_TO, Topology
from exchanged.doors.backpressure import TimeSlice
from exchanged.engine.commands import Command, R, Sync
from exchanged.engine.commands.publishing import CheckPublish, Publish
from exchanged.engine.sessions import new_name
from exchanged.engine.subscription import How, Settlement
from exchanged.errors import Reason, Refused
from exchanged.log.entries import varint
from exchanged.state.batch import check_body_size
from exchanged.state.routed_batch import RoutedBatch
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED, SETTLEMENT_REJECTED, SETTLEMENT_REQUEUED
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import OUTCOME_UNROUTED

if TYPE_CHECKING:
    from exchanged.amqp.connection import Connection

_SETTLEMENTS = (Method.BASIC_ACK, Method.BASIC_NACK, Method.BASIC_REJECT)
_REPLY_TO = REPLY_TO.encode()
_BODY_FIELD = bytes([Message.BODY_FIELD_NUMBER << 3 | 2])
# What a method or a message costs in memory, beside its bytes.
_ITEM_WEIGHT = 400
_BATCH_WEIGHT = limits.MIB
_RETRY_SECONDS = 0.25


@dataclass(slots=True)
class _Step:
    method: Method
    run: Callable[[], object]
    weight: int = 0


class _TagSettlement(NamedTuple):
    # The number of messages in its batch that came before it.
    after: int
    method: Method
    how: How
    tag: int
    multiple: bool


@dataclass(slots=True)
class _PublishBatch:
    """Publishes and settlements that came one after another, or those of a transaction."""

    # Each is an encoded Message.
    messages: list[bytes] = field(default_factory=list)
    mandatory: list[int] = field(default_factory=list)
    tags: list[_TagSettlement] = field(default_factory=list)
    # Whether a message, which is then the first, wants a direct reply.
    wants_reply: bool = False
    # The rest is filled in when its step begins: what the tags stand for, and the first error.
    settlements: list[Settlement] = field(default_factory=list)
    unacked: list[Unacked] = field(default_factory=list)
    error: AmqpError | None = None
    weight: int = 0


class Channel:
    """A channel number, which may be opened and closed many times."""

    def __init__(self, number: int, connection: "Connection") -> None:
        self.number = number
        self.connection = connection
        self.content = _ContentAssembler(self)
        # Whether its publishes wait for room on the disk.
        self.is_blocked = False
        self._open: _OpenChannel | None = None
        # The daemon has closed it, and the client is yet to agree.
        self._has_failed = False
        self._steps: deque[_Step] = deque()
        self._current: _Step | None = None
        self._weight = 0
        self._is_asking = self._is_paused = self._is_running = False

    @property
    def is_idle(self) -> bool:
        return not self._current and not self._steps

    @property
    def is_in_use(self) -> bool:
        busy = not self.is_idle or self.content.is_within_message
        return busy or self._has_failed or self._open is not None

    def method(self, payload: bytes) -> None:
        method, content = methods.method_of(payload), self.content
        if content.is_within_message:
            raise content.out_of_place(frames.METHOD)
        if method is Method.BASIC_PUBLISH:
            content.publish(payload)
        elif method in _SETTLEMENTS:
            content.settle(method, payload)
        else:
            if method is Method.CHANNEL_OPEN:
                content.reply_queue = new_name(REPLY_TO + ".")
            handle = partial(self._handle, method, payload, content.reply_queue)
            self.add(_Step(method, handle, len(payload) + _ITEM_WEIGHT))

    def abandon(self) -> None:
        """The connection is over. This drops all that the engine does not have yet, and closes."""
        self.content.abandon()
        self.weigh(-sum(step.weight for step in self._steps))
        self._steps = deque([_Step(Method.CHANNEL_CLOSE, partial(self._close, _ignore))])
        self._is_paused = False
        self.run()

    # The pipeline of steps.

    def add(self, step: _Step) -> None:
        self._steps.append(step)
        self.weigh(step.weight)

    def is_last(self, step: _Step) -> bool:
        """Whether it is the last of the steps that have not begun."""
        return bool(self._steps) and self._steps[-1] is step

    def weigh(self, change: int) -> None:
        self._weight += change
        (self.connection.blocked if self.is_blocked else self.connection.uncommitted).add(change)

    def set_blocked(self, is_blocked: bool) -> None:
        if is_blocked != self.is_blocked:
            self.weigh(-(weight := self._weight))
            self.is_blocked = is_blocked
            self.weigh(weight)
            self.connection.note_blocked(self)

    def run(self) -> None:
        """Runs steps until one has to wait."""
        if self._is_running:
            return
        self._is_running, time_slice = True, TimeSlice()
        while not self._is_asking and not self._is_paused:
            if self._steps and time_slice.is_over:
                asyncio.get_running_loop().call_soon(self.pause(lambda: None))
                break
            if self._current:
                self.weigh(-self._current.weight)
            self._current = self._steps.popleft() if self._steps else None
            if not self._current:
                break
            self._try(self._current.run)
        self._is_running = False
        self.connection.progress.set()

    def ask(
        self,
        command: Command[R],
        then: Callable[[R], object],
        refused: Callable[[Refused], object] | None = None,
    ) -> None:
        """Has the engine run a command. The step goes on with `then`, once that is on disk."""

        def reply(result: Any) -> None:
            self._is_asking = False
            self._try((refused or _throw) if isinstance(result, Refused) else then, result)
            self.run()

        self._is_asking = True
        self.connection.driver.send(command, reply)

    def pause(self, then: Callable[[], object]) -> Callable[[], None]:
        """The step waits until the returned function is called."""
        self._is_paused, step = True, self._current

        def resume() -> None:
            if self._is_paused and self._current is step:
                self._is_paused = False
                self._try(then)
                self.run()

        return resume

    def _try(self, work: Callable[..., object], *arguments: object) -> None:
        try:
            work(*arguments)
        except (AmqpError, Refused) as error:
            self._fail(AmqpError.of(error, self._current.method if self._current else 0))
        except Exception:
            self.connection.crash()

    # For the handlers of methods.

    def require(self, *needs: Need) -> None:
        for need in needs:
            if refusal := self.connection.client.caller.refusal(self.connection.driver.name, need):
                raise refusal

    def send(self, method: Method, *arguments: object) -> None:
        self.connection.transport.send(self.number, method, *arguments)

    def answer(self, method: Method, no_wait: bool, *arguments: object) -> Callable[[object], None]:
        """A `then` for a command whose result does not matter."""
        return lambda _: None if no_wait else self.send(method, *arguments)

    # Opening and closing.

    def _handle(self, method: Method, payload: bytes, reply_queue: str) -> None:
        if method is Method.CHANNEL_OPEN:
            methods.decode(method, payload)
            if self._open or self._has_failed:
                raise AmqpError(Code.CHANNEL_ERROR, f"channel {self.number} is open already")
            self._open = _OpenChannel(self, reply_queue)
            self.send(Method.CHANNEL_OPEN_OK, b"")
        elif method is Method.CHANNEL_CLOSE_OK and self._has_failed:
            self._has_failed = False
        elif method is Method.CHANNEL_CLOSE:
            self.opened(method)
            methods.decode(method, payload)
            self._close(self.answer(Method.CHANNEL_CLOSE_OK, False))
        elif opened := self.opened(method):
            opened.handler(method)(*methods.decode(method, payload))

    def opened(self, method: Method) -> "_OpenChannel | None":
        """Returns None while the client's frames are to be discarded, as after an error."""
        if not self._open and not self._has_failed:
            raise self._not_open(method)
        return None if self.connection.has_ended else self._open

    def _not_open(self, method: int) -> AmqpError:
        return AmqpError(Code.CHANNEL_ERROR, f"channel {self.number} is not open", method)

    def _fail(self, error: AmqpError) -> None:
        if error.ends_connection:
            self.connection.end(error)
        elif self._open:
            self._has_failed = True
            self._close(self.answer(Method.CHANNEL_CLOSE, False, *error.arguments))
        elif not self._has_failed:
            self.connection.end(self._not_open(error.method))

    def _close(self, then: Callable[[object], None]) -> None:
        opened, self._open = self._open, None
        if opened:
            self.set_blocked(False)
            self.ask(opened.close(), then)
        else:
            then(None)


class _ContentAssembler:
    """Assembles messages as their frames arrive, which may be before earlier steps have run."""

    def __init__(self, channel: Channel) -> None:
        self.reply_queue = ""
        self.is_within_message = False
        self._channel = channel
        self._connection = channel.connection
        self._body_limit = channel.connection.client.doors.body_limit
        self._batch = _PublishBatch()
        self._step: _Step | None = None
        # The message that is arriving: its encoded fields, and the pieces of its body.
        self._address = b""
        self._fields: bytes | None = None
        self._mandatory = self._wants_reply = False
        self._pieces: list[bytes] = []
        self._missing = self._held = 0
        self._refusal: AmqpError | Refused | None = None

    def settle(self, method: Method, payload: bytes) -> None:
        tag, *flags = methods.decode(method, payload)
        how = SETTLEMENT_REQUEUED if flags[-1] else SETTLEMENT_REJECTED
        if method is Method.BASIC_ACK:
            how = SETTLEMENT_ACKED
        multiple = method is not Method.BASIC_REJECT and flags[0]
        batch = self._join(_ITEM_WEIGHT)
        batch.tags.append(_TagSettlement(len(batch.messages), method, how, tag, multiple))

    def publish(self, payload: bytes) -> None:
        self._address, self._mandatory, immediate = _address(payload)
        self.is_within_message = True
        if immediate:
            self._refusal = AmqpError(Code.NOT_IMPLEMENTED, "immediate is not supported")

    def header(self, payload: bytes) -> None:
        if not self.is_within_message or self._fields is not None:
            raise self.out_of_place(frames.HEADER)
        if len(payload) < frames.CONTENT.size:
            raise AmqpError(Code.FRAME_ERROR, "a header frame is cut short")
        kind, weight, self._missing = frames.CONTENT.unpack_from(payload)
        if kind != frames.BASIC or weight:
            raise self.out_of_place(frames.HEADER)
        encoded, self._fields = payload[frames.CONTENT.size :], b""
        try:
            check_body_size(self._missing, self._body_limit)
            self._fields = _fields(encoded)
            self._wants_reply = _REPLY_TO in encoded and self._redirect_reply()
        except Refused as refusal:
            self._refusal = self._refusal or refusal.fresh()
        if self._refusal:
            fail = partial(_throw, self._refusal)
            self._channel.add(_Step(Method.BASIC_PUBLISH, fail, _ITEM_WEIGHT))
        if not self._missing:
            self._finish(b"")
        elif len(payload) > limits.KIB:
            self._hold(len(payload))

    def body(self, payload: bytes) -> None:
        if self._fields is None or len(payload) > self._missing:
            raise self.out_of_place(frames.BODY)
        self._missing -= len(payload)
        if not self._missing:
            self._finish(b"".join([*self._pieces, payload]) if self._pieces else payload)
        elif payload and not self._refusal:
            self._hold(len(payload) + 64)
            self._pieces.append(payload)

    def abandon(self) -> None:
        """Frees the buffers now: in a reference cycle, they would wait for the collector."""
        self._pieces, self._batch, self._step = [], _PublishBatch(), None

    def out_of_place(self, kind: int) -> AmqpError:
        error = frames.unexpected(kind, self._channel.number)
        return AmqpError.of(error, Method.BASIC_PUBLISH if self.is_within_message else 0)

    def _redirect_reply(self) -> bool:
        message = Message.FromString(self._fields or b"")
        if message.reply_to != REPLY_TO:
            return False
        message.reply_to = self.reply_queue
        self._fields = message.SerializeToString()
        return True

    def _hold(self, size: int) -> None:
        self._held += size
        self._connection.hold_unfinished(size)

    def _finish(self, body: bytes) -> None:
        if not self._refusal:
            if self._wants_reply and not self._batch.wants_reply:
                self._step = None
            parts = (self._address, self._fields or b"", _BODY_FIELD, varint(len(body)), body)
            message = b"".join(parts)
            batch = self._join(len(message) + _ITEM_WEIGHT)
            batch.wants_reply |= self._wants_reply
            if self._mandatory:
                batch.mandatory.append(len(batch.messages))
            batch.messages.append(message)
        self.is_within_message, self._fields, self._refusal = False, None, None
        if self._held:
            self._hold(-self._held)
            self._pieces = []

    def _join(self, weight: int) -> _PublishBatch:
        step, channel = self._step, self._channel
        if not step or step.weight >= _BATCH_WEIGHT or not channel.is_last(step):
            self._batch = _PublishBatch()
            step = self._step = _Step(Method.BASIC_PUBLISH, partial(self._begin, self._batch))
            channel.add(step)
        step.weight += weight
        channel.weigh(weight)
        return self._batch

    def _begin(self, batch: _PublishBatch) -> None:
        if batch is self._batch:
            # Otherwise an idle channel would hold on to its last messages.
            self._batch, self._step = _PublishBatch(), None
        first = batch.tags[0] if batch.tags else None
        method = first.method if first and not first.after else Method.BASIC_PUBLISH
        if opened := self._channel.opened(method):
            opened.take(batch)


class _OpenChannel:
    """A channel from its opening to its closing. It publishes, with confirms or in transactions.
    Any other method goes to the part that has a function of its name."""

    def __init__(self, channel: Channel, reply_queue: str) -> None:
        self._channel = channel
        self._connection = connection = channel.connection
        self._topology = Topology(channel)
        self._consuming = Consuming(channel, self._topology, reply_queue)
        # How many publishes have been answered, once confirms are on.
        self._confirmed: int | None = None
        self._transaction: _PublishBatch | None = None
        caller, vhost = connection.client.caller, connection.driver.name
        name = caller.user.name or connection.hello.name
        self._authorize = partial(enforce_rights, caller=caller, vhost=vhost, name=name)
        self._body_limit = connection.client.doors.body_limit

    def handler(self, method: Method) -> Any:
        for part in (self._topology, self._consuming, self):
            if hasattr(part, name := method.name.lower()):
                return getattr(part, name)
        raise AmqpError(Code.COMMAND_INVALID, f"a client cannot send {method.title} on a channel")

    def close(self) -> Command[None]:
        if self._transaction:
            self._end_transaction()
        return self._consuming.close()

    def channel_flow(self, active: bool) -> None:
        if not active:
            raise AmqpError(Code.NOT_IMPLEMENTED, "flow cannot be stopped; cancel the consumers")
        self._channel.send(Method.CHANNEL_FLOW_OK, True)

    def access_request(self, *_: object) -> None:
        self._channel.send(Method.ACCESS_REQUEST_OK, 1)

    def confirm_select(self, no_wait: bool) -> None:
        if self._transaction:
            raise AmqpError(Code.PRECONDITION_FAILED, "a channel with transactions cannot confirm")
        self._confirmed = self._confirmed or 0
        self._channel.answer(Method.CONFIRM_SELECT_OK, no_wait)(None)

    def tx_select(self) -> None:
        if self._confirmed is not None:
            raise AmqpError(Code.PRECONDITION_FAILED, "a channel with confirms has no transactions")
        self._transaction = self._transaction or _PublishBatch()
        self._channel.send(Method.TX_SELECT_OK)

    def tx_commit(self) -> None:
        self._store(self._end_transaction(), self._channel.answer(Method.TX_COMMIT_OK, False))

    def tx_rollback(self) -> None:
        self._consuming.restore(self._end_transaction().unacked)
        self._channel.send(Method.TX_ROLLBACK_OK)

    def _end_transaction(self) -> _PublishBatch:
        if not self._transaction:
            raise AmqpError(Code.PRECONDITION_FAILED, "the channel has not selected transactions")
        batch, self._transaction = self._transaction, _PublishBatch()
        self._connection.hold_unfinished(-batch.weight)
        return batch

    def take(self, batch: _PublishBatch) -> None:
        if batch.wants_reply and not self._consuming.takes_replies:
            detail = f"consume from {REPLY_TO} before you ask for a reply there"
            raise AmqpError(Code.PRECONDITION_FAILED, detail)
        for after, method, how, tag, multiple in batch.tags:
            try:
                unacked = self._consuming.take(tag, multiple)
            except AmqpError as error:
                batch.error = AmqpError.of(error, method)
                del batch.messages[after:]
                break
            batch.unacked += unacked
            batch.settlements += by_consumer(unacked, how, after)
        if self._transaction:
            self._add_to(self._transaction, batch)
        elif batch.messages or batch.error or any(t.how != SETTLEMENT_ACKED for t in batch.tags):
            self._store(batch, _ignore)
        else:
            # Nothing needs to wait for acks, so they may wait for a commit to share.
            self._connection.driver.settle(batch.settlements)

    def _add_to(self, transaction: _PublishBatch, batch: _PublishBatch) -> None:
        if batch.error:
            raise batch.error
        messages = batch.messages
        weight = sum(map(len, messages)) + _ITEM_WEIGHT * (len(messages) + len(batch.tags))
        transaction.weight += weight
        self._connection.hold_unfinished(weight)
        transaction.mandatory += [len(transaction.messages) + index for index in batch.mandatory]
        transaction.messages += messages
        transaction.settlements += batch.settlements
        transaction.unacked += batch.unacked
        if messages:
            # RabbitMQ reports an error in a transaction at once, and not at the commit.
            self._channel.ask(CheckPublish(messages, self._body_limit, self._authorize), _ignore)

    def _store(self, batch: _PublishBatch, then: Callable[[None], None]) -> None:
        def stored(routed: RoutedBatch | None) -> None:
            channel.set_blocked(False)
            if routed:
                self._confirm(batch, routed)
            if batch.error:
                raise batch.error
            then(None)

        def refused(why: Refused) -> None:
            if why.reason is not Reason.DISK_LOW:
                raise why
            channel.set_blocked(True)
            if not self._connection.has_ended:
                retry = channel.pause(partial(self._store, batch, then))
                asyncio.get_running_loop().call_later(_RETRY_SECONDS, retry)

        channel, atomic = self._channel, bool(self._transaction)
        if messages := batch.messages:
            limit, authorize = self._body_limit, self._authorize
            command = Publish(messages, limit, authorize, atomic, True, batch.settlements)
            channel.ask(command, stored, refused)
        else:
            self._connection.driver.settle(batch.settlements)
            channel.ask(Sync(), stored)

    def _confirm(self, batch: _PublishBatch, routed: RoutedBatch) -> None:
        count, channel = routed.count_before_halt, self._channel
        for index in batch.mandatory:
            if index < count and routed.outcomes[index] == OUTCOME_UNROUTED:
                self._consuming.send_back(batch.messages[index], routed.first_sequence + index)
        if self._confirmed is not None and count:
            sizes = [(False, count)]
            if routed.refusals:
                alike = groupby(range(count), routed.refusals.__contains__)
                sizes = [(is_refused, len(list(indexes))) for is_refused, indexes in alike]
            for is_refused, size in sizes:
                self._confirmed += size
                if is_refused:
                    channel.send(Method.BASIC_NACK, self._confirmed, size > 1, False)
                else:
                    channel.send(Method.BASIC_ACK, self._confirmed, size > 1)
        if count < len(batch.messages):
            raise routed.refusals[count].fresh()


@lru_cache(maxsize=16_384)
def _address(payload: bytes) -> tuple[bytes, bool, bool]:
    exchange, key, mandatory, immediate = methods.decode(Method.BASIC_PUBLISH, payload)
    return Message(exchange=exchange, routing_key=key).SerializeToString(), mandatory, immediate


@properties.cached_if_short
def _fields(encoded: bytes) -> bytes:
    message = properties.decode(encoded)
    if message.amqp.delivery_mode > 2:
        detail = f"the delivery mode is {message.amqp.delivery_mode}, but must be 0, 1 or 2"
        raise Refused(Reason.MALFORMED_MESSAGE, detail)
    return message.SerializeToString()


def _throw(error: Exception) -> NoReturn:
    raise error


def _ignore(result: object) -> None:
    pass
