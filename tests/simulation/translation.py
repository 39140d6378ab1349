"""Between the broker's protobufs and the model's plain values."""

from collections import defaultdict

from google.protobuf.duration_pb2 import Duration

from exchanged.state import runs
from exchanged.state.events import moved_by, routing_of
from exchanged.v1 import event_pb2, messaging_pb2
from tests import wire
from tests.simulation.passes_model import Choices
from tests.simulation.queue_model import Timed
from tests.simulation.topology_model import Landing, Message


def encode(message):
    fields = {"message_id": message.id, "idempotency_key": message.idempotency_key}
    if message.ttl is not None:
        fields["ttl"] = Duration(seconds=message.ttl // 10**9, nanos=message.ttl % 10**9)
    return wire.message(*message[:4], **fields).SerializeToString()


def decode(got):
    ttl = got.ttl.ToNanoseconds() if got.HasField("ttl") else None
    ids = got.message_id, got.idempotency_key
    return Message(got.exchange, got.routing_key, got.body, _table(got.headers), *ids, ttl)


def _table(fields):
    return {name: _plain(value) for name, value in fields.items()}


def _plain(value):
    match kind := value.WhichOneof("kind"):
        case "list_value":
            return [_plain(each) for each in value.list_value.values]
        case "table_value":
            return _table(value.table_value.fields)
        case "time_value":
            return value.time_value.ToNanoseconds()
    return kind and getattr(value, kind)


def confirmation(decision):
    outcomes = [_outcome(each) for each in decision.outcomes]
    for index, refusal in decision.refusals.items():
        assert outcomes[index] == "REFUSED"
        outcomes[index] = refusal.reason
    for index, first in decision.duplicates.items():
        outcomes[index] = outcomes[index], first.sequence, _outcome(first.outcome)
    return decision.first_sequence, outcomes


def _outcome(number):
    return messaging_pb2.Outcome.Name(number).removeprefix("OUTCOME_")


def choices(events, before_commands=None, behind=((), ())):
    released = sum(event.released.routed.count for event in events)
    found = Choices({}, set(), defaultdict(Timed), *behind, released, [], {})
    for event in events[:before_commands]:
        if event.dropped.why == event_pb2.DEATH_EXPIRED:
            found.timed[moved_by(event).queue].expired.update(_each(moved_by(event).sequences))
        elif event.woken.queue:
            found.timed[event.woken.queue].woken.update(_each(event.woken.sequences))
        elif event.settled.lease:
            found.timed[event.settled.messages.queue].leases.add(event.settled.lease)
        elif event.queue_deleted:
            found.timed[event.queue_deleted].deleted = True
    for event in events:
        if routed := routing_of(event):
            found.landings.update(_landings(routed))
            found.duplicates.update(routed.duplicates)
        if event.HasField("flagged"):
            found.flagged[event.flagged.queue] = list(_each(event.flagged.sequences))
        kind, moved = event.WhichOneof("kind"), moved_by(event)
        if event.dropped.why == event_pb2.DEATH_EXPIRED:
            found.timed[moved.queue].ever_expired.update(_each(moved.sequences))
        dealt = kind == "delivered" and not event.delivered.lease
        if dealt or kind == "dead_lettered" or event.dropped.why == event_pb2.DEATH_MAXLEN:
            found.tending.append((kind, moved.queue, list(_each(moved.sequences))))
    return found


def _landings(routed):
    queues, holders = defaultdict(set), defaultdict(set)
    for portion in routed.queued:
        for sequence in _each(portion.sequences):
            queues[sequence].update([portion.queue, *portion.other_queues])
    for hold in routed.held:
        for sequence in range(hold.first_sequence, hold.first_sequence + hold.count):
            holders[sequence].add(hold.exchange)
    return {
        sequence: Landing(frozenset(queues[sequence]), frozenset(holders[sequence]))
        for sequence in {*queues, *holders, *_each(routed.unrouted)}
    }


def _each(sequences):
    return runs.each(runs.from_proto(sequences))
