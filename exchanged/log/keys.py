"""The idempotency keys of the deduplication window. They are on disk, so memory does not limit
them.
"""

import struct
from collections.abc import Iterable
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
        if not (keys := event.published.keys[:]):
            return
        digests = [key.digest for key in keys]
        firsts = [_TIME_SEQUENCE_OUTCOME.pack(time, key.sequence, key.outcome) for key in keys]
        self._by_digest.put_many(digests, firsts)
        for start in range(0, len(keys), _KEYS_TO_A_ROW):
            row = number_key(time) + number_key(keys[start].sequence)
            self._by_time.put(row, b"".join(digests[start : start + _KEYS_TO_A_ROW]))

    def find(self, digests: Iterable[bytes], after: int) -> dict[bytes, Key]:
        """Those of the keys that were first used later than the time `after`."""
        found = {}
        for digest, value in self._by_digest.get_many(digests):
            time, sequence, outcome = _TIME_SEQUENCE_OUTCOME.unpack(value)
            if time > after:
                found[digest] = Key(digest=digest, sequence=sequence, outcome=outcome)
        return found

    def oldest(self) -> int | None:
        return next((int.from_bytes(key[:8]) for key in self._by_time.keys(b"", 1)), None)

    def forget_oldest(self) -> int:
        """Deletes the oldest row of keys, and returns how many it had. A key that has been used
        again since then is kept."""
        ((row, joined),) = islice(self._by_time.scan(), 1)
        digests = [
            bytes(joined[at : at + DIGEST_BYTES]) for at in range(0, len(joined), DIGEST_BYTES)
        ]
        time = int.from_bytes(row[:8])
        rows = self._by_digest.get_many(digests)
        self._by_digest.delete_many(
            [digest for digest, value in rows if _TIME_SEQUENCE_OUTCOME.unpack(value)[0] == time]
        )
        self._by_time.delete(row)
        return len(digests)
