"""The delay index: every pending hold, by exchange, then due time, then sequence.

It follows from the events alone, and changes in the transaction that stores them.
"""

import struct
from collections.abc import Iterator

from exchanged.log.table import Table
from exchanged.v1.event_pb2 import Event, Hold

_DUE_AND_SEQUENCE = struct.Struct(">QQ")
_COUNT = struct.Struct("<I")


class DelayIndex:
    def __init__(self, table: Table) -> None:
        self._table = table

    def apply(self, event: Event) -> None:
        for hold in event.published.held:
            self._table.put(_key(hold), _COUNT.pack(hold.count))
        for hold in event.released.holds:
            self._table.delete(_key(hold))
        if event.HasField("exchange_deleted"):
            self._table.delete_prefix(_prefix(event.exchange_deleted))

    def holds(self, exchange: str) -> Iterator[Hold]:
        """Soonest first."""
        prefix = _prefix(exchange)
        for key, value in self._table.scan(prefix):
            if not key.startswith(prefix):
                return
            due, first = _DUE_AND_SEQUENCE.unpack_from(key, len(prefix))
            (count,) = _COUNT.unpack(value)
            yield Hold(exchange=exchange, due=due, first_sequence=first, count=count)


def _prefix(exchange: str) -> bytes:
    name = exchange.encode()
    return bytes([len(name)]) + name


def _key(hold: Hold) -> bytes:
    return _prefix(hold.exchange) + _DUE_AND_SEQUENCE.pack(hold.due, hold.first_sequence)
