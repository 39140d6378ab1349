"""The commands on delayed messages.

A command never runs during a release, so a cancel either finds its message waiting or does not.
"""

import struct
from collections.abc import Iterator
from functools import partial
from itertools import islice

from exchanged import limits
from exchanged.engine import paging
from exchanged.engine.commands import Command, Steps
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.state import delayed_batches, runs
from exchanged.state.routed_batch import id_hash
from exchanged.v1.delay_pb2 import DelayedMessage, ListDelayedRequest, ListDelayedResponse
from exchanged.v1.event_pb2 import Event, Hold
from exchanged.v1.message_pb2 import Message

# A due time and a sequence.
_PLACE = struct.Struct(">QQ")
_MOVED_AT_ONCE = 256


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

    def execute(self, vhost: VirtualHost) -> Steps[int]:
        delayed_batches.require_delayed(vhost.state, self.exchange)
        if self.which is None:
            count, event = vhost.state.held[self.exchange], Event(delays_cleared=self.exchange)
            vhost.turn.emit(event if count else None)
        else:
            count = yield from _move(vhost, self.exchange, self.which, None)
        vhost.turn.then(partial(vhost.meters.count_cancels, self.exchange, count))
        return count


class RescheduleDelayed(Command[int]):
    exchange: str
    which: int | str
    time: int
    from_now: bool

    def execute(self, vhost: VirtualHost) -> Steps[int]:
        now = vhost.turn.now
        delay = max(0, self.time if self.from_now else self.time - now)
        due = now + limits.check_duration("the new delay", delay)
        return (yield from _move(vhost, self.exchange, self.which, due))


def soonest(turn: Turn, exchange: str, after: tuple[int, int]) -> Iterator[tuple[int, int]]:
    """The due time and the sequence of each message after that pair."""
    for hold in turn.delays.holds(exchange, after[0]):
        pairs = ((hold.due, sequence) for sequence in runs.each(delayed_batches.span(hold)))
        yield from (pair for pair in pairs if pair > after)


def _move(vhost: VirtualHost, exchange: str, which: int | str, due: int | None) -> Steps[int]:
    """Reschedules the messages, or without `due` cancels them. Returns how many there were."""
    count, start, end = 0, 0, vhost.state.next_sequence
    while True:
        delayed_batches.require_delayed(vhost.state, exchange)
        turn, chosen, hold = vhost.turn, [], None
        found: list[Hold] = []
        if isinstance(which, int):
            candidates = [which]
        else:
            candidates = turn.delays.with_id(exchange, id_hash(which), start, _MOVED_AT_ONCE)
        for each in filter(end.__gt__, candidates):
            if not hold or each >= hold.first_sequence + hold.count:
                hold = turn.delays.pending(exchange, each)
            # Two ids may have the same hash.
            if hold and (which == each or which == _message_id(turn, each)):
                found += [] if hold in found[-1:] else [hold]
                chosen.append(each)
        turn.emit(delayed_batches.reschedule(found, runs.of(chosen), due))
        count += len(chosen)
        if len(candidates) < _MOVED_AT_ONCE or (start := candidates[-1] + 1) >= end:
            return count
        yield 100 * len(candidates) + 20 * sum(len(each.ids) for each in found)


def _message_id(turn: Turn, sequence: int) -> str:
    return Message.FromString(turn.messages.message(sequence)).message_id
