"""Decides the passes of messages that are stored already: due, dead, replayed or redriven."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from exchanged.errors import Refused
from exchanged.routing.walk import Route
from exchanged.state import dead_letters
from exchanged.state.batch import ttl_of
from exchanged.state.passes import Decision, PassWriter
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import DeadLettered, Event, Hold, Pass, Released
from exchanged.v1.message_pb2 import Message


def release(state: State, holds: Sequence[Hold], messages: Sequence[bytes], now: int) -> Decision:
    """Routes the holds' messages, which come in the same order, by the bindings of this moment."""
    routes, ttls = [], {}
    owners = (hold for hold in holds for _ in range(hold.count))
    for index, (hold, encoded) in enumerate(zip(owners, messages, strict=True)):
        message = Message.FromString(encoded)
        route = state.release_routes.find(
            state.exchanges[hold.exchange], message.routing_key, encoded
        )
        routes.append(_without_cycle(route, message) if hold.dead_letters else route)
        if message.HasField("ttl"):
            ttls[index] = ttl_of(message)
    event = Event(released=Released(holds=holds))
    return PassWriter(state, event, event.released.routed, messages, now).write(routes, ttls)


def dead_letter(state: State, dead: DeadLettered, messages: Sequence[bytes], now: int) -> Decision:
    """The messages are marked dead already. They were confirmed, so nothing may refuse them: with
    no such exchange they are unrouted, and with an x-delay that is no delay they are not held."""
    routes = []
    for encoded in messages:
        message = Message.FromString(encoded)
        route = straight_to(message.exchange)
        if start := state.exchanges.get(message.exchange):
            for cache in (state.publish_routes, state.release_routes):
                with suppress(Refused):
                    route = cache.find(start, message.routing_key, encoded)
                    break
        routes.append(_without_cycle(route, message))
    event = Event(dead_lettered=dead)
    return PassWriter(state, event, event.dead_lettered.routed, messages, now).write(routes, {})


def resend(
    state: State,
    event: Event,
    routed: Pass,
    messages: Sequence[bytes],
    routes: Sequence[Route | None],
    now: int,
) -> Decision:
    """A message's own ttl starts anew."""
    decoded = enumerate(map(Message.FromString, messages))
    ttls = {index: ttl_of(message) for index, message in decoded if message.HasField("ttl")}
    return PassWriter(state, event, routed, messages, now).write(routes, ttls)


def straight_to(exchange: str, *queues: str) -> Route:
    return Route(exchange, queues, (), 0, ())


def _without_cycle(route: Route, message: Message) -> Route:
    barred = dead_letters.cycle(message)
    if barred.isdisjoint(route.queues):
        return route
    return replace(route, queues=tuple(each for each in route.queues if each not in barred))
