"""Unconfirmed publishes, in batches, and the failed ones whose result nobody has read.

Any thread may add to the outbox or read a result. The rest happens on the event loop.
"""

import copy
import threading
from collections import deque
from dataclasses import dataclass

from exchanged.client._errors import ClientClosed, ExchangedError, InvalidArgument, from_refusal
from exchanged.client._receipts import Receipt, Receipts, give_key
from exchanged.client._waiting import Latch
from exchanged.v1 import message_pb2, messaging_pb2

BATCH_MESSAGES = 1_000
BATCH_BYTES = 2**20
BATCHES_IN_FLIGHT = 4
WINDOW_MESSAGES = 10_000
WINDOW_BYTES = 32 * 2**20

# A request over 64 MiB would end the stream for every publish. The 512 bytes leave space for the
# virtual host's name.
MAX_MESSAGE_BYTES = 64 * 2**20 - 512

# Limits the memory of a program that never reads its failures.
_MAX_TALLIES = 100


@dataclass
class _FailureCount:
    """Counts the publishes that failed with the same error, and whose result was never read."""

    error: ExchangedError
    count: int = 0


class Batch:
    """The encoded messages of one frame and, once `done` is open, their results."""

    def __init__(self) -> None:
        self.messages: list[bytes] = []
        self.size = 0
        self.done = Latch()
        self.keyed: set[int] = set()
        self.receipts = Receipts(messaging_pb2.PublishStreamResponse(), self.keyed)
        self.errors: dict[int, ExchangedError] = {}
        self.awaited: set[int] = set()
        self.unseen: dict[int, _FailureCount] = {}


class Outbox:
    def __init__(self, *, deduplicate: bool = False) -> None:
        self._deduplicate = deduplicate
        self._lock = threading.Lock()
        self._in_flight: deque[Batch] = deque()
        self._waiting: deque[Batch] = deque()
        self._messages = 0
        self._bytes = 0
        self._tallies: dict[str, _FailureCount] = {}
        self._closed = False

    def add(self, message: message_pb2.Message, awaited: bool) -> tuple[Batch, int]:
        """Adds a message, and returns its batch and its index in that batch.

        `awaited` means that the caller waits for the result, so `raise_unseen` need not report it.
        """
        keyed = self._deduplicate and give_key(message)
        return self.add_encoded(message.SerializeToString(), awaited, keyed)

    def add_encoded(self, encoded: bytes, awaited: bool, keyed: bool = False) -> tuple[Batch, int]:
        size = len(encoded)
        if size > MAX_MESSAGE_BYTES:
            raise InvalidArgument(
                f"the message has {size:,} bytes, and no request may have more than 64 MiB",
                reason="MESSAGE_TOO_LARGE",
            )
        with self._lock:
            if self._closed:
                raise ClientClosed("the client is closed")
            batch = self._waiting[-1] if self._waiting else None
            if (
                not batch
                or len(batch.messages) >= BATCH_MESSAGES
                or batch.size + size > BATCH_BYTES
            ):
                batch = Batch()
                self._waiting.append(batch)
            index = len(batch.messages)
            if awaited:
                batch.awaited.add(index)
            if keyed:
                batch.keyed.add(index)
            batch.size += size
            self._bytes += size
            self._messages += 1
            batch.messages.append(encoded)
        return batch, index

    def congestion(self) -> Latch | None:
        """If the unconfirmed messages exceed the window, returns a latch to wait on until they fit.

        Publishers wait after adding, not before, so that messages keep the order of the calls.
        """
        if self._messages <= WINDOW_MESSAGES and self._bytes <= WINDOW_BYTES:
            return None
        with self._lock:
            messages = size = 0
            for batch in reversed(self._in_flight + self._waiting):
                messages += len(batch.messages)
                size += batch.size
                if messages > WINDOW_MESSAGES or size > WINDOW_BYTES:
                    return batch.done
        return None

    def newest(self) -> Batch | None:
        with self._lock:
            batches = self._waiting or self._in_flight
            return batches[-1] if batches else None

    def next_to_send(self) -> Batch | None:
        """Returns None while enough batches are in flight, which lets batches grow under load."""
        with self._lock:
            if not self._waiting or len(self._in_flight) >= BATCHES_IN_FLIGHT:
                return None
            self._in_flight.append(self._waiting.popleft())
            return self._in_flight[-1]

    def rewind(self) -> None:
        """Queues the batches that were in flight to be sent again."""
        with self._lock:
            self._waiting = self._in_flight + self._waiting
            self._in_flight.clear()

    def confirm_oldest(self, confirm: messaging_pb2.PublishStreamResponse) -> None:
        errors = {refusal.index: from_refusal(refusal) for refusal in confirm.refusals}
        with self._lock:
            batch = self._in_flight.popleft()
            batch.receipts = Receipts(confirm, batch.keyed)
            self._finish(batch, errors)

    def fail_all(self, error: ExchangedError) -> None:
        with self._lock:
            for batches in self._in_flight, self._waiting:
                while batches:
                    batch = batches.popleft()
                    self._finish(batch, dict.fromkeys(range(len(batch.messages)), error))

    def _finish(self, batch: Batch, errors: dict[int, ExchangedError]) -> None:
        self._messages -= len(batch.messages)
        self._bytes -= batch.size
        batch.messages = []
        batch.errors = errors
        for index, error in errors.items():
            if index not in batch.awaited:
                known = error.detail in self._tallies or len(self._tallies) < _MAX_TALLIES
                tally = self._tallies.setdefault(
                    error.detail if known else "", _FailureCount(error)
                )
                tally.count += 1
                batch.unseen[index] = tally
        batch.done.open()

    def result(self, batch: Batch, index: int) -> Receipt:
        """Returns a finished message's receipt, or raises its error and marks that as seen."""
        error = batch.errors.get(index)
        if error is None:
            return batch.receipts[index]
        with self._lock:
            if tally := batch.unseen.pop(index, None):
                tally.count -= 1
                if not tally.count and self._tallies.get(error.detail) is tally:
                    del self._tallies[error.detail]
        # Messages share an error, and raising one exception again lengthens its traceback.
        raise copy.copy(error)

    def raise_unseen(self) -> None:
        """Raises the first failure whose result was never read, and marks all failures as seen."""
        with self._lock:
            tallies = [tally for tally in self._tallies.values() if tally.count]
            failures = sum(tally.count for tally in tallies)
            self._tallies = {}
        if tallies:
            error = copy.copy(tallies[0].error)
            error.add_note(f"Failed publishes whose result nobody had asked for: {failures:,}.")
            raise error

    def close(self) -> None:
        with self._lock:
            self._closed = True
