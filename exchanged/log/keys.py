"""The idempotency keys of the deduplication window. They are on disk, so memory does not limit
them.
"""

import struct
from itertools import islice

from exchanged.log.table import Table, number_key
from exchanged.state.batch import DIGEST_BYTES
from exchanged.v1.event_pb2 import Event, Key

_TIME_SEQUENCE_OUTCOME = struct.Struct("<qQB")
_KEYS_TO_A_ROW = 256


class Keys:
    """One table finds a key by its digest. The other orders keys by time, to expire the oldest."""

    def __init__(self, by_digest: Table, by_time: Table) -> None:
        self._by_digest = by_digest
        self._by_time = by_time

    def apply(self, event: Event, time: int) -> None:
        keys = event.published.keys
        for start in range(0, len(keys), _KEYS_TO_A_ROW):
            some = keys[start : start + _KEYS_TO_A_ROW]
            for key in some:
                first = _TIME_SEQUENCE_OUTCOME.pack(time, key.sequence, key.outcome)
                self._by_digest.put(key.digest, first)
            digests = b"".join([key.digest for key in some])
            self._by_time.put(number_key(time) + number_key(some[0].sequence), digests)

    def find(self, digest: bytes, after: int) -> Key | None:
        """The key, if it was first used later than the time `after`."""
        if (value := self._by_digest.get(digest)) is None:
            return None
        time, sequence, outcome = _TIME_SEQUENCE_OUTCOME.unpack(value)
        return Key(digest=digest, sequence=sequence, outcome=outcome) if time > after else None

    def oldest(self) -> int | None:
        return next((int.from_bytes(key[:8]) for key in self._by_time.keys(b"", 1)), None)

    def forget_oldest(self) -> int:
        """Deletes the oldest row of keys, and returns how many it had. A key that has been used
        again since then is kept."""
        ((row, digests),) = islice(self._by_time.scan(), 1)
        for start in range(0, len(digests), DIGEST_BYTES):
            digest = bytes(digests[start : start + DIGEST_BYTES])
            value = self._by_digest.get(digest)
            if value and _TIME_SEQUENCE_OUTCOME.unpack(value)[0] == int.from_bytes(row[:8]):
                self._by_digest.delete(digest)
        self._by_time.delete(row)
        return len(digests) // DIGEST_BYTES
