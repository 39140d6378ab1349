"""Publish receipts, and the idempotency keys by which the client recognises its own retries."""

import enum
import secrets
from collections.abc import Container
from dataclasses import dataclass

from exchanged.v1 import message_pb2, messaging_pb2


class Outcome(enum.Enum):
    """Where a message went. REFUSED occurs only in the log, since a refused publish raises."""

    ROUTED = "routed"
    UNROUTED = "unrouted"
    DELAYED = "delayed"
    DUPLICATE = "duplicate"
    REFUSED = "refused"


OUTCOMES = {messaging_pb2.Outcome.Value(f"OUTCOME_{each.name}"): each for each in Outcome}


@dataclass(frozen=True, slots=True, kw_only=True)
class Receipt:
    """The daemon's confirmation that a message is on disk.

    For a DUPLICATE, `duplicate_of` is the receipt of the first publish with its idempotency key.
    """

    sequence: int
    outcome: Outcome
    duplicate_of: "Receipt | None" = None


def give_key(message: message_pb2.Message) -> bool:
    """Sets an idempotency key that no other message has. False if it has one already."""
    if message.idempotency_key:
        return False
    message.idempotency_key = secrets.token_urlsafe(16)
    return True


class Receipts:
    """The receipts in one confirm. `keyed` has the indexes of messages keyed by `give_key`."""

    def __init__(
        self,
        confirm: messaging_pb2.PublishResponse | messaging_pb2.PublishStreamResponse,
        keyed: Container[int],
    ) -> None:
        self._first_sequence = confirm.first_sequence
        self._outcomes = confirm.outcomes[:]
        self._keyed = keyed
        self._firsts = {
            first.index: Receipt(sequence=first.sequence, outcome=OUTCOMES[first.outcome])
            for first in confirm.duplicates
        }

    def __getitem__(self, index: int) -> Receipt:
        first = self._firsts.get(index)
        if first and index in self._keyed:
            # The client generated that key, so the first publish was this same message, sent before
            # the connection broke.
            return first
        return Receipt(
            sequence=self._first_sequence + index,
            outcome=OUTCOMES[self._outcomes[index]],
            duplicate_of=first,
        )
