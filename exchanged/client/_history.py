"""The client's types for log entries, traces, replays and redrives."""

import enum
from dataclasses import dataclass, field
from datetime import datetime

from exchanged.client._messages import Message, read_message
from exchanged.client._receipts import OUTCOMES, Outcome
from exchanged.client._times import read_time
from exchanged.client._topology import (
    Binding,
    Exchange,
    Queue,
    read_binding,
    read_exchange,
    read_queue,
)
from exchanged.v1 import history_pb2 as pb
from exchanged.v1.topology_pb2 import ExchangeStats, QueueStats


class EntryKind(enum.Enum):
    """What a log entry records. UNSPECIFIED means a kind that is newer than this client."""

    UNSPECIFIED = "unspecified"
    EXCHANGE_DECLARED = "exchange-declared"
    EXCHANGE_DELETED = "exchange-deleted"
    QUEUE_DECLARED = "queue-declared"
    QUEUE_DELETED = "queue-deleted"
    QUEUE_PURGED = "queue-purged"
    BOUND = "bound"
    UNBOUND = "unbound"
    PUBLISHED = "published"
    RELEASED = "released"
    DEAD_LETTERED = "dead-lettered"
    REPLAYED = "replayed"
    REDRIVEN = "redriven"
    DELIVERED = "delivered"
    ACKED = "acked"
    REJECTED = "rejected"
    RETURNED = "returned"
    WOKEN = "woken"
    DROPPED = "dropped"
    CANCELLED = "cancelled"
    RESCHEDULED = "rescheduled"


KINDS = {pb.EntryKind.Value(f"ENTRY_KIND_{kind.name}"): kind for kind in EntryKind}


@dataclass(frozen=True, kw_only=True)
class History:
    """The range of the retained log. `since` is None if nothing has ever been dropped."""

    first_position: int
    last_position: int
    since: datetime | None
    first_sequence: int
    next_sequence: int


@dataclass(frozen=True, kw_only=True)
class LogEntry:
    """One thing that happened. What does not apply to its kind is None, or an empty list.

    `source` is the sequence that the message had before; for a duplicate, that of the first
    publish. `queues` and `holders` are the queues and the delayed exchanges that it reached.
    `cycle_queues` are those that a dead letter was kept out of, to end a dead-letter cycle.
    """

    position: int
    time: datetime
    kind: EntryKind
    sequence: int | None
    source: int | None
    exchange: str | None
    queue: str | None
    outcome: Outcome | None
    queues: list[str]
    holders: list[str]
    due_time: datetime | None
    cause: str | None
    message: Message | None
    declared: Exchange | Queue | None
    binding: Binding | None
    cycle_queues: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Whereabouts:
    """Where a message is now.

    `state` is "ready", "unacked", "waiting" or "dying" (about to be dead-lettered) in a `queue`, or
    "delayed" in an `exchange`.
    """

    sequence: int
    state: str
    queue: str | None
    exchange: str | None
    due_time: datetime | None


@dataclass(frozen=True, kw_only=True)
class Trace:
    """Everything that happened to a message, oldest first, and where it is `now`.

    `incomplete_before` is set if the earliest entries are no longer retained, and `truncated` if
    the latest are left out because there were too many.
    """

    entries: list[LogEntry]
    now: list[Whereabouts]
    incomplete_before: datetime | None
    truncated: bool


@dataclass(frozen=True, kw_only=True)
class ReplayReport:
    """The outcomes of the `chosen` messages. `refusal` is the reason for the first refusal."""

    chosen: int
    routed: int
    unrouted: int
    delayed: int
    refused: int
    refusal: str | None


@dataclass(frozen=True, kw_only=True)
class RedriveReport:
    """`skipped` messages stay in the queue. `refusal` says why the first of them was skipped."""

    moved: int
    skipped: int
    refusal: str | None


def read_history(history: pb.GetHistoryResponse) -> History:
    return History(
        first_position=history.first_position,
        last_position=history.last_position,
        since=read_time(history.since_time) if history.HasField("since_time") else None,
        first_sequence=history.first_sequence,
        next_sequence=history.next_sequence,
    )


def read_entry(entry: pb.LogEntry) -> LogEntry:
    return LogEntry(
        position=entry.position,
        time=read_time(entry.time),
        kind=KINDS.get(entry.kind, EntryKind.UNSPECIFIED),
        sequence=entry.sequence or None,
        source=entry.source or None,
        exchange=entry.exchange if entry.HasField("exchange") else None,
        queue=entry.queue or None,
        outcome=OUTCOMES.get(entry.outcome),
        queues=list(entry.queues),
        holders=list(entry.holders),
        cycle_queues=list(entry.cycle_queues),
        due_time=read_time(entry.due_time) if entry.HasField("due_time") else None,
        cause=entry.cause or None,
        message=read_message(entry.message) if entry.HasField("message") else None,
        declared=_read_declared(entry),
        binding=read_binding(entry.binding) if entry.HasField("binding") else None,
    )


def _read_declared(entry: pb.LogEntry) -> Exchange | Queue | None:
    if entry.HasField("declared_exchange"):
        return read_exchange(entry.declared_exchange, ExchangeStats())
    if entry.HasField("declared_queue"):
        return read_queue(entry.declared_queue, QueueStats())
    return None


def read_trace(trace: pb.TraceResponse) -> Trace:
    incomplete = trace.HasField("incomplete_before")
    return Trace(
        entries=[read_entry(entry) for entry in trace.entries],
        now=[
            Whereabouts(
                sequence=place.sequence,
                state=place.state,
                queue=place.queue or None,
                exchange=place.exchange or None,
                due_time=read_time(place.due_time) if place.HasField("due_time") else None,
            )
            for place in trace.now
        ],
        incomplete_before=read_time(trace.incomplete_before) if incomplete else None,
        truncated=trace.truncated,
    )
