"""Routes stored messages again: due delayed messages, dead letters, replays and redrives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

from exchanged import limits
from exchanged.errors import Reason, Refused, quote
from exchanged.routing.walk import Route
from exchanged.state import dead_letters, projection, runs
from exchanged.state.batch import ttls_in
from exchanged.state.delayed_batches import span
from exchanged.state.routed_batch import RoutedBatch, RoutedBatchWriter
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import DeadLettered, DeathRecord, Event, Hold, Pass, Released
from exchanged.v1.message_pb2 import Message


def release(
    state: State,
    batches: Sequence[Hold],
    messages: Sequence[bytes],
    record_of: Callable[[int], DeathRecord],
    now: int,
    known: dict[tuple[str, int], Route],
    work: int,
) -> RoutedBatch | None:
    """Routes due messages by the current bindings. `messages` is in the order of `batches`.

    If that costs more than `work`, it returns None, and leaves the routes that it has found in
    `known` for the next call. `record_of` takes the index of a dead letter in `messages`, and
    returns its DeathRecord.
    """
    routes: list[Route | None] = []
    any_ttl, cache = False, state.release_routes
    stop = cache.work + work
    for (exchange, dead), group in groupby(batches, attrgetter("exchange", "dead_letters")):
        alike = list(group)
        these = messages[len(routes) : len(routes) + sum(batch.count for batch in alike)]
        frame = projection.frame_of(these)
        any_ttl |= projection.fields_in(frame).HasField("ttl")
        lookups = projection.FrameLookups(frame, start=exchange)
        earlier = list(map(known.get, _keys(alike))) if known else None
        if earlier:
            valid = {route for route in set(earlier) if route and state.still_exists(route)}
            earlier = [route if route in valid else None for route in earlier]
        found = cache.find_all(lookups, state.exchanges.__getitem__, {}, earlier, stop - cache.work)
        if dead:
            pairs = enumerate(found, len(routes))
            found = [route and _without_cycle(route, record_of(index)) for index, route in pairs]
        routes += found
        if cache.work > stop and not (all(found) and len(routes) == len(messages)):
            known.update(
                (k, route) for k, route in zip(_keys(batches), routes, strict=False) if route
            )
            return None
    known.clear()
    event = Event(released=Released(holds=batches))
    writer = RoutedBatchWriter(state, event, event.released.routed, messages, now)
    return writer.write(routes, ttls_in(messages) if any_ttl else {})


def _keys(batches: Sequence[Hold]) -> Iterator[tuple[str, int]]:
    return ((batch.exchange, sequence) for batch in batches for sequence in runs.each(span(batch)))


def dead_letter_route(state: State, message: Message, encoded: bytes, record: DeathRecord) -> Route:
    """Routes a message that `mark_dead` has already addressed to its dead-letter exchange.

    The message was confirmed, so it must not be refused. If the exchange does not exist, the
    message is unrouted, and if its x-delay is invalid, it is not delayed.
    """
    if start := state.exchanges.get(message.exchange):
        for cache in (state.publish_routes, state.release_routes):
            with suppress(Refused):
                return _without_cycle(cache.find(start, message.routing_key, encoded), record)
    return straight_to(message.exchange)


def dead_letter(
    state: State, dead: DeadLettered, messages: Sequence[bytes], routes: Sequence[Route], now: int
) -> RoutedBatch:
    event = Event(dead_lettered=dead)
    writer = RoutedBatchWriter(state, event, event.dead_lettered.routed, messages, now)
    return writer.write(routes, {})


def replay_route(
    state: State, exchange: str, after_delay: bool, to_queue: str, message: bytes
) -> Route:
    """Routes a replayed message. With `after_delay`, it is not delayed a second time."""
    if to_queue:
        return straight_to(exchange, to_queue)
    cache = state.release_routes if after_delay else state.publish_routes
    return cache.find(state.exchange(exchange), Message.FromString(message).routing_key, message)


def route_back(
    state: State, encoded: bytes, barred: Callable[[str], Refused | None] | None
) -> tuple[bytes, Route]:
    """Prepares a dead letter for a redrive.

    Returns the message with its earlier exchange and routing key restored, and a route to the queue
    that it was last dead-lettered from.
    """
    message = Message.FromString(encoded)
    if (death := dead_letters.last_death(message)) is None:
        raise Refused(Reason.MALFORMED_MESSAGE, "it has no x-death header, so it is no dead letter")
    if refusal := barred and barred(death.queue):
        raise refusal
    if death.queue not in state.queues:
        raise Refused(
            Reason.QUEUE_NOT_FOUND, f"the queue that it died in, {quote(death.queue)}, is gone"
        )
    limits.check_name("its exchange", death.exchange)
    limits.check_name("its routing key", death.routing_key)
    message.exchange, message.routing_key = death.exchange, death.routing_key
    return message.SerializeToString(deterministic=True), straight_to(death.exchange, death.queue)


def resend(
    state: State,
    event: Event,
    routed: Pass,
    messages: Sequence[bytes],
    routes: Sequence[Route | None],
    now: int,
) -> RoutedBatch:
    """Records the routing of a replay or a redrive. A message's own TTL starts again."""
    return RoutedBatchWriter(state, event, routed, messages, now).write(routes, ttls_in(messages))


def straight_to(exchange: str, *queues: str) -> Route:
    return Route(exchange, queues, (), ())


def _without_cycle(route: Route, record: DeathRecord) -> Route:
    if not (barred := dead_letters.cycle(record).intersection(route.queues)):
        return route
    queues = tuple(each for each in route.queues if each not in barred)
    return replace(route, queues=queues, cycles=tuple(sorted(barred)))
