"""Decides a pass: a batch of messages, published or due, on its way through the exchanges."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TypeAlias

from exchanged.errors import Refused
from exchanged.routing.walk import Route
from exchanged.state import runs
from exchanged.state.batch import Batch
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1 import messaging_pb2
from exchanged.v1.event_pb2 import Event, Hold, Pass, Released
from exchanged.v1.message_pb2 import Message

# The most messages in one hold. A hold is released whole, so this bounds the work of one step.
HOLD_SIZE = 256

Outcome: TypeAlias = messaging_pb2.Outcome.ValueType


@dataclass(frozen=True, slots=True)
class Decision:
    event: Event
    first_sequence: int
    outcomes: list[Outcome]
    # The sequences that took each route.
    routes: dict[Route, Runs]
    refusals: dict[int, Refused]


def outcome_of(route: Route | None) -> Outcome:
    if route is None:
        return messaging_pb2.OUTCOME_REFUSED
    if route.queues:
        return messaging_pb2.OUTCOME_ROUTED
    return messaging_pb2.OUTCOME_DELAYED if route.holders else messaging_pb2.OUTCOME_UNROUTED


def publish(state: State, batch: Batch, now: int) -> Decision:
    refusals = dict(batch.refusals)
    cache = state.publish_routes
    routes = list(map(cache.known.get, batch.addresses))
    if None in routes:
        for index, address in enumerate(batch.addresses):
            if address and not routes[index]:
                try:
                    start = state.exchange(address[0])
                    routes[index] = cache.find(start, address[1], batch.messages[index])
                except Refused as refusal:
                    refusals[index] = refusal.fresh()
    event = Event()
    outcomes, taken = _record(event.published, state.next_sequence, routes, now)
    return Decision(event, state.next_sequence, outcomes, taken, refusals)


def release(state: State, holds: Sequence[Hold], messages: Sequence[bytes], now: int) -> Decision:
    """Routes the holds' messages, which come in the same order, by the bindings of this moment."""
    starts = (state.exchanges[hold.exchange] for hold in holds for _ in range(hold.count))
    routes = [
        state.release_routes.find(start, Message.FromString(message).routing_key, message)
        for start, message in zip(starts, messages, strict=True)
    ]
    event = Event(released=Released(holds=holds))
    outcomes, taken = _record(event.released.routed, state.next_sequence, routes, now)
    return Decision(event, state.next_sequence, outcomes, taken, {})


def _record(
    routed: Pass, first_sequence: int, routes: Sequence[Route | None], now: int
) -> tuple[list[Outcome], dict[Route, Runs]]:
    """Fills in the event. It works by runs of messages that share a route, not one by one."""
    routed.first_sequence = first_sequence
    routed.count = len(routes)
    outcomes: list[Outcome] = []
    taken: dict[Route, Runs] = {}
    for route, group in groupby(routes):
        start = first_sequence + len(outcomes)
        size = len(list(group))
        outcomes += [outcome_of(route)] * size
        if route:
            taken.setdefault(route, []).extend((start, start + size))

    queued: dict[str, list[Runs]] = {}
    unrouted: list[Runs] = []
    for route, sequences in taken.items():
        for queue in route.queues:
            queued.setdefault(queue, []).append(sequences)
        # Holds end whole, so two of the same messages would take them out of order.
        size = HOLD_SIZE if len(route.holders) == 1 else 1
        for exchange in route.holders:
            _hold(routed, exchange, now + route.delay, sequences, size)
        if not route.queues and not route.holders:
            unrouted.append(sequences)
    for queue, parts in queued.items():
        routed.queued.add(queue=queue).sequences.steps.extend(runs.steps(runs.join(parts)))
    if unrouted:
        routed.unrouted.CopyFrom(runs.to_proto(runs.join(unrouted)))
    return outcomes, taken


def _hold(routed: Pass, exchange: str, due: int, sequences: Runs, size: int) -> None:
    for start, end in zip(sequences[::2], sequences[1::2], strict=True):
        for first in range(start, end, size):
            count = min(size, end - first)
            routed.held.add(exchange=exchange, due=due, first_sequence=first, count=count)
