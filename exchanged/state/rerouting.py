"""Decides the passes of messages that are stored already: due, dead, replayed or redriven."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

from exchanged.errors import Refused
from exchanged.routing.walk import Route
from exchanged.state import dead_letters, labels
from exchanged.state.batch import ttl_of
from exchanged.state.routed_batch import RoutedBatch, RoutedBatchWriter
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import DeadLettered, DeathRecord, Event, Hold, Pass, Released
from exchanged.v1.message_pb2 import Message


def release(
    state: State,
    holds: Sequence[Hold],
    messages: Sequence[bytes],
    record_of: Callable[[int], DeathRecord],
    now: int,
) -> RoutedBatch:
    """Routes the holds' messages, which come in the same order, by the bindings of this moment.
    `record_of` takes the index of a dead letter among them."""
    routes: list[Route | None] = []
    any_ttl = False
    for (exchange, dead), alike in groupby(holds, attrgetter("exchange", "dead_letters")):
        these = messages[len(routes) : len(routes) + sum(hold.count for hold in alike)]
        frame = labels.frame_of(these)
        fields = labels.fields_in(frame)
        any_ttl |= fields.HasField("ttl")
        lookups = labels.lookups(frame, fields, start=exchange)
        found = state.release_routes.find_all(lookups, state.exchanges.__getitem__, {})
        if dead:
            pairs = enumerate(found, len(routes))
            found = [route and _without_cycle(route, record_of(index)) for index, route in pairs]
        routes += found
    event = Event(released=Released(holds=holds))
    writer = RoutedBatchWriter(state, event, event.released.routed, messages, now)
    return writer.write(routes, _ttls(messages) if any_ttl else {})


def dead_letter(
    state: State,
    dead: DeadLettered,
    messages: Sequence[bytes],
    records: Sequence[DeathRecord],
    now: int,
) -> RoutedBatch:
    """The messages are marked dead already. They were confirmed, so nothing may refuse them: with
    no such exchange they are unrouted, and with an x-delay that is no delay they are not held."""
    routes = []
    for encoded, record in zip(messages, records, strict=True):
        message = Message.FromString(encoded)
        route = straight_to(message.exchange)
        if start := state.exchanges.get(message.exchange):
            for cache in (state.publish_routes, state.release_routes):
                with suppress(Refused):
                    route = cache.find(start, message.routing_key, encoded)
                    break
        routes.append(_without_cycle(route, record))
    event = Event(dead_lettered=dead)
    return RoutedBatchWriter(state, event, event.dead_lettered.routed, messages, now).write(
        routes, {}
    )


def resend(
    state: State,
    event: Event,
    routed: Pass,
    messages: Sequence[bytes],
    routes: Sequence[Route | None],
    now: int,
) -> RoutedBatch:
    """A message's own ttl starts anew."""
    return RoutedBatchWriter(state, event, routed, messages, now).write(routes, _ttls(messages))


def _ttls(messages: Sequence[bytes]) -> dict[int, int]:
    decoded = enumerate(map(Message.FromString, messages))
    return {index: ttl_of(message) for index, message in decoded if message.HasField("ttl")}


def straight_to(exchange: str, *queues: str) -> Route:
    return Route(exchange, queues, (), 0, ())


def _without_cycle(route: Route, record: DeathRecord) -> Route:
    if not (barred := dead_letters.cycle(record).intersection(route.queues)):
        return route
    queues = tuple(each for each in route.queues if each not in barred)
    return replace(route, queues=queues, cycles=tuple(sorted(barred)))
