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
_FULL_FRAME = limits.MIB
_NO_LIMIT = 1 << 64


class Subscription:
    """Holds sequences only. Bodies are read a frame at a time, as fast as the consumer takes
    them, so one that never reads costs little whatever its prefetch."""

    def __init__(self, queue: str, prefetch: int, limit: int, wake: Callable[[], object]) -> None:
        """`wake` is called when there is something to send, or the subscription has ended."""
        if prefetch > limits.PREFETCH:
            raise Refused(
                Reason.PREFETCH_TOO_LARGE,
                f"the prefetch is {prefetch}; the limit is {limits.PREFETCH}",
            )
        self.queue = queue
        self.credit = 0
        self._not_yet_credited = limit or _NO_LIMIT
        self._add_credit(prefetch or limits.DEFAULT_PREFETCH)
        self.ended: Refused | None = None
        self._wake = wake
        self._unsent: deque[tuple[Runs, dict[int, int]]] = deque()
        self._held: Runs = []
        # By how they were settled, and how long they are to wait out of sight.
        self._settled: dict[tuple[How, int], list[Runs]] = {}

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    @property
    def has_only_acked(self) -> bool:
        return all(how == event_pb2.SETTLEMENT_ACKED for how, _ in self._settled)

    def give(self, sequences: Runs, redeliveries: dict[int, int]) -> None:
        if not redeliveries and self._unsent and self._unsent[-1][0][-1] <= sequences[0]:
            runs.extend(self._unsent[-1][0], sequences)
        else:
            self._unsent.append((sequences, redeliveries))
        self._wake()

    def next_frame(self, messages: Messages) -> bytes:
        """An encoded ConsumeResponse. From here on the consumer holds what is in it."""
        if not self._unsent:
            return b""
        sequences, redeliveries = self._unsent.popleft()
        frame, taken = messages.frame(sequences, redeliveries, _FULL_FRAME)
        sent, rest = runs.split(sequences, taken)
        runs.toggle_in(self._held, sent)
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
        for sequences, _ in self._unsent:
            self._settled.setdefault((event_pb2.SETTLEMENT_RECALLED, 0), []).append(sequences)
        self._unsent.clear()

    def take_settled(self) -> dict[tuple[How, int], Runs]:
        settled = {how: runs.join(parts) for how, parts in self._settled.items()}
        self._settled = {}
        self._add_credit(sum(map(runs.count, settled.values())))
        return settled

    def _add_credit(self, credit: int) -> None:
        credit = min(credit, self._not_yet_credited)
        self._not_yet_credited -= credit
        self.credit += credit

    def forget(self) -> None:
        """Its messages are gone with their queue, and compaction may take them at once."""
        self._unsent.clear()
        self._held.clear()

    def end(self, why: Refused) -> None:
        self.ended = why.fresh()
        self.forget()
        self._wake()
