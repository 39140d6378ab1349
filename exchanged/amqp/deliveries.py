"""Sends stored messages as AMQP frames, and knows which delivery tag stands for which."""

import logging
import struct
from collections import OrderedDict
from collections.abc import Iterable
from itertools import repeat, takewhile
from typing import NamedTuple

from exchanged import limits
from exchanged.amqp import frames, methods, properties
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.flow import Settlement
from exchanged.amqp.line import Line
from exchanged.amqp.methods import Method
from exchanged.engine.rules import How
from exchanged.engine.subscription import Subscription
from exchanged.errors import quote
from exchanged.log import entries
from exchanged.state import labels
from exchanged.v1 import event_pb2
from exchanged.v1.encoded_pb2 import AmqpDeliveries
from exchanged.v1.message_pb2 import Message

logger = logging.getLogger(__name__)

_WARNINGS_PER_CONNECTION = 20
# The tag, whether it is redelivered, and the size of the exchange's name.
_TAG = struct.Struct(">Q?B")
# So much is translated in one go.
_STORED_BYTES = 128 * limits.KIB

# A delivery: its tag, who holds it, and its sequence.
_Held = tuple[int, Subscription, int]


class Settled(NamedTuple):
    how: How
    held: list[_Held]


class Deliveries:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._last_tag = 0
        self._unacked: OrderedDict[int, _Held] = OrderedDict()

    def send(self, holder: Subscription, no_ack: bool, start: bytes, end: bytes = b"") -> None:
        """Some of what it has unsent. basic.deliver and basic.get-ok differ only in the bytes
        before the tag and after the routing key."""
        driver, link, channel = self._line.visit.driver, self._line.visit.link, self._line.number
        stored = driver.next_frame(holder, _STORED_BYTES)
        encoded = map(_properties, labels.properties(entries.messages_of(stored)))
        deliveries = AmqpDeliveries.FromString(stored).deliveries
        tags = range(self._last_tag + 1, self._last_tag + 1 + len(deliveries))
        self._last_tag += len(deliveries)
        sequences, parts, frame_max = [], [], link.frames.frame_max
        for tag, delivery, header in zip(tags, deliveries, encoded, strict=True):
            message = delivery.message
            exchange, key = message.exchange, message.routing_key
            middle = _TAG.pack(tag, delivery.redelivered, len(exchange))
            method = b"%b%b%b%c%b%b" % (start, middle, exchange, len(key), key, end)
            parts.append(frames.content(channel, method, header, message.body, frame_max))
            if len(header) + frames.HEADER_OVERHEAD > frame_max:
                _warn_of_header(
                    self._line, f"{delivery.sequence} of queue {quote(holder.queue)}", header
                )
            sequences.append(delivery.sequence)
        link.write(b"".join(parts))
        if no_ack:
            driver.settle(holder, event_pb2.SETTLEMENT_ACKED, sequences)
        else:
            self._unacked.update(zip(tags, zip(tags, repeat(holder), sequences), strict=True))

    def take(self, settlement: Settlement) -> Settled:
        tag, unacked = settlement.tag, self._unacked
        if settlement.multiple and not tag:
            return Settled(settlement.how, self.take_all())
        if tag not in unacked:
            raise Fault(
                Code.PRECONDITION_FAILED,
                f"unknown delivery tag {tag}; settle each delivery once, on its own channel",
            )
        tags = list(takewhile(tag.__ge__, unacked)) if settlement.multiple else [tag]
        return Settled(settlement.how, list(map(unacked.pop, tags)))

    def take_all(self) -> list[_Held]:
        unacked, self._unacked = self._unacked, OrderedDict()
        return list(unacked.values())

    def restore(self, taken: Iterable[Settled]) -> None:
        if again := {held[0]: held for settled in taken for held in settled.held}:
            self._unacked = OrderedDict(sorted((self._unacked | again).items()))


def returned(line: Line, encoded: bytes) -> bytes:
    message = Message.FromString(encoded)
    code = Code.NO_ROUTE
    method = methods.encode(
        Method.BASIC_RETURN, code, code.name, message.exchange, message.routing_key
    )
    frame_max = line.visit.link.frames.frame_max
    return frames.content(line.number, method, properties.encode(message), message.body, frame_max)


def _warn_of_header(line: Line, name: str, header: bytes) -> None:
    visit = line.visit
    if (count := visit.header_warnings + 1) <= _WARNINGS_PER_CONNECTION:
        visit.header_warnings = count
        logger.warning(
            "AMQP: message %s in virtual host %s has %d bytes of properties, more than the "
            "frame_max of %s (%d). They cannot be split, so they were sent whole, and the client "
            "may close its connection; raise its frame_max%s",
            *(
                name,
                quote(visit.vhost),
                len(header),
                visit.caller.peer,
                visit.link.frames.frame_max,
            ),
            "; this is the last such warning for it" * (count == _WARNINGS_PER_CONNECTION),
        )


@properties.remembered
def _properties(fields: bytes) -> bytes:
    return properties.encode(Message.FromString(fields))
