"""Checks that a store is intact: its pages, its checksums, and that its tables agree."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import lmdb

from exchanged.errors import quote
from exchanged.log.backup import Progress
from exchanged.log.block import Kind
from exchanged.log.checksum import Damaged, StoreError, TooNew
from exchanged.log.delays import added_by, ended_by
from exchanged.log.recovery import Replay, finish
from exchanged.log.store import Store
from exchanged.log.table import check_row
from exchanged.log.tables import Tables
from exchanged.resources import naming_limits
from exchanged.state import runs
from exchanged.state.delayed_batches import span
from exchanged.state.events import routing_of
from exchanged.state.runs import Runs
from exchanged.state.snapshot import differences
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Hold

_MOST_PROBLEMS = 20
BatchKey = tuple[str, int, int, int, int]


def check(path: Path, name: str, progress: Progress = lambda _: None) -> list[str]:
    """Returns the first few problems. An empty list means that the store is intact."""
    problems: list[str] = []
    try:
        with naming_limits(), closing(Store(path, name, read_only=True)) as store:
            problems += islice(_checksums(store, progress), _MOST_PROBLEMS)
            if not problems:
                problems += islice(_agreement(store, name), _MOST_PROBLEMS)
    except TooNew:
        raise
    except (StoreError, OSError, lmdb.Error) as error:
        problems.append(str(error))
    return problems


def batch_key(batch: Hold) -> BatchKey:
    return batch.exchange, batch.due, batch.first_sequence, batch.count, batch.epoch


def _checksums(store: Store, progress: Progress) -> list[str]:
    problems = []
    with store.read() as tables:
        for name, table in tables.named.items():
            for key, value in table.rows():
                progress(len(key) + len(value))
                try:
                    check_row(name, key, value)
                except Damaged as error:
                    problems.append(str(error))
    return problems


def _agreement(store: Store, name: str) -> list[str]:
    """Replays the retained log, and compares the state with each snapshot that it reaches."""
    problems = []
    replay = Replay(store, name, start=0)
    finish(replay.load())
    for index, snapshot in enumerate(replay.history.snapshots[1:], 1):
        position, loaded = snapshot.mark.position, Replay(store, name, start=index)
        finish(replay.advance(until=position))
        finish(loaded.load())
        for what in differences(replay.state, loaded.state):
            problems.append(f"the log and the snapshot at record {position} differ in {what}")
    finish(replay.advance())
    replay.check_end()
    with store.read() as tables:
        problems += _delay_index(tables, replay.state)
        problems += _deadlines(tables, replay.state)
        problems += _messages(tables, replay)
    return problems


def _delay_index(tables: Tables, state: State) -> Iterator[str]:
    def current(batch: BatchKey) -> bool:
        return state.epochs.get(batch[0]) == batch[4]

    indexed = set(map(batch_key, tables.delays.every_hold()))
    counts: Counter[str] = Counter()
    for exchange, _, _, count, _ in filter(current, indexed):
        counts[exchange] += count
    for exchange in sorted(state.held):
        if counts[exchange] != state.held[exchange]:
            yield (
                f"exchange {quote(exchange)} holds {state.held[exchange]} messages by the log, and "
                f"{counts[exchange]} by the delay index"
            )
    pending: set[BatchKey] = set()
    released: set[BatchKey] = set()
    for _, record in tables.every_record():
        for event in record.events:
            pending.difference_update(map(batch_key, ended_by(event)))
            pending.update(filter(current, map(batch_key, added_by(event))))
            released.update(map(batch_key, event.released.holds))
    pins = set(map(batch_key, tables.delays.pins()))
    for wrong, text in (
        (pending - indexed, "is pending by the log, but not in the delay index"),
        (released & indexed, "was released, but is still in the delay index"),
        (pins ^ (indexed | released), "does not agree with the table of pins"),
    ):
        for exchange, _, first, *_ in sorted(wrong):
            yield f"the delay of sequence {first} in exchange {quote(exchange)} {text}"


def _deadlines(tables: Tables, state: State) -> Iterator[str]:
    to_wake: defaultdict[str, set[int]] = defaultdict(set)
    for wakes, messages in tables.deadlines:
        if wakes:
            to_wake[messages.queues[0]].update(runs.each(runs.from_proto(messages.sequences)))
    for name, queue in state.queues.items():
        if stuck := runs.without(queue.waiting.between(), runs.of(to_wake[name])):
            yield f"queue {quote(name)} will never wake these messages: {runs.show(stuck)}"


def _messages(tables: Tables, replay: Replay) -> Iterator[str]:
    """Checks that every message that is live or in retained history is stored."""
    stored: Runs = []
    for block in tables.messages.scan():
        if block.kind == Kind.LINKS:
            origins = runs.of({block.origin(each) for each in runs.each(block.sequences)})
            if missing := runs.without(origins, stored):
                yield f"links up to sequence {block.last} point at nothing: {runs.show(missing)}"
        runs.extend(stored, block.sequences)
    for owner, wanted in _wanted(tables, replay):
        if missing := runs.without(wanted, stored):
            yield f"{owner} has messages that are not stored: {runs.show(missing)}"


def _wanted(tables: Tables, replay: Replay) -> Iterator[tuple[str, Runs]]:
    for name, queue in replay.state.queues.items():
        yield f"queue {quote(name)}", queue.between(0, replay.state.next_sequence)
    for batch in tables.delays.every_hold():
        yield "the delay index", span(batch)
    for position, record in tables.records(after=replay.history.snapshots[0].mark.position):
        for event in record.events:
            if routed := routing_of(event):
                for each in (
                    routed.unrouted,
                    *(queue_slice.sequences for queue_slice in routed.queued),
                ):
                    yield f"record {position} of the log", runs.from_proto(each)
