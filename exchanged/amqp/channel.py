"""One channel: it assembles messages from frames, and takes its work through the engine in order.

No step begins before the one ahead of it is on disk, so nothing that follows an error has any
effect. That costs no batching: publishes and settlements that follow each other share a step, and
what arrives during a commit would wait for the next one anyway.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, NoReturn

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
from exchanged.engine.commands.consuming import Unsubscribe
from exchanged.engine.commands.publishing import CheckPublish, Publish
from exchanged.engine.sessions import new_name
from exchanged.engine.subscription import How, Settlement, Subscription
from exchanged.errors import Reason, Refused
from exchanged.log.entries import varint
from exchanged.state.batch import check_body_size
from exchanged.state.routed_batch import RoutedBatch
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED, SETTLEMENT_REJECTED, SETTLEMENT_REQUEUED
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import OUTCOME_UNROUTED

if TYPE_CHECKING:
    from exchanged.amqp.connection import Connection

# The busy paths use these, since it is slow to look up a member of an enum.
_PUBLISH, _ACK, _NACK = Method.BASIC_PUBLISH, Method.BASIC_ACK, Method.BASIC_NACK
_SETTLEMENTS = (_ACK, _NACK, Method.BASIC_REJECT)
_REPLY_TO = REPLY_TO.encode()
_BODY_FIELD = bytes([Message.BODY_FIELD_NUMBER << 3 | 2])
# What a method or a message costs in memory, beside its bytes.
_ITEM_WEIGHT = 400
_BATCH_WEIGHT = 3 * limits.MIB
_BATCH_MESSAGES = 1500
_PLAIN_PUBLISHES = 64
_RETRY_SECONDS = 0.25


@dataclass(slots=True)
class _Step:
    method: Method
    run: Callable[[], object]
    weight: int = 0


class _PublishBatch:
    """Publishes and settlements that came one after another, or those of a transaction."""

    method = _PUBLISH
    weight = 0
    # Whether a message, which is then the first, wants a direct reply.
    wants_reply = False
    # The first error in its settlements.
    error: AmqpError | None = None

    def __init__(self) -> None:
        # Each is an encoded Message.
        self.messages: list[bytes] = []
        self.mandatory: list[int] = []
        # The number of messages before a settlement, its method, how, its tag, and `multiple`.
        self.tags: list[tuple[int, Method, How, int, bool]] = []
        # What the tags stand for. These are filled in when its step begins.
        self.settlements: list[Settlement] = []
        self.unacked: list[Unacked] = []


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
        self._steps: deque[_Step | _PublishBatch] = deque()
        self._current: _Step | _PublishBatch | None = None
        # The last of the steps, while more publishes and settlements may join it.
        self._batch: _PublishBatch | None = None
        # The acks of the current read that had no step to wait for.
        self._acked: defaultdict[Subscription, list[int]] = defaultdict(list)
        # The weight of the steps, and how much of it the connection's budgets know of.
        self._weight = self._charged = 0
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
        if method is _PUBLISH:
            content.publish(payload)
        elif method in _SETTLEMENTS:
            self._settle(method, payload)
        else:
            if method is Method.CHANNEL_OPEN:
                content.reply_queue = new_name(REPLY_TO + ".")
            handle = partial(self._handle, method, payload, content.reply_queue)
            self.add(_Step(method, handle, len(payload) + _ITEM_WEIGHT))

    def _settle(self, method: Method, payload: bytes) -> None:
        if len(payload) != frames.SETTLEMENT.size:
            # It raises the error that says what is wrong.
            methods.decode(method, payload)
        _, tag, flags = frames.SETTLEMENT.unpack(payload)
        if method is _ACK:
            how, multiple = SETTLEMENT_ACKED, flags & 1
            if not multiple and self.is_idle and self._open and (held := self._open.ack(tag)):
                self._acked[held[1]].append(held[2])
                return
        else:
            multiple, requeue = (flags & 1, flags & 2) if method is _NACK else (0, flags & 1)
            how = SETTLEMENT_REQUEUED if requeue else SETTLEMENT_REJECTED
        batch = self.join_batch(_ITEM_WEIGHT)
        batch.tags.append((len(batch.messages), method, how, tag, bool(multiple)))

    def abandon(self) -> None:
        """The connection is over. This drops all that the engine does not have yet, and closes."""
        self.content.pieces.clear()
        self._weight -= sum(step.weight for step in self._steps)
        self._steps.clear()
        self.add(_Step(Method.CHANNEL_CLOSE, partial(self._close, _ignore)))
        self._is_paused = False
        self.run()

    # The pipeline of steps. Whoever adds to it calls `run` afterwards.

    def add(self, step: _Step) -> None:
        self._steps.append(step)
        self._weight += step.weight
        self._batch = None

    def join_batch(self, weight: int, wants_reply: bool = False) -> _PublishBatch:
        batch = self._batch
        if (
            not batch
            or batch.weight >= _BATCH_WEIGHT
            or len(batch.messages) >= _BATCH_MESSAGES
            or (wants_reply and not batch.wants_reply)
        ):
            batch = self._batch = _PublishBatch()
            batch.wants_reply = wants_reply
            self._steps.append(batch)
        batch.weight += weight
        self._weight += weight
        return batch

    def _charge(self, weight: int) -> None:
        budget = self.connection.blocked if self.is_blocked else self.connection.uncommitted
        budget.add(weight - self._charged)
        self._charged = weight

    def set_blocked(self, is_blocked: bool) -> None:
        if is_blocked != self.is_blocked:
            self._charge(0)
            self.is_blocked = is_blocked
            self._charge(self._weight)
            self.connection.note_blocked(self)

    def run(self) -> None:
        """Runs steps until one has to wait."""
        if self._is_running:
            return
        if acked := self._acked:
            if not self.connection.has_ended:
                settlements = [Settlement(each, SETTLEMENT_ACKED, acked[each]) for each in acked]
                self.connection.driver.settle(settlements)
            acked.clear()
        self._is_running, steps = True, self._steps
        time_slice = TimeSlice() if len(steps) > 1 else None
        while not self._is_asking and not self._is_paused:
            if time_slice and steps and time_slice.is_over:
                self.connection.transport.loop.call_soon(self.pause(lambda: None))
                break
            if self._current:
                self._weight -= self._current.weight
            step = self._current = steps.popleft() if steps else None
            if not step:
                break
            self._try(step.run if isinstance(step, _Step) else partial(self._take, step))
        self._is_running = False
        if self._weight != self._charged:
            self._charge(self._weight)
        self.connection.progress.set()

    def _take(self, batch: _PublishBatch) -> None:
        if batch is self._batch:
            self._batch = None
        begins_with_settlement = batch.tags and not batch.tags[0][0]
        if opened := self.opened(batch.tags[0][1] if begins_with_settlement else _PUBLISH):
            opened.take(batch)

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
        """An answer vouches for earlier settlements, so it always waits for a command."""
        opened, self._open = self._open, None
        self.set_blocked(False)
        if opened and ((command := opened.close()).subscriptions or then is not _ignore):
            self.ask(command, then)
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
        # The message that is arriving: its encoded fields, and the pieces of its body.
        self._address = b""
        self._fields: bytes | None = None
        self._mandatory = self._wants_reply = False
        self.pieces: list[bytes] = []
        self._size = self._missing = self._held = 0
        self._refusal: AmqpError | Refused | None = None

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
        kind, weight, self._size = frames.CONTENT.unpack_from(payload)
        self._missing = self._size
        if kind != frames.BASIC or weight:
            raise self.out_of_place(frames.HEADER)
        encoded, self._fields = payload[frames.CONTENT.size :], b""
        try:
            check_body_size(self._size, self._body_limit)
            asks = _REPLY_TO in encoded and properties.split(encoded).get("reply_to") == _REPLY_TO
            self._fields = properties.to_fields(encoded, self.reply_queue if asks else "")
            self._wants_reply = asks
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
            self._finish(payload)
        elif payload and not self._refusal:
            self._hold(len(payload) + 64)
            self.pieces.append(payload)

    def take_plain_publishes(self, parser: frames.Parser) -> None:
        """Takes a few dozen whole messages that follow this one. It leaves any that is unusual or
        wrong to the methods above."""
        if self.is_within_message:
            return
        channel, left = self._channel, _PLAIN_PUBLISHES
        with suppress(AmqpError, Refused):
            for method, encoded, body in parser.publishes(channel.number):
                address, mandatory, immediate = _address(method)
                if immediate or len(body) > self._body_limit or _REPLY_TO in encoded or not left:
                    break
                fields, left = properties.to_fields(encoded), left - 1
                message = b"".join((address, fields, _BODY_FIELD, varint(len(body)), body))
                batch = channel.join_batch(len(message) + _ITEM_WEIGHT)
                if mandatory:
                    batch.mandatory.append(len(batch.messages))
                batch.messages.append(message)

    def out_of_place(self, kind: int) -> AmqpError:
        error = frames.unexpected(kind, self._channel.number)
        return AmqpError.of(error, Method.BASIC_PUBLISH if self.is_within_message else 0)

    def _hold(self, size: int) -> None:
        self._held += size
        self._connection.hold_unfinished(size)

    def _finish(self, last_piece: bytes) -> None:
        if not self._refusal:
            parts = self._address, self._fields or b"", _BODY_FIELD, varint(self._size)
            message = b"".join([*parts, *self.pieces, last_piece])
            batch = self._channel.join_batch(len(message) + _ITEM_WEIGHT, self._wants_reply)
            if self._mandatory:
                batch.mandatory.append(len(batch.messages))
            batch.messages.append(message)
        self.is_within_message, self._fields, self._refusal = False, None, None
        if self._held:
            self._hold(-self._held)
            self.pieces.clear()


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

    def close(self) -> Unsubscribe:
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

    def ack(self, tag: int) -> Unacked | None:
        """Forgets and returns the delivery, unless the ack needs a step: to fail, or to commit."""
        return None if self._transaction else self._consuming.unacked.pop(tag, None)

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
        elif batch.messages or batch.error or any(each[1] is not _ACK for each in batch.tags):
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
                self._connection.transport.loop.call_later(_RETRY_SECONDS, retry)

        channel, atomic = self._channel, bool(self._transaction)
        if messages := batch.messages:
            limit, authorize = self._body_limit, self._authorize
            command = Publish(messages, limit, authorize, atomic, True, batch.settlements)
            channel.ask(command, stored, refused)
        else:
            self._connection.driver.settle(batch.settlements)
            channel.ask(Sync(), stored)

    def _confirm(self, batch: _PublishBatch, routed: RoutedBatch) -> None:
        count, transport = routed.count_before_halt, self._connection.transport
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
                answer = frames.SETTLEMENT.pack(
                    _NACK if is_refused else _ACK, self._confirmed, size > 1
                )
                transport.reply(frames.frame(frames.METHOD, self._channel.number, answer))
        if count < len(batch.messages):
            raise routed.refusals[count].fresh()


@lru_cache(maxsize=16_384)
def _address(payload: bytes) -> tuple[bytes, bool, bool]:
    exchange, key, mandatory, immediate = methods.decode(Method.BASIC_PUBLISH, payload)
    return Message(exchange=exchange, routing_key=key).SerializeToString(), mandatory, immediate


def _throw(error: Exception) -> NoReturn:
    raise error


def _ignore(result: object) -> None:
    pass
