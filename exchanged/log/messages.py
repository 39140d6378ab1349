"""Finds stored messages by sequence, and cuts frames for consumers from them."""

from collections.abc import Iterator, Mapping

from exchanged.log import entries
from exchanged.log.block import LINK, Block, Kind
from exchanged.log.seal import Damaged
from exchanged.log.table import Table, number_key
from exchanged.state.runs import Runs
from exchanged.v1.messaging_pb2 import Delivery


class Messages:
    """The table of blocks, each under its last sequence."""

    def __init__(self, table: Table) -> None:
        self._table = table
        # Two, since reading goes back and forth between links and what they point at.
        self._recent: dict[int, Block] = {}

    def append(self, block: Block) -> None:
        self._table.append(number_key(block.last), bytes(block.data))

    def block(self, sequence: int) -> Block:
        for block in self._recent.values():
            if block.end_of_run(sequence):
                return block
        for _, data in self._table.scan(number_key(sequence)):
            block = Block(data)
            if block.end_of_run(sequence):
                self._recent[block.kind] = block
                return block
            break
        raise Damaged(f"the message with sequence {sequence} is missing")

    def entry(self, sequence: int) -> bytes:
        block = self.block(sequence)
        item = block.items(sequence, sequence + 1)
        if block.kind == Kind.ENTRIES:
            return item
        (origin,) = LINK.unpack(item)
        return entries.amended(self.entry(origin), Delivery(sequence=sequence, origin=origin))

    def message(self, sequence: int) -> bytes:
        """As the publisher encoded it."""
        return entries.message_of(self.entry(sequence))

    def deliveries(
        self, sequences: Runs, redeliveries: Mapping[int, int]
    ) -> Iterator[tuple[int, bytes]]:
        """Their entries in order, as pieces of one block at most, each with its count of them.

        `redeliveries` has the count of returns for those that have been delivered before.
        """
        marked_below = max(redeliveries, default=0) + 1
        for start, end in zip(sequences[::2], sequences[1::2], strict=True):
            while start < end:
                block = self.block(start)
                if block.kind == Kind.ENTRIES and start >= marked_below:
                    stop = min(end, block.end_of_run(start) or end)
                    yield stop - start, block.items(start, stop)
                    start = stop
                    continue
                entry = self.entry(start)
                if start in redeliveries:
                    marks = Delivery(redelivered=True, returns=redeliveries[start])
                    entry = entries.amended(entry, marks)
                yield 1, entry
                start += 1
