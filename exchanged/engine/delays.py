"""The commands on delayed messages. A command and a release never run at the same moment, so a
cancel either finds its message waiting or does not."""

from collections.abc import Iterator

from exchanged import limits
from exchanged.engine.commands import Run
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.state import holds, runs
from exchanged.state.routed_batch import id_hash
from exchanged.state.runs import Runs
from exchanged.v1.event_pb2 import Event, Hold
from exchanged.v1.message_pb2 import Message


def soonest(turn: Turn, exchange: str, after: tuple[int, int]) -> Iterator[tuple[int, int]]:
    """The due time and the sequence of each message after that pair."""
    for hold in turn.delays.holds(exchange, after[0]):
        pairs = ((hold.due, sequence) for sequence in runs.each(holds.span(hold)))
        yield from (pair for pair in pairs if pair > after)


def cancel_all(exchange: str) -> Run[int]:
    def run(vhost: VirtualHost, turn: Turn) -> int:
        holds.require_delayed(turn.state, exchange)
        if count := turn.state.held[exchange]:
            turn.emit(Event(delays_cleared=exchange))
            turn.then(lambda: vhost.meters.count_cancels(exchange, count))
        return count

    return run


def cancel(exchange: str, which: int | str) -> Run[int]:
    """`which` is a sequence or a message id."""

    def run(vhost: VirtualHost, turn: Turn) -> int:
        found, chosen = _find(turn, exchange, which)
        turn.emit(holds.rehold(found, chosen, None))
        turn.then(lambda: vhost.meters.count_cancels(exchange, runs.count(chosen)))
        return runs.count(chosen)

    return run


def reschedule(exchange: str, which: int | str, time: int, from_now: bool) -> Run[int]:
    def run(vhost: VirtualHost, turn: Turn) -> int:
        due = turn.now + limits.check_duration(
            "the new delay", max(0, time - turn.now * (not from_now))
        )
        found, chosen = _find(turn, exchange, which)
        turn.emit(holds.rehold(found, chosen, due))
        return runs.count(chosen)

    return run


def _find(turn: Turn, exchange: str, which: int | str) -> tuple[list[Hold], Runs]:
    holds.require_delayed(turn.state, exchange)
    found: dict[int, Hold] = {}
    chosen = []
    hold = None
    for sequence in (
        [which] if isinstance(which, int) else turn.delays.with_id(exchange, id_hash(which))
    ):
        if not hold or sequence >= hold.first_sequence + hold.count:
            hold = turn.delays.pending(exchange, sequence)
        if hold and which in (
            sequence,
            Message.FromString(turn.messages.message(sequence)).message_id,
        ):
            found[hold.first_sequence] = hold
            chosen.append(sequence)
    return list(found.values()), runs.of(chosen)
