"""What a publisher is told of a passage."""

from collections.abc import Mapping
from typing import TypeVar

from exchanged import limits
from exchanged.errors import Reason, Refused
from exchanged.rpc.passage import Passage, Ticket
from exchanged.rpc.status import number_of
from exchanged.state.routed_batch import RoutedBatch
from exchanged.v1 import messaging_pb2 as api

_T = TypeVar("_T")
_Response = TypeVar("_Response", api.PublishResponse, api.PublishStreamResponse)

# The text of further refusals is left out, so that a response stays well under 4 MiB.
_DETAILS_BYTES = 2 * limits.MIB
# These refuse all of a request, and the stream goes on.
_OF_ONE_REQUEST = (Reason.VHOST_NOT_FOUND, Reason.DISK_LOW, Reason.PERMISSION_DENIED)


def failure_of(passage: Passage | None) -> Refused | None:
    """One that ends its stream."""
    refusal = passage.refusal if passage else None
    return refusal if refusal and refusal.reason not in _OF_ONE_REQUEST else None


def response_to(kind: type[_Response], decision: RoutedBatch, indexes: range) -> _Response:
    response = kind(
        first_sequence=decision.first_sequence + indexes.start,
        outcomes=decision.outcomes[indexes.start : indexes.stop],
    )
    for index, first in _among(decision.duplicates, indexes):
        outcome = api.Outcome.ValueType(first.outcome)
        response.duplicates.add(index=index, sequence=first.sequence, outcome=outcome)
    return response


def _among(by_index: Mapping[int, _T], indexes: range) -> list[tuple[int, _T]]:
    """In order, and counted from the first of `indexes`."""
    ours = filter(by_index.__contains__, indexes) if by_index else ()
    return [(index - indexes.start, by_index[index]) for index in ours]


async def confirm(ticket: Ticket) -> bytes:
    try:
        decision = await ticket.passage.decision()
    except Refused as refusal:
        if refusal.reason not in _OF_ONE_REQUEST:
            raise
        response = api.PublishStreamResponse(outcomes=[api.OUTCOME_REFUSED] * len(ticket.indexes))
        refusals = [(index, refusal) for index in range(len(ticket.indexes))]
    else:
        response = response_to(api.PublishStreamResponse, decision, ticket.indexes)
        refusals = _among(decision.refusals, ticket.indexes)
    room = _DETAILS_BYTES
    for index, why in refusals:
        room -= len(why.detail.encode())
        detail = why.detail if room > 0 else "too many refusals in one request to explain each"
        code = number_of(why.reason)
        response.refusals.add(index=index, reason=why.reason, detail=detail, code=code)
    return response.SerializeToString()
