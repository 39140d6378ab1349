"""Decides the cancelling and rescheduling of delayed messages."""

from collections.abc import Iterator, Sequence

from exchanged.errors import Reason, Refused, quote
from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Hold, Reheld


def span(batch: Hold) -> Runs:
    return [batch.first_sequence, batch.first_sequence + batch.count]


def require_delayed(state: State, name: str) -> None:
    if not (exchange := state.exchange(name)).delays:
        raise Refused(
            Reason.NOT_A_DELAYED_EXCHANGE,
            f"exchange {quote(name)} is of type {exchange.declaration.type} and holds no messages; "
            "name an x-delayed-message exchange",
        )


def reschedule(batches: Sequence[Hold], chosen: Runs, due: int | None) -> Event | None:
    """Takes the chosen messages out of their holds, and holds them until `due`, if there is one."""
    new: list[Hold] = []
    for batch in batches:
        taken = runs.common(span(batch), chosen)
        new += parts(batch, runs.toggle(span(batch), taken), batch.due)
        if due is not None:
            new += parts(batch, taken, due)
    return (
        Event(reheld=Reheld(old=batches, new=new, chosen=runs.to_proto(chosen)))
        if batches
        else None
    )


def parts(batch: Hold, sequences: Runs, due: int) -> Iterator[Hold]:
    for start, end in zip(sequences[::2], sequences[1::2], strict=True):
        yield Hold(
            exchange=batch.exchange,
            epoch=batch.epoch,
            due=due,
            first_sequence=start,
            count=end - start,
            ids=batch.ids[start - batch.first_sequence : end - batch.first_sequence],
            dead_letters=batch.dead_letters,
        )
