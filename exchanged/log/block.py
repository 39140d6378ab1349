"""A block: one stored value that holds the messages of several ascending sequences.

Blocks are small, so that one message is cheap to read and check, however large its batch was. A set
of sequences is stored as runs, and an edge is the start or the excluded end of a run.
"""

import struct
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import accumulate
from operator import sub
from typing import Self

from exchanged.log.checksum import Damaged
from exchanged.state import runs
from exchanged.state.runs import Runs

BLOCK_BYTES = 60 * 1024

# The kind, the time and the number of edges. After the header come the edges, the offset of each
# item and of the end, and the items.
_HEADER = struct.Struct("<BqI")
_OFFSET = struct.Struct("<I")
_TWO_OFFSETS = struct.Struct("<II")
LINK = struct.Struct("<Q")


class Kind(IntEnum):
    # Each item is an entry, which is an encoded delivery; see entries.py.
    ENTRIES = 1
    # Each item is the sequence of the entry that has the message. The end of a delay stores these.
    LINKS = 2


class Block:
    def __init__(self, data: bytes | memoryview) -> None:
        self.data = data
        self.kind: int
        # When these sequences were routed.
        self.time: int
        self.kind, self.time, edges = _HEADER.unpack_from(data)
        self.sequences: Runs = list(struct.unpack_from(f"<{edges}Q", data, _HEADER.size))
        self.last = self.sequences[-1] - 1
        self._before_run = [0, *accumulate(map(sub, self.sequences[1::2], self.sequences[::2]))]
        self._offsets: int = _HEADER.size + 8 * edges
        self._items: int = self._offsets + _OFFSET.size * (self._before_run[-1] + 1)

    @classmethod
    def of(cls, kind: Kind, time: int, sequences: Runs, items: Sequence[bytes]) -> Self:
        header = _HEADER.pack(kind, time, len(sequences))
        edges = struct.pack(f"<{len(sequences)}Q", *sequences)
        offsets = struct.pack(f"<{len(items) + 1}I", 0, *accumulate(map(len, items)))
        return cls(b"".join((header, edges, offsets, *items)))

    @property
    def key(self) -> bytes:
        return block_key(self.last, self.kind)

    def end_of_run(self, sequence: int) -> int | None:
        """Where the run with this sequence ends, or None if the block does not have it."""
        edge = bisect_right(self.sequences, sequence)
        return self.sequences[edge] if edge % 2 else None

    def items(self, start: int, end: int) -> bytes:
        """The concatenated items of the sequences from `start` up to `end`."""
        run, inside = divmod(bisect_right(self.sequences, start), 2)
        if not inside or end > self.sequences[2 * run + 1]:
            raise Damaged(f"a message among the sequences {start} to {end - 1} is missing")
        first = self._before_run[run] + start - self.sequences[2 * run]
        at, data = self._offsets + _OFFSET.size * first, self.data
        (low,), (high,) = (
            _OFFSET.unpack_from(data, at),
            _OFFSET.unpack_from(data, at + _OFFSET.size * (end - start)),
        )
        return bytes(data[self._items + low : self._items + high])

    def item(self, sequence: int) -> bytes:
        """It is quickest for a sequence of the block's first run."""
        first = self.sequences[0]
        if not first <= sequence < self.sequences[1]:
            return self.items(sequence, sequence + 1)
        at = self._offsets + _OFFSET.size * (sequence - first)
        start, end = _TWO_OFFSETS.unpack_from(self.data, at)
        return bytes(self.data[self._items + start : self._items + end])

    def gather(self, sequences: Runs) -> bytes:
        """The concatenated items of these sequences."""
        own = self.sequences
        if len(sequences) == 2:
            return self.items(sequences[0], sequences[1])
        if len(own) == 2 < len(sequences) and own[0] <= sequences[0] < sequences[-1] <= own[1]:
            # A fast path for a block of one run whose messages were spread over several queues.
            offsets = struct.unpack_from(f"<{own[1] - own[0] + 1}I", self.data, self._offsets)
            edges = [offsets[edge - own[0]] for edge in sequences]
            items = self.data[self._items :]
            return b"".join(map(items.__getitem__, map(slice, edges[::2], edges[1::2])))
        return b"".join(map(self.items, sequences[::2], sequences[1::2]))

    def origins(self, sequences: Runs) -> tuple[int, ...]:
        """The sequences that these links point at."""
        return struct.unpack(f"<{runs.count(sequences)}Q", self.gather(sequences))

    def origin(self, sequence: int) -> int:
        """The sequence that this link points at."""
        return int(LINK.unpack(self.items(sequence, sequence + 1))[0])


def block_key(last: int, kind: int) -> bytes:
    return last.to_bytes(8) + bytes([kind])


def pack(kind: Kind, time: int, sequences: Runs, items: Sequence[bytes]) -> Iterator[Block]:
    """Cuts the items into blocks of at most BLOCK_BYTES. A larger item gets a block to itself."""
    if len(items) == 1:
        yield Block.of(kind, time, sequences, items)
        return
    offsets = [0, *accumulate(map(len, items))]
    start = 0
    while start < len(items):
        end = max(start + 1, bisect_right(offsets, offsets[start] + BLOCK_BYTES) - 1)
        these, sequences = runs.split(sequences, end - start)
        yield Block.of(kind, time, these, items[start:end])
        start = end
