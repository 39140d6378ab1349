"""Frees the space of data that is neither live nor retained, a little in each transaction.

A message is live while it is in a queue or a delayed exchange. A job is a generator that does a
piece of work and yields its cost, where 1 is about the time needed to write a byte. The transaction
may change at any yield, so a job never keeps a cursor across one.
"""

from collections.abc import Callable, Generator, Iterator

from exchanged.log import deadlines
from exchanged.log.block import Kind
from exchanged.log.delays import key_of
from exchanged.log.table import number_key
from exchanged.log.tables import Tables
from exchanged.state import runs
from exchanged.state.delayed_batches import span
from exchanged.state.routed_batch import DELAYED_BATCH_SIZE
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Expiry, Hold

Job = Iterator[int]
# Returns the tables of the current transaction.
Current = Callable[[], Tables]

ROW_WORK = 2048
# A sweep handles this many sequences at a time, with a byte of memory for each.
_WINDOW = 1 << 18
_ROWS = 64
# How much of the messages behind a block of links is copied at a time.
_LINKED_BYTES = 256 * 1024


class Sweep:
    """Goes through the blocks that are older than retained history, and keeps only live messages.

    An old message can be settled, but can never become live again. So it is safe to look at the
    queues one by one while they change: at worst a settled message is kept until the next sweep.
    """

    def __init__(self, tables: Current, state: State) -> None:
        self._tables = tables
        self._state = state
        # The part of the work that freed space, as opposed to only scanning.
        self.fruitful_work = 0

    def job(self, start: int, end: int, horizon: int) -> Job:
        """Sweeps the sequences from `start` up to `end`. Blocks that end at `horizon` or later are
        left alone."""
        while start < end and (ahead := self._tables().messages.blocks(start, 1)):
            ((last, _),) = ahead
            if last >= horizon:
                return
            first = self._tables().messages.block(last).sequences[0]
            live = bytearray(min(max(first + _WINDOW, last + 1), horizon) - first)
            yield from self._mark_live(live, first)
            start = yield from self._compact_blocks(live, first, end)

    def _mark_live(self, live: bytearray, first: int) -> Job:
        """Sets the byte of each sequence that is queued or pinned. `live[0]` stands for `first`."""
        end = first + len(live)

        def mark(found: Runs) -> int:
            for low, high in zip(found[::2], found[1::2], strict=True):
                live[low - first : high - first] = b"\1" * (high - low)
            return ROW_WORK + 64 * len(found)

        for queue in list(self._state.queues.values()):
            yield mark(queue.between(first, end))
        start = max(0, first - DELAYED_BATCH_SIZE)
        while start < end:
            pins: list[Hold] = []
            # Pins with the same first sequence stay in one batch, because the next batch resumes by
            # sequence.
            for pin in self._tables().delays.pins(start):
                start = pin.first_sequence
                if start >= end or (len(pins) >= _ROWS and start != pins[-1].first_sequence):
                    break
                pins.append(pin)
            else:
                start = end
            yield sum(mark(runs.between(span(pin), first, end)) for pin in pins)

    def _compact_blocks(self, live: bytearray, first: int, end: int) -> Generator[int, None, int]:
        """Returns the first sequence that it has not covered."""
        start = first
        while blocks := self._tables().messages.blocks(start, _ROWS):
            for last, kind in blocks:
                if start >= end or last >= first + len(live):
                    return start
                covered = live[start - first : last + 1 - first]
                yield from self._compact_block(covered, start, last, kind)
                start = last + 1
        return start

    def _compact_block(self, live: bytearray, start: int, last: int, kind: int) -> Job:
        """`live` covers the block and any gap before it. The block is read only if it has to be
        rewritten."""
        messages = self._tables().messages
        if 1 not in live:
            messages.drop(last, kind)
            yield self._count_useful(ROW_WORK)
            return
        if kind == Kind.ENTRIES and 0 not in live:
            yield ROW_WORK // 4
            return
        block = messages.block(last)
        kept = runs.of([each for each in runs.each(block.sequences) if live[each - start]])
        work = ROW_WORK + len(block.data) // 4
        if kind == Kind.LINKS:
            # A small block of links can stand for gigabytes of messages.
            while kept:
                messages, count = self._tables().messages, runs.count(kept)
                size, kept = messages.resolve_links(messages.block(kept[0]), kept, _LINKED_BYTES)
                yield self._count_useful(work + size + ROW_WORK * (count - runs.count(kept)) // 4)
        elif kept != block.sequences:
            size = messages.thin(block, kept)
            yield self._count_useful(work + size + ROW_WORK * runs.count(kept) // 4)
        else:
            yield work

    def _count_useful(self, work: int) -> int:
        self.fruitful_work += work
        return work


def trim_log(tables: Current, state: State, through: int, unpinned: Callable[[Runs], None]) -> Job:
    """Deletes the records up to the position `through`, with their pins and unneeded deadlines.

    A sweep must already have replaced their links, which need those pins.
    """
    while (oldest := next(tables().every_record(), None)) and oldest[0] <= through:
        position, record = oldest
        # This can be repeated after a crash, so it may take several transactions.
        for event in record.events:
            for deadline in deadlines.set_by(event):
                if not _is_still_queued(deadline.messages, state):
                    tables().deadlines.remove(deadline)
                yield ROW_WORK * max(1, len(deadline.messages.queues) // 4)
        rows = 2
        for event in record.events:
            for hold in event.released.holds:
                rows += tables().delays.unpin(hold)
                unpinned(span(hold))
        tables().log.delete(number_key(position))
        yield ROW_WORK * rows + record.ByteSize()


def _is_still_queued(deadline: Expiry, state: State) -> bool:
    sequences = runs.from_proto(deadline.sequences)
    queues = (state.queues[name] for name in deadline.queues if name in state.queues)
    return any(runs.common(sequences, q.between(sequences[0], sequences[-1])) for q in queues)


def drop_cleared_delays(tables: Current, state: State, unpinned: Callable[[Runs], None]) -> Job:
    """Removes the holds of exchanges that have been deleted, or whose delays were all cancelled."""
    start = b""
    while hold := next(tables().delays.every_hold(start), None):
        if state.epochs.get(hold.exchange) == hold.epoch:
            start = key_of(Hold(exchange=hold.exchange, epoch=hold.epoch + 1))
            yield ROW_WORK
        else:
            unpinned(span(hold))
            yield ROW_WORK * (2 + tables().delays.remove(hold))


def forget_keys(tables: Current, through: Callable[[], int]) -> Job:
    """Removes the idempotency keys up to the time `through()`. That is read again at each step,
    because the clock may be set back meanwhile."""
    while (oldest := tables().keys.oldest()) is not None and oldest <= through():
        yield ROW_WORK * (2 + tables().keys.forget_oldest())


def drop_snapshots(tables: Current, wanted: Callable[[int], bool]) -> Job:
    """Deletes the parts of each snapshot whose position is not `wanted`."""
    start = 0
    while keys := tables().snapshots.keys(number_key(start), 1):
        start = int.from_bytes(keys[0][:8])
        if wanted(start):
            start += 1
        else:
            tables().snapshots.delete(keys[0])
        yield 8 * ROW_WORK
