"""The delay index: every pending hold, by exchange, then due time, then sequence.

It changes in the transaction that stores the event which changes it. A second table, the pins,
has the holds by sequence. A pin keeps compaction away from a hold's messages, and outlasts the
hold until its release has left the log, since until then links point at those messages.
"""

import struct
from collections.abc import Iterator
from itertools import islice

from exchanged.log.table import Table, number_key
from exchanged.v1.event_pb2 import Event, Hold

_DUE_AND_SEQUENCE = struct.Struct(">QQ")
_COUNT = struct.Struct("<I")
_DUE_AND_COUNT = struct.Struct("<qI")


class DelayIndex:
    def __init__(self, delays: Table, pins: Table) -> None:
        self._delays = delays
        self._pins = pins

    def apply(self, event: Event) -> None:
        for hold in event.published.held:
            self.add(hold)
        for hold in event.released.holds:
            self._delays.delete(_key(hold))
        if event.HasField("exchange_deleted"):
            while holds := list(islice(self.holds(event.exchange_deleted), 1000)):
                for hold in holds:
                    self._delays.delete(_key(hold))
                    self.unpin(hold)

    def add(self, hold: Hold) -> None:
        self._delays.put(_key(hold), _COUNT.pack(hold.count))
        self._pins.put(_pin_key(hold), _DUE_AND_COUNT.pack(hold.due, hold.count))

    def unpin(self, hold: Hold) -> None:
        self._pins.delete(_pin_key(hold))

    def holds(self, exchange: str | None = None) -> Iterator[Hold]:
        """Soonest first. Without a name, those of one exchange after another."""
        prefix = b"" if exchange is None else _prefix(exchange)
        for key, value in self._delays.scan(prefix):
            if not key.startswith(prefix):
                return
            due, first = _DUE_AND_SEQUENCE.unpack_from(key, key[0] + 1)
            name, (count,) = key[1 : key[0] + 1].decode(), _COUNT.unpack(value)
            yield Hold(exchange=name, due=due, first_sequence=first, count=count)

    def pins(self, start: int = 0) -> Iterator[Hold]:
        """By their first sequence, from `start` on."""
        for key, value in self._pins.scan(number_key(start)):
            due, count = _DUE_AND_COUNT.unpack(value)
            first = int.from_bytes(key[:8])
            yield Hold(exchange=key[8:].decode(), due=due, first_sequence=first, count=count)


def _prefix(exchange: str) -> bytes:
    name = exchange.encode()
    return bytes([len(name)]) + name


def _key(hold: Hold) -> bytes:
    return _prefix(hold.exchange) + _DUE_AND_SEQUENCE.pack(hold.due, hold.first_sequence)


def _pin_key(hold: Hold) -> bytes:
    return number_key(hold.first_sequence) + hold.exchange.encode()
