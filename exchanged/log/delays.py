"""The delay index: every pending hold, by exchange, then due time, then sequence.

It changes in the transaction that stores the event which changes it. A second table, the pins,
has the holds by sequence. A pin keeps compaction away from a hold's messages, and outlasts the
hold until its release has left the log, since until then links point at those messages. A third
finds the pinned messages by their ids.
"""

import struct
from collections.abc import Iterator

from exchanged.log.table import Table, number_key
from exchanged.state.events import pass_of
from exchanged.state.routed_batch import HOLD_SIZE
from exchanged.v1.event_pb2 import Event, Hold

_EPOCH_DUE_SEQUENCE = struct.Struct(">QQQ")
_COUNT_AND_DEAD = struct.Struct("<I?")


def added_by(event: Event) -> list[Hold]:
    routed = pass_of(event)
    return list(routed.held if routed else event.reheld.new)


def ended_by(event: Event) -> list[Hold]:
    return [*event.released.holds, *event.reheld.old]


def key_of(hold: Hold) -> bytes:
    """Unique, and in the order in which an exchange's holds end."""
    place = _EPOCH_DUE_SEQUENCE.pack(hold.epoch, hold.due, hold.first_sequence)
    return _name(hold.exchange) + place


class DelayIndex:
    def __init__(self, delays: Table, pins: Table, ids: Table) -> None:
        self._delays = delays
        self._pins = pins
        self._ids = ids

    def apply(self, event: Event) -> None:
        for hold in event.released.holds:
            self._delays.delete(key_of(hold))
        for hold in event.reheld.old:
            self.remove(hold)
        for hold in added_by(event):
            self.add(hold)

    def add(self, hold: Hold) -> None:
        self._delays.put(key_of(hold), _COUNT_AND_DEAD.pack(hold.count, hold.dead_letters))
        self._pins.put(_pin_key(hold), hold.SerializeToString())
        for key in _id_keys(hold):
            self._ids.put(key, b"")

    def remove(self, hold: Hold) -> int:
        self._delays.delete(key_of(hold))
        return 1 + self.unpin(hold)

    def unpin(self, hold: Hold) -> int:
        """Returns the number of rows that went."""
        keys = _id_keys(Hold.FromString(bytes(self._pins.get(_pin_key(hold)) or b"")))
        self._pins.delete(_pin_key(hold))
        for key in keys:
            self._ids.delete(key)
        return 1 + len(keys)

    def holds(self, exchange: str, epoch: int, due: int = 0) -> Iterator[Hold]:
        """Soonest first, from `due` on, and without their ids."""
        for hold in self.every_hold(key_of(Hold(exchange=exchange, epoch=epoch, due=due))):
            if (hold.exchange, hold.epoch) != (exchange, epoch):
                return
            yield hold

    def every_hold(self, start: bytes = b"") -> Iterator[Hold]:
        """Those of earlier epochs too, until they have been cleared away."""
        for key, value in self._delays.scan(start):
            epoch, due, first = _EPOCH_DUE_SEQUENCE.unpack_from(key, key[0] + 1)
            count, dead = _COUNT_AND_DEAD.unpack(value)
            yield Hold(
                exchange=key[1 : key[0] + 1].decode(),
                epoch=epoch,
                due=due,
                first_sequence=first,
                count=count,
                dead_letters=dead,
            )

    def pending(self, exchange: str, epoch: int, sequence: int) -> Hold | None:
        for pin in self.pins(max(0, sequence - HOLD_SIZE)):
            if pin.first_sequence > sequence:
                break
            ours = (pin.exchange, pin.epoch) == (exchange, epoch)
            if ours and sequence < pin.first_sequence + pin.count:
                return None if self._delays.get(key_of(pin)) is None else pin
        return None

    def with_id(self, exchange: str, id_hash: int) -> Iterator[int]:
        """Sequences that are or were held there, and may have the id."""
        prefix = number_key(id_hash) + _name(exchange)
        for key, _ in self._ids.scan(prefix):
            if not key.startswith(prefix):
                return
            yield int.from_bytes(key[-8:])

    def pins(self, start: int = 0) -> Iterator[Hold]:
        """By their first sequence, from `start` on."""
        return (Hold.FromString(bytes(value)) for _, value in self._pins.scan(number_key(start)))


def _name(exchange: str) -> bytes:
    name = exchange.encode()
    return bytes([len(name)]) + name


def _pin_key(hold: Hold) -> bytes:
    return number_key(hold.first_sequence) + hold.exchange.encode()


def _id_keys(hold: Hold) -> list[bytes]:
    return [
        number_key(id_hash) + _name(hold.exchange) + number_key(sequence)
        for sequence, id_hash in enumerate(hold.ids, hold.first_sequence)
        if id_hash
    ]
