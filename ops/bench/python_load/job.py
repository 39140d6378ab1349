"""What the program is asked to do."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Self

from ops.bench import BenchError


@dataclass(frozen=True)
class Job:
    """The fields after `messages` are those of a Workload that the one-queue topic row needs."""

    driver: str
    address: str
    options: Mapping[str, str]
    messages: int
    body_bytes: int
    routing_keys: int
    in_flight: int
    prefetch: int
    batch: int

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            job = json.loads(text)
            given = job["workload"] | job
            return cls(**{field.name: given[field.name] for field in fields(cls)})
        except (ValueError, KeyError, TypeError) as error:
            raise BenchError(f"reading the job: {error!r}") from None
