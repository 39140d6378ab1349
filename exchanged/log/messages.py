"""Finds stored messages by sequence, and cuts frames for consumers from them."""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from operator import attrgetter

from exchanged.log import entries
from exchanged.log.block import BLOCK_BYTES, Block, Kind, block_key, pack
from exchanged.log.checksum import Damaged
from exchanged.log.scattered import ScatteredEntries
from exchanged.log.table import Table, number_key
from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.v1.messaging_pb2 import Delivery

_CACHED_READS = 4
_LAST = attrgetter("last")


class Messages:
    """The table of blocks. A block's key is its last sequence and its kind."""

    def __init__(self, table: Table) -> None:
        self._table = table
        # The last block read of each kind, because reading alternates between links and their
        # entries.
        self._recent: dict[int, Block] = {}

    def append(self, block: Block) -> None:
        self._table.append(block.key, bytes(block.data))

    def blocks(self, start: int, most: int) -> list[tuple[int, int]]:
        """The last sequence and the kind of up to `most` blocks that end at `start` or later."""
        return [
            (int.from_bytes(key[:8]), key[8]) for key in self._table.keys(number_key(start), most)
        ]

    def scan(self, start: int = 0) -> Iterator[Block]:
        return (Block(data) for _, data in self._table.scan(number_key(start)))

    def drop(self, last: int, kind: int) -> None:
        self._table.delete(block_key(last, kind))
        self._recent.clear()

    def thin(self, block: Block, kept: Runs) -> int:
        """Rewrites the block with only the sequences in `kept`, and returns the bytes written.

        A link becomes an entry, so that the entry that it pointed at can be deleted.
        """
        items = [self.entry(sequence) for sequence in runs.each(kept)]
        self.drop(block.last, block.kind)
        self._put(pack(Kind.ENTRIES, block.time, kept, items))
        return sum(map(len, items))

    def resolve_links(self, block: Block, kept: Runs, most_bytes: int) -> tuple[int, Runs]:
        """Like `thin` for a block of links, but it stops once it has written `most_bytes`.

        Returns the bytes written, and the kept sequences that are still links.
        """
        items: list[bytes] = []
        size = 0
        for sequence in runs.each(kept):
            if size >= most_bytes:
                break
            items.append(self.entry(sequence))
            size += len(items[-1])
        done, rest = runs.split(kept, len(items))
        links = [block.items(each, each + 1) for each in runs.each(rest)]
        self.drop(block.last, block.kind)
        self._put(pack(Kind.ENTRIES, block.time, done, items))
        self._put(pack(Kind.LINKS, block.time, rest, links))
        return size, rest

    def _put(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            self._table.put(block.key, bytes(block.data))

    def has(self, sequence: int) -> bool:
        return self._find(sequence) is not None

    def block(self, sequence: int) -> Block:
        if block := self._find(sequence):
            return block
        raise Damaged(f"the message with sequence {sequence} is missing")

    def _find(self, sequence: int) -> Block | None:
        for block in self._recent.values():
            if block.end_of_run(sequence):
                return block
        for block in islice(self.scan(sequence), 1):
            if block.end_of_run(sequence):
                self._recent[block.kind] = block
                return block
        return None

    def entry(self, sequence: int) -> bytes:
        block = self.block(sequence)
        if block.kind == Kind.ENTRIES:
            return block.items(sequence, sequence + 1)
        source = self.entry(block.origin(sequence))
        return entries.rerouted(sequence, entries.message_of(source), source)

    def message(self, sequence: int) -> bytes:
        """The message as the publisher encoded it."""
        return entries.message_of(self.entry(sequence))

    def messages(self, sequences: Runs) -> list[bytes]:
        pieces = self._pieces(sequences, {})
        return [message for _, piece in pieces for message in entries.messages_of(piece)]

    def body_sizes(self, sequences: Runs) -> Iterator[list[int]]:
        """In order, a block at a time."""
        return (entries.body_sizes(piece) for _, piece in self._pieces(sequences, {}))

    def frame(
        self, sequences: Runs, redeliveries: Mapping[int, int], room: int
    ) -> tuple[bytes, int]:
        """An encoded ConsumeResponse with as many of the sequences as fit in `room` bytes, and
        their count. The first piece is included even if it does not fit."""
        pieces: list[bytes] = []
        taken = 0
        for count, piece in self._pieces(sequences, redeliveries):
            room -= len(piece)
            if pieces and room < 0:
                break
            pieces.append(piece)
            taken += count
            if room < len(piece):
                # The next one would probably be read for nothing.
                break
        return b"".join(pieces), taken

    def _pieces(
        self, sequences: Runs, redeliveries: Mapping[int, int]
    ) -> Iterator[tuple[int, bytes]]:
        """The encoded deliveries in order, in pieces of at most one block, each with its count.

        `redeliveries` has the number of returns of each sequence that has been delivered before.
        """
        marked_below = max(redeliveries, default=0) + 1
        for sequence in runs.each(runs.between(sequences, 0, marked_below)):
            entry = self.entry(sequence)
            if sequence in redeliveries:
                marks = Delivery(redelivered=True, returns=redeliveries[sequence])
                entry = entries.amended(entry, marks)
            yield 1, entry
        for block, these in self.by_block(runs.between(sequences, marked_below, 1 << 64)):
            if block.kind == Kind.ENTRIES:
                yield runs.count(these), block.gather(these)
                continue
            numbers = runs.each(these)
            for count, piece in self._linked(block.origins(these)):
                yield count, entries.renumbered(piece, numbers)

    def _linked(self, origins: Sequence[int]) -> Iterator[tuple[int, bytes]]:
        """The links of one release point at a few runs, unless each message had its own delay."""
        found = list(runs.in_order(origins))
        if 4 * len(found) > len(origins):
            return ScatteredEntries(self.block).pieces(origins)
        return (piece for run in found for piece in self._pieces(run, {}))

    def by_block(self, sequences: Runs) -> Iterator[tuple[Block, Runs]]:
        start = 0
        while (edge := bisect_right(sequences, start)) < len(sequences):
            start = start if edge % 2 else sequences[edge]
            block = self.block(start)
            yield block, runs.between(sequences, start, block.last + 1)
            start = block.last + 1


class BlockCache:
    """The blocks that consumers are likely to need next: those just stored, and just read.

    It has no links, since compaction may delete what an old copy of one points at.
    """

    def __init__(self) -> None:
        self._stored: list[Block] = []
        self._read: deque[Block] = deque(maxlen=_CACHED_READS)

    def add_stored(self, blocks: Iterable[Block]) -> None:
        self._stored += [each for each in blocks if each.kind == Kind.ENTRIES]

    def add_read(self, block: Block) -> None:
        if block.kind == Kind.ENTRIES and len(block.data) < 2 * BLOCK_BYTES:
            self._read.appendleft(block)

    def find(self, sequence: int) -> Block | None:
        stored = self._stored
        if stored and stored[0].sequences[0] <= sequence <= stored[-1].last:
            block = stored[bisect_left(stored, sequence, key=_LAST)]
            if block.end_of_run(sequence):
                return block
        for block in self._read:
            if block.end_of_run(sequence):
                return block
        return None


class CachedMessages(Messages):
    def __init__(self, table: Table, cache: BlockCache) -> None:
        super().__init__(table)
        self._cache = cache

    def block(self, sequence: int) -> Block:
        if not (block := self._cache.find(sequence)):
            self._cache.add_read(block := super().block(sequence))
        return block
