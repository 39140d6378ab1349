"""Builds the events that cancel or reschedule delayed messages.

Delayed messages are stored in batches of consecutive sequences that have the same due time. The
log's schema calls such a batch a `Hold`.
"""

from collections.abc import Iterator, Sequence

from exchanged.errors import Reason, Refused, quote
from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Hold, Reheld


def span(batch: Hold) -> Runs:
    """Returns the sequences of the batch's messages."""
    return [batch.first_sequence, batch.first_sequence + batch.count]


def require_delayed(state: State, name: str) -> None:
    if not (exchange := state.exchange(name)).delays:
        raise Refused(
            Reason.NOT_A_DELAYED_EXCHANGE,
            f"exchange {quote(name)} is of type {exchange.declaration.type} and holds no messages; "
            "name an x-delayed-message exchange",
        )


def reschedule(batches: Sequence[Hold], chosen: Runs, due: int | None) -> Event | None:
    """Moves the chosen messages into new batches that are due at `due`.

    If `due` is None, it cancels them instead.
    """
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
    """Yields a batch that is due at `due` for each run of `sequences`, which lie within `batch`."""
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
