"""Reads single messages in no order, as when each was delayed by a different time."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator

from exchanged import limits
from exchanged.log import entries
from exchanged.log.block import BLOCK_BYTES, Block

_KEPT_BYTES = 16 * limits.MIB


class ScatteredEntries:
    """Keeps the blocks that it has read, since checking a block costs more than cutting an entry
    out of it. The sequences must be those of entries, and not of links."""

    def __init__(self, read: Callable[[int], Block]) -> None:
        self._read = read
        # In ascending order, and the last sequence of each.
        self._blocks: list[Block] = []
        self._lasts: list[int] = []
        self._size = 0

    def entry(self, sequence: int) -> bytes:
        return self._block(sequence).item(sequence)

    def messages(self, first: int, count: int) -> list[bytes]:
        """The messages of consecutive sequences, as their publishers encoded them."""
        if count == 1:
            return [entries.message_of(self._block(first).item(first))]
        found: list[bytes] = []
        while (start := first + len(found)) < first + count:
            block = self._read(start)
            found += entries.messages_of(block.items(start, min(first + count, block.last + 1)))
        return found

    def pieces(self, sequences: Iterable[int]) -> Iterator[tuple[int, bytes]]:
        """The entries in this order, joined into pieces no larger than a block, each with its
        count."""
        piece: list[bytes] = []
        size = 0
        for entry in map(self.entry, sequences):
            if piece and size + len(entry) > BLOCK_BYTES:
                yield len(piece), b"".join(piece)
                piece, size = [], 0
            piece.append(entry)
            size += len(entry)
        if piece:
            yield len(piece), b"".join(piece)

    def _block(self, sequence: int) -> Block:
        at = bisect_left(self._lasts, sequence)
        if at < len(self._lasts) and (block := self._blocks[at]).sequences[0] <= sequence:
            return block
        if self._size > _KEPT_BYTES:
            self._blocks, self._lasts, self._size, at = [], [], 0, 0
        block = self._read(sequence)
        self._blocks.insert(at, block)
        self._lasts.insert(at, block.last)
        self._size += len(block.data)
        return block
