"""The way of publishes from the door through a turn, and back."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from exchanged.access.gate import Caller
from exchanged.access.sending import enforce_rights
from exchanged.errors import Refused
from exchanged.state.batch import Batch
from exchanged.state.routed_batch import RoutedBatch


class Passage:
    """The reply to one command, which may carry the messages of several requests.

    Unlike a future it cannot be cancelled: a publisher that gives up must not make room while its
    messages still wait.
    """

    def __init__(self, give_back: Callable[[int], None], can_be_shared: bool) -> None:
        self.can_be_shared = can_be_shared
        self.messages: list[bytes] = []
        self.weight = 0
        self._senders: list[tuple[range, Caller, str]] = []
        self._give_back = give_back
        self._result: RoutedBatch | Refused | None = None
        self._answered = asyncio.Event()

    def add(self, messages: list[bytes], weight: int, caller: Caller, vhost: str) -> "Ticket":
        ticket = Ticket(self, range(len(self.messages), len(self.messages) + len(messages)), weight)
        self.messages += messages
        self.weight += weight
        if caller.user.name:
            self._senders.append((ticket.indexes, caller, vhost))
        return ticket

    def enforce_rights(self, batch: Batch) -> None:
        for indexes, caller, vhost in self._senders:
            enforce_rights(batch, indexes, caller, vhost, caller.user.name)

    @property
    def refusal(self) -> Refused | None:
        return self._result if isinstance(self._result, Refused) else None

    def done(self) -> bool:
        return self._result is not None

    def set_result(self, result: RoutedBatch | Refused) -> None:
        self._result, self.messages = result, []
        self._give_back(self.weight)
        self._answered.set()

    def set_exception(self, refusal: Refused) -> None:
        self.set_result(refusal)

    async def decision(self) -> RoutedBatch:
        while self._result is None:
            await self._answered.wait()
        if isinstance(self._result, Refused):
            raise self._result.fresh()
        return self._result


class Ticket(NamedTuple):
    """One request's part of a passage."""

    passage: Passage
    indexes: range
    weight: int
