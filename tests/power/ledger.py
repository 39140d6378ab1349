"""What the clients asked and were told, each with its moment in the trace.

A request is noted before it is sent, and an answer after it has arrived. So at any moment the
ledger demands no more than the daemon has promised, and excuses all that it may have been asked.
"""

import itertools
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from random import Random


@dataclass
class Request:
    asked: float = inf
    answered: float = inf


@dataclass
class Copy:
    """One message in one queue, or in the delayed exchange that holds it."""

    body: bytes
    publish: Request
    received: float = inf
    # For each of "ack", "reject" and "requeue", the requests. An answer is one that vouches.
    settlements: dict = field(default_factory=lambda: defaultdict(list))

    def asked(self, how, moment):
        return sum(each.asked <= moment for each in self.settlements.get(how, ()))

    def vouched(self, how, moment):
        return sum(each.answered <= moment for each in self.settlements.get(how, ()))


def number_of(body):
    return int.from_bytes(body[:4])


class Ledger:
    def __init__(self, now):
        self.now = now
        # By the name of the queue, and then by the message's number.
        self.copies = defaultdict(dict)
        # The moment, the sequence and the message's number, whenever a client has learnt one.
        self.sequences = []
        # The moment of the confirm and the sequence, by idempotency key.
        self.keys = {}
        # By kind and name. No name is declared again after its deletion.
        self.declares = {}
        self.deletes = defaultdict(Request)
        # By queue: a moment, and how many deliveries may be on their way to a client from then on.
        self.windows = defaultdict(list)
        self.power_cuts = []
        self._numbers = itertools.count()

    @contextmanager
    def publishing(self, queues, sizes):
        """Yields new bodies. They count as confirmed if the block ends without an error."""
        request, bodies = Request(self.now()), []
        for size in sizes:
            number = next(self._numbers)
            bodies.append(number.to_bytes(4) + Random(number).randbytes(size))
            for queue in queues:
                self.copies[queue][number] = Copy(bodies[-1], request)
        yield bodies
        request.answered = self.now()

    @contextmanager
    def declaring(self, kind, name):
        request = self.declares[kind, name] = Request(self.now())
        yield
        request.answered = self.now()

    @contextmanager
    def deleting(self, kind, name):
        request = self.deletes[kind, name] = Request(self.now())
        yield
        request.answered = self.now()

    def consuming(self, queue, window):
        self.windows[queue].append((self.now(), window))

    def learn(self, sequence, body):
        self.sequences.append((self.now(), sequence, number_of(body)))

    def receive(self, queue, body, redelivered):
        """The load goes on after a kill and after a power cut, so it is judged too."""
        now, copy = self.now(), self.copies[queue][number_of(body)]
        what = f"message {number_of(body)} of {queue}"
        assert body == copy.body, f"{what} has changed"
        assert redelivered or copy.received == inf, f"{what} came again without `redelivered`"
        assert not copy.vouched("ack", now) + copy.vouched("reject", now), f"{what} has returned"
        copy.received = min(copy.received, now)

    def settle(self, queue, body, how):
        """Returns the request, for `vouch`."""
        request = Request(self.now())
        self.copies[queue][number_of(body)].settlements[how].append(request)
        return request

    def vouch(self, requests):
        now = self.now()
        for each in requests:
            each.answered = min(each.answered, now)
