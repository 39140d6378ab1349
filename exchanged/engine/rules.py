"""What a queue's arguments do to its messages, as steps of a turn."""

from collections.abc import Iterator
from typing import TypeAlias

from exchanged.engine.turn import Budget, Turn
from exchanged.log import entries
from exchanged.state import dead_letters, rerouting, runs
from exchanged.state.batch import ttl_of
from exchanged.state.queue import COUNTS_AS_RETURN, GONE, Queue
from exchanged.state.routed_batch import RoutedBatch
from exchanged.state.runs import Runs
from exchanged.v1 import event_pb2
from exchanged.v1.event_pb2 import DeadLettered, Dropped, Event, Settled
from exchanged.v1.message_pb2 import Message

How: TypeAlias = event_pb2.Settlement.ValueType
Why: TypeAlias = event_pb2.Death.ValueType


def settle(
    turn: Turn, queue: Queue, sequences: Runs, how: How, wait: int = 0, lease: int = 0
) -> None:
    """What comes back too often, or too late, goes no further."""
    portion = turn.portion(queue, sequences, ready=[] if wait or how in GONE else None)
    until = turn.now + wait if wait else 0
    turn.emit(Event(settled=Settled(messages=portion, how=how, until=until, lease=lease)))
    if how in GONE:
        return
    if (limit := queue.settings.delivery_limit) is not None and how in COUNTS_AS_RETURN:
        counts = queue.returns.among(sequences)
        too_often = runs.join([part for count, part in counts.items() if count > limit])
        drop(turn, queue, too_often, event_pb2.DEATH_DELIVERY_LIMIT)
    if can_expire(queue):
        overdue = [each for each in runs.each(sequences) if _has_expired(turn, queue, each)]
        drop(turn, queue, runs.of(overdue), event_pb2.DEATH_EXPIRED)


def can_expire(queue: Queue) -> bool:
    return queue.settings.ttl is not None or queue.has_own_ttls


def has_outlived_ttl(turn: Turn, queue: Queue, sequence: int) -> bool:
    ttl = queue.settings.ttl
    return ttl is not None and turn.messages.block(sequence).time + ttl <= turn.now


def _has_expired(turn: Turn, queue: Queue, sequence: int) -> bool:
    if has_outlived_ttl(turn, queue, sequence):
        return True
    if not queue.has_own_ttls:
        return False
    message = Message.FromString(turn.messages.message(sequence))
    if not message.HasField("ttl"):
        return False
    due = turn.messages.block(sequence).time + ttl_of(message)
    if due <= turn.now or sequence >= turn.first_sequence:
        return due <= turn.now
    # Its deadline may have passed while it was out, and the clock have been set back since.
    groups = turn.deadline_groups.get(queue.name, ())
    return not any(turn.tables.deadlines.will_expire(group, sequence, due) for group in groups)


def drop(turn: Turn, queue: Queue, among: Runs, why: Why) -> None:
    """Takes those of them that are ready or waiting."""
    if sequences := queue.idle_among(among):
        ready = queue.ready_among(sequences) if queue.waiting else None
        turn.emit(Event(dropped=Dropped(messages=turn.portion(queue, sequences, ready), why=why)))


def expire_head(turn: Turn, queue: Queue, budget: Budget) -> None:
    """Messages enter a queue in order of time, so its own ttl needs no index: those that are too
    old are at its head, a block at a time."""
    ttl, end = queue.settings.ttl or 0, 0
    while budget and (oldest := queue.oldest_idle(end)):
        block = turn.messages.block(oldest)
        if block.time + ttl > turn.now or oldest >= turn.first_sequence:
            break
        end = block.last + 1
        budget.spend(1, len(block.data))
    drop(turn, queue, [1, end] if end else [], event_pb2.DEATH_EXPIRED)


def overflows(queue: Queue) -> bool:
    length, size = queue.settings.max_length, queue.settings.max_bytes
    too_long = length is not None and queue.ready_count > length
    too_large = size is not None and queue.ready_bytes > size
    return (too_long or too_large) and not queue.settings.rejects_publishes


def drop_overflow(turn: Turn, queue: Queue) -> None:
    settings = queue.settings
    if settings.rejects_publishes:
        return
    if settings.max_length is not None and (excess := queue.ready_count - settings.max_length) > 0:
        drop(turn, queue, queue.upcoming(excess), event_pb2.DEATH_MAXLEN)
    while (
        settings.max_bytes is not None
        and queue.ready_count
        and queue.ready_bytes > settings.max_bytes
    ):
        excess, head = queue.ready_bytes - settings.max_bytes, []
        for sequence in runs.each(queue.upcoming(1000)):
            head.append(sequence)
            if (excess := excess - turn.body_size(sequence)) <= 0:
                break
        drop(turn, queue, runs.of(head), event_pb2.DEATH_MAXLEN)


def dead_letter(turn: Turn, queue: Queue, budget: Budget) -> Iterator[RoutedBatch]:
    """A dying message leaves its queue in the commit that routes it onward."""
    for why in map(event_pb2.Death.ValueType, sorted(queue.pending_dead_letters)):
        sources: dict[int, bytes] = {}
        messages, records = [], []
        for sequence in runs.each(queue.pending_dead_letters[why].first(max(0, budget.messages))):
            if not budget:
                break
            sources[sequence] = entry = turn.messages.entry(sequence)
            message = Message.FromString(entries.message_of(entry))
            record = entries.death_record(entry)
            records.append(dead_letters.mark_dead(message, record, queue, why, turn.now))
            messages.append(message.SerializeToString(deterministic=True))
            budget.spend(1, len(entry))
        if not sources:
            return
        dead = DeadLettered(messages=turn.portion(queue, runs.of(sources), ready=[]), why=why)
        decision = rerouting.dead_letter(turn.state, dead, messages, records, turn.now)
        turn.emit(decision.event)
        stored = zip(messages, sources.values(), records, strict=True)
        for sequence, (encoded, entry, record) in enumerate(stored, decision.first_sequence):
            turn.store_again(sequence, encoded, entry, record)
        yield decision
