"""The way of publishes from the door through a turn, and back."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from exchanged.access.gate import Caller
from exchanged.access.needs import Need, to_send
from exchanged.access.users import Right
from exchanged.errors import Refused
from exchanged.state.batch import Batch
from exchanged.state.passes import Decision
from exchanged.v1.message_pb2 import Message


class Passage:
    """The reply to one command, which may carry the messages of several requests.

    Unlike a future it cannot be cancelled: a publisher that gives up must not make room while its
    messages still wait.
    """

    def __init__(self, give_back: Callable[[int], None], can_be_shared: bool) -> None:
        self.can_be_shared = can_be_shared
        self.messages: list[bytes] = []
        self.weight = 0
        self._restricted: list[tuple[range, Caller, str]] = []
        self._give_back = give_back
        self._result: Decision | Refused | None = None
        self._answered = asyncio.Event()

    def add(self, messages: list[bytes], weight: int, caller: Caller, vhost: str) -> "Ticket":
        ticket = Ticket(self, range(len(self.messages), len(self.messages) + len(messages)), weight)
        self.messages += messages
        self.weight += weight
        if not caller.user.may(Right.PUBLISH, vhost, None):
            self._restricted.append((ticket.indexes, caller, vhost))
        return ticket

    def enforce_rights(self, batch: Batch) -> None:
        """It goes by the very addresses that routing will."""
        for indexes, caller, vhost in self._restricted:
            addresses = batch.lookups.addresses[indexes.start : indexes.stop]
            needs = {address: _need(address) for address in set(addresses)}
            refusals = {need: caller.refusal(vhost, need) for need in set(needs.values())}
            if any(refusals.values()):
                for index, address in zip(indexes, addresses, strict=True):
                    if refusal := refusals[needs[address]]:
                        batch.refusals.setdefault(index, refusal)
                        batch.keys.pop(index, None)

    def done(self) -> bool:
        return self._result is not None

    def set_result(self, result: Decision | Refused) -> None:
        self._result, self.messages = result, []
        self._give_back(self.weight)
        self._answered.set()

    def set_exception(self, refusal: Refused) -> None:
        self.set_result(refusal)

    async def decision(self) -> Decision:
        while self._result is None:
            await self._answered.wait()
        if isinstance(self._result, Refused):
            raise self._result.fresh()
        return self._result


def _need(address: bytes) -> Need:
    message = Message.FromString(address)
    return to_send(message.exchange, message.routing_key)


class Ticket(NamedTuple):
    """One request's part of a passage."""

    passage: Passage
    indexes: range
    weight: int
