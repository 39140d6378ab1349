"""Decides a publish."""

from collections.abc import Callable

from exchanged.errors import Reason, Refused, quote
from exchanged.routing.walk import Route
from exchanged.state.batch import Batch
from exchanged.state.capacity import QueueCapacity
from exchanged.state.routed_batch import RoutedBatch, RoutedBatchWriter, outcome_of
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Key
from exchanged.v1.messaging_pb2 import OUTCOME_DUPLICATE


def publish(
    state: State,
    batch: Batch,
    now: int,
    room: QueueCapacity,
    seen: Callable[[bytes], Key | None],
    halt: bool = False,
) -> RoutedBatch:
    """`seen` finds the digest of an idempotency key among those of the window.

    With `halt`, a message that is refused for anything but a full queue takes all later ones with
    it.
    """
    refusals = dict(batch.refusals)
    routes = find_routes(state, batch, refusals)
    if halt and refusals:
        first_refused = min(refusals)
        for index in range(first_refused, len(routes)):
            refusals[index], routes[index] = refusals[first_refused], None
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
    writer = RoutedBatchWriter(state, event, event.published, batch.messages, now)
    decision = writer.write(routes, batch.ttls, batch.has_message_ids)
    decision.refusals, decision.duplicates = refusals, duplicates
    event.published.keys.extend(keys.values())
    for index, first in duplicates.items():
        decision.outcomes[index] = OUTCOME_DUPLICATE
        event.published.duplicates[decision.first_sequence + index] = first.sequence
    return decision


def find_routes(state: State, batch: Batch, refusals: dict[int, Refused]) -> list[Route | None]:
    """None for the indexes in `refusals`, to which it adds."""
    routes = state.publish_routes.find_all(batch.lookups, state.exchange, refusals)
    if state.internal and any(route and route.exchange in state.internal for route in set(routes)):
        for index, route in enumerate(routes):
            if route and route.exchange in state.internal:
                routes[index] = None
                refusals[index] = Refused(
                    Reason.EXCHANGE_INTERNAL,
                    f"exchange {quote(route.exchange)} is internal; publish to an exchange that "
                    "is bound to it",
                )
    return routes
