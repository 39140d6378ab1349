"""The commands that send stored messages again. Each does as much as fits into one turn."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from exchanged import limits
from exchanged.engine.commands import Command
from exchanged.engine.turn import Budget
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused
from exchanged.log import entries
from exchanged.routing.walk import Route
from exchanged.state import rerouting, runs
from exchanged.state.routed_batch import RoutedBatch
from exchanged.v1.event_pb2 import Event, Redriven, Replayed

# Says why nothing may be put into the queue of this name, if that is so.
Barred = Callable[[str], Refused | None]

_STEP_MESSAGES = 1000
_STEP_BYTES = 4 * limits.MIB


class Source(NamedTuple):
    """A message, the exchange to route it from, and whether its delay is already over."""

    sequence: int
    exchange: str
    after_delay: bool


class ReplayMessages(Command[RoutedBatch]):
    """It takes the first of the sources: as many as its answer has outcomes."""

    sources: Sequence[Source]
    to_queue: str = ""
    dry_run: bool = False

    def execute(self, vhost: VirtualHost) -> RoutedBatch:
        state, turn, capacity = vhost.state, vhost.turn, vhost.capacity()
        if self.to_queue:
            state.queue(self.to_queue)
        budget = _begin(vhost, self.dry_run)
        stored, messages, refusals = [], [], {}
        routes: list[Route | None] = []
        for index, (sequence, exchange, after_delay) in enumerate(self.sources):
            if not budget:
                break
            if not turn.messages.has(sequence):
                detail = f"retention has dropped message {sequence} before the replay came to it"
                raise Refused(Reason.HISTORY_DROPPED, detail)
            stored.append(entry := turn.messages.entry(sequence))
            messages.append(message := entries.message_of(entry))
            budget.spend(1, len(entry), work=20)
            try:
                route = rerouting.replay_route(state, exchange, after_delay, self.to_queue, message)
                capacity.require(route.queues, message)
                routes.append(route)
            except Refused as refusal:
                routes.append(None)
                refusals[index] = refusal.fresh()
        sources = [each.sequence for each in self.sources[: len(stored)]]
        event = Event(replayed=Replayed(sources=sources))
        routed = rerouting.resend(state, event, event.replayed.routed, messages, routes, turn.now)
        routed.refusals = refusals
        if not self.dry_run and any(routes):
            turn.emit_copies(routed, messages, stored)
        return routed


class Redriving(NamedTuple):
    moved: int
    skipped: int
    # Why the first was skipped.
    refusal: str
    # None when there is no more to do.
    next_start: int | None


class Redrive(Command[Redriving]):
    """Moves up to `most` dead letters, with sequences from `start` up to `end`, back."""

    queue: str
    start: int
    end: int
    most: int
    dry_run: bool = False
    barred: Barred | None = None

    def execute(self, vhost: VirtualHost) -> Redriving:
        state, turn, capacity = vhost.state, vhost.turn, vhost.capacity()
        queue = state.queue(self.queue)
        budget = _begin(vhost, self.dry_run)
        stored: dict[int, bytes] = {}
        messages, routes, skipped, next_start = [], [], [], None
        candidates = runs.between(queue.upcoming(_STEP_MESSAGES, self.start), 0, self.end)
        for sequence in runs.each(candidates):
            if not budget or len(stored) >= self.most:
                break
            entry, next_start = turn.messages.entry(sequence), sequence + 1
            budget.spend(1, len(entry), work=25)
            try:
                message, route = rerouting.route_back(state, entries.message_of(entry), self.barred)
                capacity.require(route.queues, message)
            except Refused as refusal:
                skipped.append(f"message {sequence}: {refusal}")
            else:
                stored[sequence] = entry
                messages.append(message)
                routes.append(route)
        if stored and not self.dry_run:
            event = Event(redriven=Redriven(messages=turn.portion(queue, runs.of(stored))))
            routed = rerouting.resend(
                state, event, event.redriven.routed, messages, routes, turn.now
            )
            turn.emit_copies(routed, messages, list(stored.values()))
        return Redriving(len(stored), len(skipped), next(iter(skipped), ""), next_start)


def _begin(vhost: VirtualHost, dry_run: bool) -> Budget:
    if not dry_run:
        vhost.require_disk(0)
    return Budget(vhost.turn, _STEP_MESSAGES, _STEP_BYTES, vhost.config.step_work)
