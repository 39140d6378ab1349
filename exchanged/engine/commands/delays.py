"""The commands on delayed messages.

A command never runs during a release, so a cancel either finds its message waiting or does not.
"""

import struct
from collections.abc import Iterator
from functools import partial
from itertools import islice

from exchanged import limits
from exchanged.engine import paging
from exchanged.engine.commands import Command
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.state import delayed_batches, runs
from exchanged.state.routed_batch import id_hash
from exchanged.state.runs import Runs
from exchanged.v1.delay_pb2 import DelayedMessage, ListDelayedRequest, ListDelayedResponse
from exchanged.v1.event_pb2 import Event, Hold
from exchanged.v1.message_pb2 import Message

# A due time and a sequence.
_PLACE = struct.Struct(">QQ")


class ListDelayed(Command[ListDelayedResponse]):
    request: ListDelayedRequest

    def execute(self, vhost: VirtualHost) -> ListDelayedResponse:
        def render(place: tuple[int, int]) -> DelayedMessage:
            held = DelayedMessage(sequence=place[1])
            held.due_time.FromNanoseconds(place[0])
            held.message.ParseFromString(vhost.turn.messages.message(place[1]))
            return held

        request, exchange = self.request, self.request.exchange
        due, sequence = _PLACE.unpack(paging.after(request, _PLACE.size) or bytes(_PLACE.size))
        delayed_batches.require_delayed(vhost.state, exchange)
        later = soonest(vhost.turn, exchange, (min(due, 1 << 62), sequence))
        keyed = [(_PLACE.pack(*each), each) for each in islice(later, paging.size_of(request) + 1)]
        messages, token = paging.cut(request, keyed, render)
        vhost.turn.spend(20 * len(keyed))
        total = vhost.state.held[exchange]
        return ListDelayedResponse(messages=messages, next_page_token=token, total_size=total)


class CancelDelayed(Command[int]):
    exchange: str
    # A sequence, a message id, or None for all.
    which: int | str | None

    def execute(self, vhost: VirtualHost) -> int:
        delayed_batches.require_delayed(vhost.state, self.exchange)
        if self.which is None:
            count, event = vhost.state.held[self.exchange], Event(delays_cleared=self.exchange)
            vhost.turn.emit(event if count else None)
        else:
            found, chosen = _find(vhost.turn, self.exchange, self.which)
            vhost.turn.emit(delayed_batches.reschedule(found, chosen, None))
            count = runs.count(chosen)
        vhost.turn.then(partial(vhost.meters.count_cancels, self.exchange, count))
        return count


class RescheduleDelayed(Command[int]):
    exchange: str
    which: int | str
    time: int
    from_now: bool

    def execute(self, vhost: VirtualHost) -> int:
        now = vhost.turn.now
        delay = max(0, self.time if self.from_now else self.time - now)
        due = now + limits.check_duration("the new delay", delay)
        delayed_batches.require_delayed(vhost.state, self.exchange)
        found, chosen = _find(vhost.turn, self.exchange, self.which)
        vhost.turn.emit(delayed_batches.reschedule(found, chosen, due))
        return runs.count(chosen)


def soonest(turn: Turn, exchange: str, after: tuple[int, int]) -> Iterator[tuple[int, int]]:
    """The due time and the sequence of each message after that pair."""
    for hold in turn.delays.holds(exchange, after[0]):
        pairs = ((hold.due, sequence) for sequence in runs.each(delayed_batches.span(hold)))
        yield from (pair for pair in pairs if pair > after)


def _find(turn: Turn, exchange: str, which: int | str) -> tuple[list[Hold], Runs]:
    found: dict[int, Hold] = {}
    chosen, hold = [], None
    is_sequence = isinstance(which, int)
    for each in (
        [which] if isinstance(which, int) else turn.delays.with_id(exchange, id_hash(which))
    ):
        if not hold or each >= hold.first_sequence + hold.count:
            hold = turn.delays.pending(exchange, each)
        # Two ids may have the same hash.
        if hold and (
            is_sequence or Message.FromString(turn.messages.message(each)).message_id == which
        ):
            found[hold.first_sequence] = hold
            chosen.append(each)
    return list(found.values()), runs.of(chosen)
