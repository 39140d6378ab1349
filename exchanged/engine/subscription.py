"""A consumer as the engine sees it: what it is to be sent, what it holds, what it has settled."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from exchanged import limits
from exchanged.errors import Reason, Refused
from exchanged.log.messages import Messages
from exchanged.log.store import Store
from exchanged.state import runs
from exchanged.state.queue import GONE
from exchanged.state.runs import Runs
from exchanged.v1 import event_pb2

How: TypeAlias = event_pb2.Settlement.ValueType

# Well below what a client accepts, so that it can work on one frame while the next travels.
FULL_FRAME = limits.MIB
_NO_LIMIT = 1 << 64
# The most messages that wait to be sent to a paced consumer.
_PACE = 1000
_ACKS = (event_pb2.SETTLEMENT_ACKED, 0)


class Settlement(NamedTuple):
    subscription: "Subscription"
    how: How
    sequences: Sequence[int]
    # For a requeue: how long the messages stay hidden.
    wait: int = 0
    # Within a Publish: how many of its messages came before this.
    after: int = 0


class SharedPrefetch:
    """A prefetch limit for several consumers together, as an AMQP channel has."""

    def __init__(self) -> None:
        # 0 is no limit.
        self.limit = 0
        self.unsettled = 0
        # Ordered sets: all its consumers, and those that wait for it to have room.
        self.consumers: dict[Subscription, None] = {}
        self.blocked: dict[Subscription, None] = {}

    @property
    def is_full(self) -> bool:
        return 0 < self.limit <= self.unsettled


class Subscription:
    """It holds only sequences. Bodies are read a frame at a time, as fast as the consumer takes
    them, so one that never reads costs little whatever its prefetch."""

    def __init__(
        self,
        queue: str,
        prefetch: int,
        limit: int,
        wake: Callable[[], object],
        *,
        exclusive: bool = False,
        paced: bool = False,
        shared: SharedPrefetch | None = None,
    ) -> None:
        """`wake` is called when there is something to send, or the subscription has ended. A
        `paced` one is given little more than it has been sent, however large its prefetch."""
        if prefetch > limits.PREFETCH:
            detail = f"the prefetch is {prefetch}; the limit is {limits.PREFETCH}"
            raise Refused(Reason.PREFETCH_TOO_LARGE, detail)
        self.queue = queue
        self.prefetch = prefetch or limits.DEFAULT_PREFETCH
        self.exclusive = exclusive
        self.paced = paced
        self.shared = shared
        self.wake = wake
        self.ended: Refused | None = None
        # Dispatched to it, and not yet recorded as settled.
        self.unsettled = 0
        # The number of the last turn that gave it messages.
        self.last_served = 0
        self._not_yet_sent = 0
        self._not_yet_dispatched = limit or _NO_LIMIT
        self._unsent: deque[tuple[Runs, dict[int, int]]] = deque()
        self._held: Runs = []
        # By how they were settled, and how long they are to stay hidden.
        self._settled: dict[tuple[How, int], Runs] = {}

    @property
    def credit(self) -> int:
        """How many more messages it can be given now."""
        if (credit := self.prefetch - self.unsettled) > self._not_yet_dispatched:
            credit = self._not_yet_dispatched
        if self.paced:
            credit = min(credit, _PACE - self._not_yet_sent)
        if self.shared and self.shared.limit:
            credit = min(credit, self.shared.limit - self.shared.unsettled)
        return credit if credit > 0 else 0

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    @property
    def has_settled(self) -> bool:
        return bool(self._settled)

    @property
    def has_only_acked(self) -> bool:
        return len(self._settled) == (_ACKS in self._settled)

    def use_credit(self, messages: int) -> None:
        """They have been dispatched to it. `give` follows after the commit."""
        self._not_yet_dispatched -= messages
        self._not_yet_sent += messages
        self._count_unsettled(messages)

    def give(self, sequences: Runs, redeliveries: dict[int, int]) -> None:
        if not redeliveries and self._unsent and self._unsent[-1][0][-1] <= sequences[0]:
            runs.extend(self._unsent[-1][0], sequences)
        else:
            self._unsent.append((sequences, redeliveries))
        self.wake()

    def next_frame(self, messages: Messages | Store, room: int = FULL_FRAME) -> bytes:
        """An encoded ConsumeResponse. From here on the consumer holds what is in it."""
        if not self._unsent:
            return b""
        sequences, redeliveries = self._unsent.popleft()
        frame, taken = messages.frame(sequences, redeliveries, room)
        sent, rest = runs.split(sequences, taken)
        runs.toggle_in(self._held, sent)
        self._not_yet_sent -= taken
        if rest:
            self._unsent.appendleft((rest, redeliveries))
        return frame

    def settle(self, how: How, sequences: Runs | None, wait: int = 0) -> bool:
        """Notes those that it holds, or all, for the next turn. False if that is none."""
        if held := self._held[:] if sequences is None else runs.common(sequences, self._held):
            runs.toggle_in(self._held, held)
            runs.toggle_in(self._settled.setdefault((how, wait), []), held)
        return bool(held)

    def recall(self) -> None:
        """Gives back what was never sent, which does not count as a return of those messages."""
        for sequences, _ in self._unsent:
            runs.toggle_in(
                self._settled.setdefault((event_pb2.SETTLEMENT_RECALLED, 0), []), sequences
            )
        self._unsent.clear()

    def take_settled(self, most_returns: int | None) -> dict[tuple[How, int], Runs]:
        """With `most_returns`, further messages that go back to the queue are left for later."""
        settled, self._settled = self._settled, {}
        for key, sequences in settled.items():
            if most_returns and key[0] not in GONE:
                settled[key], rest = runs.split(sequences, most_returns)
                self._settled |= {key: rest} if rest else {}
            self._count_unsettled(-runs.count(settled[key]))
        return settled

    def _count_unsettled(self, change: int) -> None:
        self.unsettled += change
        if self.shared:
            self.shared.unsettled += change

    def forget(self) -> None:
        """Its messages are gone with their queue, and compaction may take them at once."""
        self._unsent.clear()
        self._held.clear()
        self._settled.clear()
        self._count_unsettled(-self.unsettled)

    def end(self, why: Refused) -> None:
        self.ended = why.fresh()
        self.forget()
        self.wake()
