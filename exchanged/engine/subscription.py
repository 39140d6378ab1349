"""One consumer's side of a queue: what it is owed, what it holds, and what it has settled."""

from collections import deque
from collections.abc import Callable, Iterable

from exchanged import limits
from exchanged.engine.rules import How
from exchanged.errors import Reason, Refused
from exchanged.log.messages import Messages
from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.v1 import event_pb2

# Well below what a client accepts, so that it can work on one frame while the next travels.
FULL_FRAME = limits.MIB
_NO_LIMIT = 1 << 64
# The messages that wait to be sent to a paced consumer.
_PACE = 1000


class Window:
    """A prefetch that several subscriptions share."""

    def __init__(self) -> None:
        # 0 is none.
        self.limit = 0
        self.unsettled = 0
        self.consumers: set[Subscription] = set()
        # An ordered set of those that have had to leave ready messages because it was full.
        self.blocked: dict[Subscription, None] = {}

    @property
    def is_full(self) -> bool:
        return 0 < self.limit <= self.unsettled

    def remove(self, subscription: "Subscription") -> None:
        self.consumers.discard(subscription)
        self.blocked.pop(subscription, None)


class Subscription:
    """Holds sequences only. Bodies are read a frame at a time, as fast as the consumer takes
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
        window: Window | None = None,
    ) -> None:
        """`wake` is called when there is something to send, or the subscription has ended.

        A `paced` one is dealt little more than it has read, however large its prefetch.
        """
        if prefetch > limits.PREFETCH:
            raise Refused(
                Reason.PREFETCH_TOO_LARGE,
                f"the prefetch is {prefetch}; the limit is {limits.PREFETCH}",
            )
        self.queue = queue
        self.prefetch = prefetch or limits.DEFAULT_PREFETCH
        self.exclusive = exclusive
        self.paced = paced
        self.window = window
        # Dealt, and not recorded as settled.
        self.unsettled = 0
        self._not_yet_sent = 0
        self._not_yet_dealt = limit or _NO_LIMIT
        self.ended: Refused | None = None
        self.wake = wake
        self._unsent: deque[tuple[Runs, dict[int, int]]] = deque()
        self._held: Runs = []
        # By how they were settled, and how long they are to wait out of sight.
        self._settled: dict[tuple[How, int], list[Runs]] = {}

    @property
    def credit(self) -> int:
        credit = min(self.prefetch - self.unsettled, self._not_yet_dealt)
        if self.paced:
            credit = min(credit, _PACE - self._not_yet_sent)
        if self.window and self.window.limit:
            credit = min(credit, self.window.limit - self.window.unsettled)
        return max(0, credit)

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    @property
    def has_only_acked(self) -> bool:
        return all(how == event_pb2.SETTLEMENT_ACKED for how, _ in self._settled)

    def charge(self, messages: int) -> None:
        """They are dealt to it, and `give` follows the commit."""
        self._not_yet_dealt -= messages
        self._not_yet_sent += messages
        self._count_unsettled(messages)

    def give(self, sequences: Runs, redeliveries: dict[int, int]) -> None:
        if not redeliveries and self._unsent and self._unsent[-1][0][-1] <= sequences[0]:
            runs.extend(self._unsent[-1][0], sequences)
        else:
            self._unsent.append((sequences, redeliveries))
        self.wake()

    def next_frame(self, messages: Messages, room: int = FULL_FRAME) -> bytes:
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

    def settle(self, how: How, sequences: Iterable[int], wait: int = 0) -> bool:
        """Notes those that it holds, for the next turn. False if it holds none of them."""
        return self._note(how, runs.common(runs.of_any(list(sequences)), self._held), wait)

    def _note(self, how: How, held: Runs, wait: int = 0) -> bool:
        if held:
            runs.toggle_in(self._held, held)
            self._settled.setdefault((how, wait), []).append(held)
        return bool(held)

    def let_go(self) -> None:
        """The consumer is gone. What it never got does not count against a message."""
        self._note(event_pb2.SETTLEMENT_ABANDONED, self._held[:])
        self.recall()

    def recall(self) -> None:
        for sequences, _ in self._unsent:
            self._settled.setdefault((event_pb2.SETTLEMENT_RECALLED, 0), []).append(sequences)
        self._unsent.clear()

    def take_settled(self) -> dict[tuple[How, int], Runs]:
        settled = {how: runs.join(parts) for how, parts in self._settled.items()}
        self._settled = {}
        self._count_unsettled(-sum(map(runs.count, settled.values())))
        return settled

    def _count_unsettled(self, change: int) -> None:
        self.unsettled += change
        if self.window:
            self.window.unsettled += change

    def forget(self) -> None:
        """Its messages are gone with their queue, and compaction may take them at once."""
        self._unsent.clear()
        self._held.clear()
        self._count_unsettled(-self.unsettled)

    def end(self, why: Refused) -> None:
        self.ended = why.fresh()
        self.forget()
        self.wake()
