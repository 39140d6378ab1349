"""Decides a publish."""

from collections.abc import Callable

from exchanged.state.batch import Batch
from exchanged.state.passes import Decision, PassWriter, outcome_of
from exchanged.state.room import Room
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Key
from exchanged.v1.messaging_pb2 import OUTCOME_DUPLICATE


def publish(
    state: State, batch: Batch, now: int, room: Room, seen: Callable[[bytes], Key | None]
) -> Decision:
    """`seen` finds the digest of an idempotency key among those of the window."""
    refusals = dict(batch.refusals)
    routes = state.publish_routes.find_all(batch.lookups, state.exchange, refusals)
    keys: dict[bytes, Key] = {}
    duplicates: dict[int, Key] = {}
    # In order, since each of these depends on what became of the messages before it.
    for index in range(len(routes)) if state.rejecting else batch.keys:
        digest, route = batch.keys.get(index), routes[index]
        if digest and (first := keys.get(digest) or seen(digest)):
            # Even if it would be refused by now: the publisher must learn that it is stored.
            duplicates[index], routes[index] = first, None
            refusals.pop(index, None)
        elif route and (full := room.take(route.queues, batch.messages[index])):
            refusals[index], routes[index] = full, None
        elif route and digest:
            sequence = state.next_sequence + index
            keys[digest] = Key(digest=digest, sequence=sequence, outcome=outcome_of(route))

    event = Event()
    writer = PassWriter(state, event, event.published, batch.messages, now)
    decision = writer.write(routes, batch.ttls)
    decision.refusals, decision.duplicates = refusals, duplicates
    event.published.keys.extend(keys.values())
    for index, first in duplicates.items():
        decision.outcomes[index] = OUTCOME_DUPLICATE
        event.published.duplicates[decision.first_sequence + index] = first.sequence
    return decision
