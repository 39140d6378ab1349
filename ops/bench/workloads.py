"""The table of workloads."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Workload:
    """Goes to the load program as it is: `workload` in load/main.go has the same fields."""

    name: str
    key: str = ""
    """Its name for `--only`."""
    routing: Literal["topic", "headers", "hash", "chain", "devices", "delayed"] = "topic"
    """The exchanges and bindings, which load/topology.go lays out."""
    queues: int = 1
    """Each has one consumer. Each gets every message, except under `hash`."""
    publishers: int = 1
    body_bytes: int = 256
    routing_keys: int = 1000
    devices: int = 0
    """If not 0, keys name one of so many devices and do not repeat. `devices` binds each one."""
    delay_ms: int = 0
    in_flight: int = 2000
    """The most messages that a publisher has unconfirmed. At 1, latencies are taken."""
    prefetch: int = 2000
    batch: int = 200
    """Deliveries to one acknowledgement, and messages to one write as far as `in_flight` allows."""

    def __post_init__(self) -> None:
        if self.batch > self.prefetch:
            raise ValueError(f"{self.name}: a batch beyond the prefetch would never fill")


ONE_QUEUE = Workload("topic, one queue", "one")
TEN_QUEUES = Workload("topic, ten queues", "ten", queues=10)
ONE_AT_A_TIME = Workload("one message at a time", "single", in_flight=1, batch=1)
MANY_PUBLISHERS = Workload("100 publishers", "publishers", publishers=100, in_flight=1)
HEADERS = Workload("headers", "headers", routing="headers")
HASH = Workload("consistent hash", "hash", routing="hash", queues=4)
CHAIN = Workload("chain of three exchanges", "chain", routing="chain")
MANY_BINDINGS = Workload("100,000 topic bindings", "bindings", routing="devices", devices=100_000)
ONE_BINDING = Workload("one binding, no key repeated", "unique", devices=100_000)
DELAYED = Workload("every message delayed", "delayed", routing="delayed", delay_ms=100)
LARGE = Workload("64 KiB bodies", "large", body_bytes=64 << 10, batch=20)

WORKLOADS = (
    ONE_QUEUE,
    TEN_QUEUES,
    ONE_AT_A_TIME,
    MANY_PUBLISHERS,
    HEADERS,
    HASH,
    CHAIN,
    MANY_BINDINGS,
    ONE_BINDING,
    DELAYED,
    LARGE,
)
