"""The commands that send stored messages again. Each does a part of the work that fits a turn."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from exchanged import limits
from exchanged.engine.commands import Run
from exchanged.engine.turn import Budget, Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused, quote
from exchanged.log import entries
from exchanged.routing.walk import Route
from exchanged.state import dead_letters, rerouting, runs
from exchanged.state.capacity import QueueCapacity
from exchanged.state.routed_batch import RoutedBatch
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import DeathRecord, Event, Redriven, Replayed
from exchanged.v1.message_pb2 import Message

# Says why nothing may be put into the queue of this name, if that is so.
Barred = Callable[[str], Refused | None]

_STEP_MESSAGES = 1000
_STEP_BYTES = 4 * limits.MIB


class Source(NamedTuple):
    """A message, and where its pass is to begin. If it has `served` its delay, nothing holds it."""

    sequence: int
    exchange: str
    served: bool


class Redriving(NamedTuple):
    moved: int
    skipped: int
    # Why the first was skipped.
    refusal: str
    # None when there is no more to do.
    next_start: int | None


def replay(sources: Sequence[Source], to_queue: str, dry_run: bool) -> Run[RoutedBatch]:
    """It takes the first of the sources: as many as the decision has outcomes."""

    def run(vhost: VirtualHost, turn: Turn) -> RoutedBatch:
        state, room = turn.state, vhost.queue_room()
        if to_queue:
            state.queue(to_queue)
        if not dry_run:
            vhost.require_disk(0)
        budget = Budget(_STEP_MESSAGES, _STEP_BYTES)
        stored: list[bytes] = []
        routes: list[Route | None] = []
        refusals = {}
        for index, source in enumerate(sources):
            if not budget:
                break
            if not turn.messages.has(source.sequence):
                raise Refused(
                    Reason.HISTORY_DROPPED,
                    f"retention has dropped message {source.sequence} before the replay came to it",
                )
            stored.append(turn.messages.entry(source.sequence))
            budget.spend(1, len(stored[-1]))
            try:
                routes.append(_route(state, source, to_queue, entries.message_of(stored[-1]), room))
            except Refused as refusal:
                routes.append(None)
                refusals[index] = refusal.fresh()
        event = Event(replayed=Replayed(sources=[each.sequence for each in sources[: len(stored)]]))
        messages = list(map(entries.message_of, stored))
        decision = rerouting.resend(state, event, event.replayed.routed, messages, routes, turn.now)
        decision.refusals = refusals
        if not dry_run and any(routes):
            _commit(vhost, turn, decision, messages, stored)
        return decision

    return run


def _route(
    state: State, source: Source, to_queue: str, message: bytes, room: QueueCapacity
) -> Route:
    if to_queue:
        route = rerouting.straight_to(source.exchange, to_queue)
    else:
        cache = state.release_routes if source.served else state.publish_routes
        key = Message.FromString(message).routing_key
        route = cache.find(state.exchange(source.exchange), key, message)
    if full := room.take(route.queues, message):
        raise full
    return route


def redrive(
    name: str, start: int, end: int, most: int, dry_run: bool, barred: Barred = lambda _: None
) -> Run[Redriving]:
    def run(vhost: VirtualHost, turn: Turn) -> Redriving:
        state, room = turn.state, vhost.queue_room()
        queue = state.queue(name)
        if not dry_run:
            vhost.require_disk(0)
        budget = Budget(_STEP_MESSAGES, _STEP_BYTES)
        stored: dict[int, bytes] = {}
        messages, routes, skipped = [], [], []
        next_start = None
        for sequence in runs.each(runs.between(queue.upcoming(_STEP_MESSAGES, start), 0, end)):
            if not budget or len(stored) >= most:
                break
            entry, next_start = turn.messages.entry(sequence), sequence + 1
            budget.spend(1, len(entry))
            try:
                message, route = _way_back(state, entries.message_of(entry), room, barred)
            except Refused as refusal:
                skipped.append(f"message {sequence}: {refusal}")
            else:
                stored[sequence] = entry
                messages.append(message)
                routes.append(route)
        if stored and not dry_run:
            event = Event(redriven=Redriven(messages=turn.portion(queue, runs.of(stored))))
            decision = rerouting.resend(
                state, event, event.redriven.routed, messages, routes, turn.now
            )
            _commit(vhost, turn, decision, messages, list(stored.values()))
        return Redriving(len(stored), len(skipped), next(iter(skipped), ""), next_start)

    return run


def _way_back(
    state: State, encoded: bytes, room: QueueCapacity, barred: Barred
) -> tuple[bytes, Route]:
    """The message with the address that it had before it died, and the route into that queue."""
    message = Message.FromString(encoded)
    if (death := dead_letters.last_death(message)) is None:
        raise Refused(Reason.MALFORMED_MESSAGE, "it has no x-death header, so it is no dead letter")
    if refusal := barred(death.queue):
        raise refusal
    if death.queue not in state.queues:
        raise Refused(
            Reason.QUEUE_NOT_FOUND, f"the queue that it died in, {quote(death.queue)}, is gone"
        )
    limits.check_name("its exchange", death.exchange)
    limits.check_name("its routing key", death.routing_key)
    if full := room.take([death.queue], encoded):
        raise full
    message.exchange, message.routing_key = death.exchange, death.routing_key
    route = rerouting.straight_to(death.exchange, death.queue)
    return message.SerializeToString(deterministic=True), route


def _commit(
    vhost: VirtualHost,
    turn: Turn,
    decision: RoutedBatch,
    messages: list[bytes],
    stored: list[bytes],
) -> None:
    turn.emit(decision.event)
    for index, (message, entry) in enumerate(zip(messages, stored, strict=True)):
        if index not in decision.refusals:
            turn.store_again(decision.first_sequence + index, message, entry, DeathRecord())
    turn.then(partial(vhost.meters.count_pass, decision))
