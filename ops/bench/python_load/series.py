"""The messages of a run, and the proof that each arrived once, whole and in order."""

import random
from collections.abc import Iterator

from ops.bench import BenchError
from ops.bench.python_load.job import Job

EXCHANGE = QUEUE = "bench"
EVERY_KEY = "bench.*.#"

_NUMBER_BYTES = 8


def messages(job: Job) -> Iterator[tuple[str, bytes]]:
    """Routing keys and bodies. Each follows from its number, so none has to be kept."""
    keys = [f"bench.group{n % 10}.key{n}" for n in range(job.routing_keys)]
    filler = random.Random(1).randbytes(job.body_bytes - _NUMBER_BYTES)
    for number in range(job.messages):
        yield keys[number % len(keys)], number.to_bytes(_NUMBER_BYTES) + filler


class Arrivals:
    def __init__(self, job: Job) -> None:
        self.count = 0
        self._due = messages(job)

    def check(self, routing_key: str | None, body: bytes) -> None:
        due = next(self._due, None)
        if (routing_key, body) != due:
            raise BenchError(self._fault(routing_key, body, due))
        self.count += 1

    def _fault(self, routing_key: str | None, body: bytes, due: tuple[str, bytes] | None) -> str:
        if due is None:
            return "more were delivered than published"
        if (number := int.from_bytes(body[:_NUMBER_BYTES])) != self.count:
            return f"message {number} came where {self.count} was due"
        if routing_key != due[0]:
            return f"message {number} came with the routing key {routing_key!r}"
        return f"message {number} came with a changed body"
