"""Gathers the publishes and settlements that follow each other on a channel into one step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

from exchanged import limits
from exchanged.amqp import frames, methods, properties
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.line import ITEM_WEIGHT, Line, Step, throw
from exchanged.amqp.link import unexpected
from exchanged.amqp.methods import Method
from exchanged.engine.rules import How
from exchanged.errors import Reason, Refused
from exchanged.log.entries import varint
from exchanged.state.batch import check_body_size
from exchanged.v1 import event_pb2
from exchanged.v1.message_pb2 import Message

REPLY_TO = "amq.rabbitmq.reply-to"
SETTLEMENTS = (Method.BASIC_ACK, Method.BASIC_NACK, Method.BASIC_REJECT)
_REPLY_TO = REPLY_TO.encode()
_FLOW_WEIGHT = limits.MIB
_BODY_FIELD = bytes([Message.BODY_FIELD_NUMBER << 3 | 2])


class Settlement(NamedTuple):
    # So many messages of its flow came before it.
    place: int
    method: Method
    how: How
    tag: int
    multiple: bool


@dataclass(slots=True)
class Flow:
    # Each is an encoded Message.
    messages: list[bytes] = field(default_factory=list)
    mandatory: list[int] = field(default_factory=list)
    settlements: list[Settlement] = field(default_factory=list)
    # Whether a message, which is then the first, wants a direct reply.
    wants_reply: bool = False


class Gatherer:
    """It works as frames arrive, and so knows nothing of what the steps ahead will do."""

    def __init__(self, line: Line, take: Callable[[Flow], object]) -> None:
        self.reply_queue = ""
        self.is_within_message = False
        self._line = line
        self._visit = line.visit
        self._take = take
        self._flow = Flow()
        self._step: Step | None = None
        # The message that is arriving: its encoded fields, and the pieces of its body.
        self._address = b""
        self._fields: bytes | None = None
        self._mandatory = self._wants_reply = False
        self._pieces: list[bytes] = []
        self._missing = self._kept = 0
        self._refusal: Fault | Refused | None = None

    def settle(self, method: Method, payload: bytes) -> None:
        tag, *flags = methods.decode(method, payload)
        how = event_pb2.SETTLEMENT_REQUEUED if flags[-1] else event_pb2.SETTLEMENT_REJECTED
        if method is Method.BASIC_ACK:
            how = event_pb2.SETTLEMENT_ACKED
        multiple = method is not Method.BASIC_REJECT and flags[0]
        flow = self._join(ITEM_WEIGHT)
        flow.settlements.append(Settlement(len(flow.messages), method, how, tag, multiple))

    def publish(self, payload: bytes) -> None:
        self._address, self._mandatory, immediate = _address(payload)
        self.is_within_message = True
        if immediate:
            self._refusal = Fault(Code.NOT_IMPLEMENTED, "immediate is not supported")

    def header(self, payload: bytes) -> None:
        if not self.is_within_message or self._fields is not None:
            raise self.out_of_place(frames.HEADER)
        if len(payload) < frames.CONTENT.size:
            raise Fault(Code.FRAME_ERROR, "a header frame is cut short")
        kind, weight, self._missing = frames.CONTENT.unpack_from(payload)
        if kind != frames.BASIC or weight:
            raise self.out_of_place(frames.HEADER)
        encoded, self._fields = payload[frames.CONTENT.size :], b""
        try:
            check_body_size(self._missing, self._visit.door.body_limit)
            self._fields = _fields(encoded)
            self._wants_reply = _REPLY_TO in encoded and self._redirect_reply()
        except Refused as refusal:
            self._refusal = self._refusal or refusal.fresh()
        if self._refusal:
            self._line.add(Step(Method.BASIC_PUBLISH, partial(throw, self._refusal), ITEM_WEIGHT))
        if not self._missing:
            self._finish(b"")
        elif len(payload) > limits.KIB:
            self._keep(len(payload))

    def body(self, payload: bytes) -> None:
        if self._fields is None or len(payload) > self._missing:
            raise self.out_of_place(frames.BODY)
        self._missing -= len(payload)
        if not self._missing:
            self._finish(b"".join([*self._pieces, payload]) if self._pieces else payload)
        elif payload and not self._refusal:
            self._keep(len(payload) + 64)
            self._pieces.append(payload)

    def abandon(self) -> None:
        """It is part of a cycle, and bytes do not stir the garbage collector."""
        self._pieces, self._flow, self._step = [], Flow(), None

    def out_of_place(self, kind: int) -> Fault:
        fault = unexpected(kind, self._line.number)
        return Fault.of(fault, Method.BASIC_PUBLISH if self.is_within_message else 0)

    def _redirect_reply(self) -> bool:
        message = Message.FromString(self._fields or b"")
        if message.reply_to != REPLY_TO:
            return False
        message.reply_to = self.reply_queue
        self._fields = message.SerializeToString()
        return True

    def _keep(self, size: int) -> None:
        self._kept += size
        self._visit.keep(size)

    def _finish(self, body: bytes) -> None:
        if not self._refusal:
            if self._wants_reply and not (self._flow.wants_reply and self._is_open):
                self._step = None
            message = b"".join(
                (self._address, self._fields or b"", _BODY_FIELD, varint(len(body)), body)
            )
            flow = self._join(len(message) + ITEM_WEIGHT)
            flow.wants_reply |= self._wants_reply
            if self._mandatory:
                flow.mandatory.append(len(flow.messages))
            flow.messages.append(message)
        self.is_within_message, self._fields, self._refusal = False, None, None
        if self._kept:
            self._visit.keep(-self._kept)
            self._pieces, self._kept = [], 0

    @property
    def _is_open(self) -> bool:
        step = self._step
        return step is not None and step is self._line.last and step.weight < _FLOW_WEIGHT

    def _join(self, weight: int) -> Flow:
        if not self._step or not self._is_open:
            self._flow = Flow()
            self._step = Step(Method.BASIC_PUBLISH, partial(self._begin, self._flow))
            self._line.add(self._step)
        self._step.weight += weight
        self._line.weigh(weight)
        return self._flow

    def _begin(self, flow: Flow) -> None:
        if flow is self._flow:
            # Or an idle channel would hold on to its last messages.
            self._flow, self._step = Flow(), None
        self._take(flow)


@lru_cache(maxsize=16_384)
def _address(payload: bytes) -> tuple[bytes, bool, bool]:
    exchange, key, mandatory, immediate = methods.decode(Method.BASIC_PUBLISH, payload)
    return Message(exchange=exchange, routing_key=key).SerializeToString(), mandatory, immediate


@properties.remembered
def _fields(encoded: bytes) -> bytes:
    message = properties.decode(encoded)
    if message.amqp.delivery_mode > 2:
        detail = f"the delivery mode is {message.amqp.delivery_mode}, but must be 0, 1 or 2"
        raise Refused(Reason.MALFORMED_MESSAGE, detail)
    return message.SerializeToString()
