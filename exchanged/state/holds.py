"""Decides the cancelling and rescheduling of delayed messages."""

from collections.abc import Iterator, Sequence

from exchanged.errors import Reason, Refused, quote
from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Hold, Reheld


def span(hold: Hold) -> Runs:
    return [hold.first_sequence, hold.first_sequence + hold.count]


def require_delayed(state: State, name: str) -> None:
    if not (exchange := state.exchange(name)).delays:
        raise Refused(
            Reason.NOT_A_DELAYED_EXCHANGE,
            f"exchange {quote(name)} is of type {exchange.declaration.type} and holds no messages; "
            "name an x-delayed-message exchange",
        )


def rehold(holds: Sequence[Hold], chosen: Runs, due: int | None) -> Event | None:
    """Takes the chosen messages out of their holds, and holds them until `due`, if there is one."""
    new: list[Hold] = []
    for hold in holds:
        taken = runs.common(span(hold), chosen)
        new += parts(hold, runs.toggle(span(hold), taken), hold.due)
        if due is not None:
            new += parts(hold, taken, due)
    return Event(reheld=Reheld(old=holds, new=new, chosen=runs.to_proto(chosen))) if holds else None


def parts(hold: Hold, sequences: Runs, due: int) -> Iterator[Hold]:
    for start, end in zip(sequences[::2], sequences[1::2], strict=True):
        yield Hold(
            exchange=hold.exchange,
            epoch=hold.epoch,
            due=due,
            first_sequence=start,
            count=end - start,
            ids=hold.ids[start - hold.first_sequence : end - hold.first_sequence],
            dead_letters=hold.dead_letters,
        )
