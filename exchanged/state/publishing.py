"""Decides for each published message whether it is routed, a duplicate, or refused."""

from collections.abc import Callable, Collection, Iterator, Sequence

from exchanged.errors import Reason, Refused, quote
from exchanged.state.batch import Batch
from exchanged.state.capacity import QueueCapacity
from exchanged.state.routed_batch import RoutedBatch, RoutedBatchWriter, outcome_of
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Key
from exchanged.v1.messaging_pb2 import OUTCOME_DUPLICATE

_STEP_WORK = 2000


def route_in_steps(state: State, batches: Sequence[Batch]) -> Iterator[int]:
    """Fills in the routes, and yields between steps. The route cache counts the cost of the steps.

    The topology may change between two steps. Each message is then routed by the bindings as they
    were at some moment during its publish. It is routed again only if its route names a queue or an
    exchange that has since been deleted.
    """
    deletions, cache = state.deletions, state.publish_routes
    waiting = list(batches)
    while waiting:
        batch = waiting[-1]
        routes = batch.routes = cache.find_all(
            batch.lookups, state.exchange, batch.refusals, batch.routes, _STEP_WORK
        )
        if all(routes) or routes.count(None) == len(batch.refusals):
            waiting.pop()
            if state.internal:
                _refuse_internal(state, batch)
        if waiting:
            yield 0
        elif state.deletions != deletions:
            deletions = state.deletions
            waiting = [each for each in batches if _forget_stale_routes(state, each)]


def _forget_stale_routes(state: State, batch: Batch) -> bool:
    routes = batch.routes or []
    if stale := {route for route in set(routes) if route and not state.still_exists(route)}:
        batch.routes = [None if route in stale else route for route in routes]
    return bool(stale)


def _refuse_internal(state: State, batch: Batch) -> None:
    routes = batch.routes or []
    if any(route and route.exchange in state.internal for route in set(routes)):
        for index, route in enumerate(routes):
            if route and route.exchange in state.internal:
                routes[index] = None
                batch.refusals[index] = Refused(
                    Reason.EXCHANGE_INTERNAL,
                    f"exchange {quote(route.exchange)} is internal; publish to an exchange that "
                    "is bound to it",
                )


def publish(
    state: State,
    batch: Batch,
    now: int,
    capacity: QueueCapacity | None,
    seen: Callable[[Collection[bytes]], dict[bytes, Key]],
) -> RoutedBatch:
    """Builds the event for a batch whose routes are filled in.

    `seen` takes digests of idempotency keys, and returns the earlier publishes that had any of
    them. `capacity` is needed only if some queue rejects publishes.
    """
    refusals, routes, digests = batch.refusals, batch.routes or [], batch.keys
    event = Event()
    keys = seen(digests.values()) if digests else {}
    new_keys = event.published.keys
    duplicates: dict[int, Key] = {}
    # Go in order, since duplicates and full queues depend on the outcomes of the earlier messages.
    for index in range(len(routes)) if state.rejecting else digests:
        digest, route = digests.get(index), routes[index]
        if digest in keys:
            # Report the duplicate even if the message would now be refused, because the publisher
            # must learn that it is stored.
            duplicates[index], routes[index] = keys[digest], None
            refusals.pop(index, None)
        elif route and capacity and (full := capacity.take(route.queues, batch.messages[index])):
            refusals[index], routes[index] = full, None
        elif route and digest:
            keys[digest] = key = new_keys.add()
            key.digest, key.sequence = digest, state.next_sequence + index
            key.outcome = outcome_of(route)

    writer = RoutedBatchWriter(state, event, event.published, batch.messages, now)
    routed = writer.write(routes, batch.ttls, batch.has_message_ids, batch.lookups)
    routed.refusals, routed.duplicates = refusals, duplicates
    for index, first in duplicates.items():
        routed.outcomes[index] = OUTCOME_DUPLICATE
        event.published.duplicates[routed.first_sequence + index] = first.sequence
    return routed
