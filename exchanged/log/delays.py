"""The delay index. A hold is a run of messages that a delayed exchange keeps until one due time.

The index changes in the same transaction as the log, and has three tables. `delays` has the pending
holds by exchange, due time and sequence. `pins` has holds by sequence, and keeps compaction from
deleting their messages. A pin stays until the record of the hold's release leaves the log, because
links point at those messages until then. `ids` finds pinned messages by their message ids.
"""

import struct
from collections.abc import Iterator
from functools import lru_cache

from exchanged.log.table import Table, number_key
from exchanged.state.events import routing_of
from exchanged.state.routed_batch import DELAYED_BATCH_SIZE
from exchanged.v1.event_pb2 import Event, Hold

_EPOCH_DUE_SEQUENCE = struct.Struct(">QQQ")
_COUNT_AND_DEAD = struct.Struct("<I?")


def added_by(event: Event) -> list[Hold]:
    routed = routing_of(event)
    return (routed.held if routed else event.reheld.new)[:]


def ended_by(event: Event) -> list[Hold]:
    return event.released.holds[:] + event.reheld.old[:]


def key_of(hold: Hold) -> bytes:
    """A unique key, which sorts an exchange's holds by due time."""
    place = _EPOCH_DUE_SEQUENCE.pack(hold.epoch, hold.due, hold.first_sequence)
    return _name(hold.exchange) + place


class DelayIndex:
    def __init__(self, delays: Table, pins: Table, ids: Table) -> None:
        self._delays = delays
        self._pins = pins
        self._ids = ids

    def apply(self, event: Event) -> None:
        if released := event.released.holds[:]:
            self._delays.delete_many(map(key_of, released))
        for hold in event.reheld.old:
            self.remove(hold)
        if added := added_by(event):
            self.add(*added)

    def add(self, *holds: Hold) -> None:
        sizes = [_COUNT_AND_DEAD.pack(hold.count, hold.dead_letters) for hold in holds]
        self._delays.put_many(list(map(key_of, holds)), sizes)
        self._pins.put_many(list(map(_pin_key, holds)), list(map(Hold.SerializeToString, holds)))
        if ids := [key for hold in holds if hold.ids for key in _id_keys(hold)]:
            self._ids.put_many(ids, [b""] * len(ids))

    def remove(self, hold: Hold) -> int:
        self._delays.delete(key_of(hold))
        return 1 + self.unpin(hold)

    def unpin(self, hold: Hold) -> int:
        """Returns the number of rows deleted."""
        keys = _id_keys(Hold.FromString(bytes(self._pins.get(_pin_key(hold)) or b"")))
        self._pins.delete(_pin_key(hold))
        for key in keys:
            self._ids.delete(key)
        return 1 + len(keys)

    def holds(self, exchange: str, epoch: int, due: int = 0) -> Iterator[Hold]:
        """The exchange's holds from `due` on, soonest first, without their message ids."""
        start = key_of(Hold(exchange=exchange, epoch=epoch, due=due))
        return self._holds(start, prefix=_name(exchange) + number_key(epoch))

    def every_hold(self, start: bytes = b"") -> Iterator[Hold]:
        """Includes the void holds of earlier epochs, until compaction has removed them."""
        return self._holds(start, prefix=b"")

    def _holds(self, start: bytes, prefix: bytes) -> Iterator[Hold]:
        for key, value in self._delays.scan(start):
            if not key.startswith(prefix):
                return
            hold, end = Hold(), key[0] + 1
            hold.exchange = key[1:end].decode()
            hold.epoch, hold.due, hold.first_sequence = _EPOCH_DUE_SEQUENCE.unpack_from(key, end)
            hold.count, hold.dead_letters = _COUNT_AND_DEAD.unpack(value)
            yield hold

    def pending(self, exchange: str, epoch: int, sequence: int) -> Hold | None:
        """The hold in which the exchange still keeps this sequence, if there is one."""
        for _, value in self._pins.scan_back(number_key(sequence + 1)):
            pin = Hold.FromString(bytes(value))
            if pin.first_sequence + DELAYED_BATCH_SIZE <= sequence:
                break
            ours = (pin.exchange, pin.epoch) == (exchange, epoch)
            if ours and sequence < pin.first_sequence + pin.count:
                return None if self._delays.get(key_of(pin)) is None else pin
        return None

    def with_id(self, exchange: str, id_hash: int, start: int = 0) -> Iterator[int]:
        """The sequences from `start` on that the exchange holds or has held, and whose message id
        has this hash. They come in ascending order."""
        prefix = number_key(id_hash) + _name(exchange)
        for key, _ in self._ids.scan(prefix + number_key(start)):
            if not key.startswith(prefix):
                return
            yield int.from_bytes(key[-8:])

    def pins(self, start: int = 0) -> Iterator[Hold]:
        """The pinned holds in the order of their first sequences, from `start` on."""
        return (Hold.FromString(bytes(value)) for _, value in self._pins.scan(number_key(start)))


@lru_cache(maxsize=256)
def _name(exchange: str) -> bytes:
    name = exchange.encode()
    return bytes([len(name)]) + name


def _pin_key(hold: Hold) -> bytes:
    return hold.first_sequence.to_bytes(8) + hold.exchange.encode()


def _id_keys(hold: Hold) -> list[bytes]:
    return [
        number_key(id_hash) + _name(hold.exchange) + number_key(sequence)
        for sequence, id_hash in enumerate(hold.ids, hold.first_sequence)
        if id_hash
    ]
