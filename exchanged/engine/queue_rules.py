"""What a queue's settings do to its messages: delivery limits, expiry, bounds and dead letters."""

from itertools import accumulate

from exchanged.engine.subscription import How
from exchanged.engine.turn import Budget, Turn
from exchanged.log import entries
from exchanged.state import dead_letters, rerouting, runs
from exchanged.state.batch import ttls_in
from exchanged.state.queue import COUNTS_AS_RETURN, GONE, Queue
from exchanged.state.runs import Runs
from exchanged.v1 import event_pb2
from exchanged.v1.event_pb2 import DeadLettered, Death, Dropped, Event
from exchanged.v1.message_pb2 import Message

_SIZES_AT_ONCE = 1000
_DEAD_LETTER_WORK = 80


def settle(
    turn: Turn, queue: Queue, sequences: Runs, how: How, wait: int = 0, lease: int = 0
) -> None:
    """A message that comes back too often, or after its TTL, is dropped."""
    turn.emit_settled(queue, sequences, how, wait, lease)
    if how in GONE:
        return
    if (limit := queue.settings.delivery_limit) is not None and how in COUNTS_AS_RETURN:
        counts = queue.returns.among(sequences)
        too_often = runs.join([part for count, part in counts.items() if count > limit])
        drop(turn, queue, too_often, event_pb2.DEATH_DELIVERY_LIMIT)
    if can_expire(queue):
        drop(turn, queue, _expired_among(turn, queue, sequences), event_pb2.DEATH_EXPIRED)


def can_expire(queue: Queue) -> bool:
    return queue.settings.ttl is not None or queue.has_own_ttls


def may_expire_at_once(queue: Queue) -> bool:
    """Such a queue's dispatch is never put off, or a waiting consumer might miss a message."""
    return queue.has_own_ttls or (queue.settings.ttl or 0) < 10**9


def _expired_among(turn: Turn, queue: Queue, sequences: Runs) -> Runs:
    expired: Runs = []
    for block, these in turn.messages.by_block(sequences):
        if queue.settings.ttl is not None and block.time + queue.settings.ttl <= turn.now:
            runs.extend(expired, these)
        elif queue.has_own_ttls:
            numbers = list(runs.each(these))
            ttls = {numbers[n]: ttl for n, ttl in ttls_in(turn.messages.messages(these)).items()}
            late = {sequence for sequence, ttl in ttls.items() if block.time + ttl <= turn.now}
            # A deadline may also have passed while they were out, and the clock been set back.
            rest = {n: ttl for n, ttl in ttls.items() if n < turn.first_sequence and n not in late}
            groups, new = turn.deadline_groups.get(queue.name, ()), turn.commit.new_deadlines
            late |= turn.tables.deadlines.unwatched(groups, new, block.time, rest)
            runs.extend(expired, runs.of(late))
            turn.spend(2 * len(numbers) + 20 * len(set(ttls.values())))
    return expired


def drop(turn: Turn, queue: Queue, among: Runs, why: Death.ValueType) -> None:
    """Drops those of them that are ready or waiting."""
    if sequences := queue.idle_among(among):
        ready = queue.ready_among(sequences) if queue.waiting else None
        turn.emit(Event(dropped=Dropped(messages=turn.portion(queue, sequences, ready), why=why)))


def expire_head(turn: Turn, queue: Queue, budget: Budget) -> None:
    """Messages enter a queue in order of time, so x-message-ttl needs no index: those that are too
    old are the oldest, a block at a time."""
    ttl, end = queue.settings.ttl or 0, 0
    while budget and (oldest := queue.oldest_idle(end)):
        block = turn.messages.block(oldest)
        if block.time + ttl > turn.now or oldest >= turn.first_sequence:
            break
        end = block.last + 1
        budget.spend(1, len(block.data), work=30)
    drop(turn, queue, [1, end] if end else [], event_pb2.DEATH_EXPIRED)


def overflows(queue: Queue) -> bool:
    length, size = queue.settings.max_length, queue.settings.max_bytes
    too_long = length is not None and queue.ready_count > length
    too_large = size is not None and queue.ready_bytes > size
    return (too_long or too_large) and not queue.settings.rejects_publishes


def drop_overflow(turn: Turn, queue: Queue, budget: Budget) -> bool:
    """Drops the head until the queue is within its bounds. False if the budget ends before that."""
    length, size = queue.settings.max_length, queue.settings.max_bytes
    while overflows(queue):
        if length is not None and queue.ready_count > length:
            head = queue.upcoming(queue.ready_count - length)
        else:
            head, excess = queue.upcoming(_SIZES_AT_ONCE), queue.ready_bytes - (size or 0)
            totals = enumerate(accumulate(turn.body_sizes(head)), 1)
            head, _ = runs.split(head, next((n for n, sum_ in totals if sum_ >= excess), 1 << 62))
        drop(turn, queue, head, event_pb2.DEATH_MAXLEN)
        if not budget:
            return not overflows(queue)
    return True


def dead_letter(turn: Turn, queue: Queue, budget: Budget) -> None:
    """A dead letter leaves its queue in the commit that routes it onward."""
    for why in map(Death.ValueType, sorted(queue.pending_dead_letters)):
        sources: dict[int, bytes] = {}
        messages, records, routes = [], [], []
        for sequence in runs.each(queue.pending_dead_letters[why].first(max(0, budget.messages))):
            if not budget:
                break
            sources[sequence] = entry = turn.messages.entry(sequence)
            message = Message.FromString(entries.message_of(entry))
            record = dead_letters.mark_dead(
                message, entries.death_record(entry), queue, why, turn.now
            )
            records.append(record)
            messages.append(encoded := message.SerializeToString(deterministic=True))
            routes.append(rerouting.dead_letter_route(turn.state, message, encoded, record))
            budget.spend(
                1, len(entry), _DEAD_LETTER_WORK + (len(encoded) - len(message.body)) // 32
            )
        if sources:
            dead = DeadLettered(messages=turn.portion(queue, runs.of(sources), ready=[]), why=why)
            routed = rerouting.dead_letter(turn.state, dead, messages, routes, turn.now)
            turn.emit_copies(routed, messages, list(sources.values()), records)
