"""Finds the log position of a time or a sequence, and the messages that have a given id."""

from bisect import bisect_left
from collections.abc import Iterator

from exchanged.engine.driver import Driver
from exchanged.history import reach
from exchanged.history.scan import Scan, pause, step_timer
from exchanged.log.block import Block, Kind
from exchanged.log.entries import message_of
from exchanged.log.tables import Tables
from exchanged.state import runs
from exchanged.state.events import routing_of
from exchanged.v1.event_pb2 import Record
from exchanged.v1.message_pb2 import Message


def position_of_time(driver: Driver, time: int, last: int) -> int:
    """Returns the position of the first record at or after `time`, or `last + 1` if there is none.

    If the clock was set back, the log passes the same time more than once. This finds one of those
    positions.
    """
    with driver.reading() as tables:
        base = reach.base_of(tables)
        reach.require_time(base, time)
        positions = range(base.position + 1, last + 1)
        index = bisect_left(positions, time, key=lambda position: record(tables, position).time)
        return positions.start + index


def start_of_period(driver: Driver, since: int | None, until: int | None, last: int) -> int:
    """Returns the position at which a period starts.

    Without `since` that is the oldest retained record, but a period that ends before that record is
    still refused.
    """
    if since is not None:
        return position_of_time(driver, since, last)
    base = reach.base(driver)
    if until is not None:
        reach.require_time(base, until)
    return base.position + 1


def record(tables: Tables, position: int) -> Record:
    return next(tables.records(after=position - 1))[1]


async def position_of_sequence(driver: Driver, sequence: int, last: int) -> int:
    """Returns the position of the record that assigned the sequence.

    It must not be after `last`.
    """
    with driver.reading() as tables:
        marks = [each.mark for each in tables.history().snapshots]
    if sequence < marks[0].next_sequence:
        raise reach.dropped(f"the start of sequence {sequence}", marks[0])
    low = max(mark.position for mark in marks if mark.next_sequence <= sequence) + 1
    high = min([last, *(mark.position for mark in marks if mark.next_sequence > sequence)])
    while low < high:
        middle = (low + high) // 2
        found = await _first_routing_record(driver, middle, high)
        if found is None or sequence < found[1].start:
            high = middle - 1
        elif sequence in found[1]:
            return found[0]
        else:
            low = found[0] + 1
    return low


async def _first_routing_record(driver: Driver, start: int, last: int) -> tuple[int, range] | None:
    """Finds the first record that routes messages, and returns its position and the sequences that
    it assigned.

    Other records do not show what the next sequence was.
    """

    def expand(position: int, record: Record) -> Iterator[tuple[int, range]]:
        if routings := [each for each in map(routing_of, record.events) if each is not None]:
            end = routings[-1].first_sequence + routings[-1].count
            yield position, range(routings[0].first_sequence, end)

    scan = Scan(start, expand, last)
    while True:
        with driver.reading() as tables:
            found = next(scan.step(tables), None)
        if found or scan.finished or scan.caught_up:
            return found
        await pause()


async def sequences_with_id(driver: Driver, message_id: str, end: int, most: int) -> list[int]:
    """Returns the first `most` stored messages below `end` that have this id.

    It skips links to earlier messages, because the caller finds those by following the log.
    """
    field = Message(message_id=message_id).SerializeToString()
    found: list[int] = []
    start = 0
    while start < end and len(found) < most:
        with driver.reading() as tables:
            is_over = step_timer()
            for block in tables.messages.scan(start):
                if block.kind == Kind.ENTRIES and field in bytes(block.data):
                    found += (s for s in _having(block, field, message_id) if start <= s < end)
                start = block.last + 1
                if start >= end or is_over():
                    break
            else:
                start = end
        await pause()
    return found[:most]


def _having(block: Block, field: bytes, message_id: str) -> Iterator[int]:
    for sequence in runs.each(block.sequences):
        entry = block.items(sequence, sequence + 1)
        if field in entry and Message.FromString(message_of(entry)).message_id == message_id:
            yield sequence
