"""The table of workloads."""

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Workload:
    """Goes to the load program as it is: `workload` in load/main.go has the same fields."""

    name: str
    key: str = ""
    """Its name for `--only`."""
    pattern: Literal["stream", "drain", "get", "call", "connect", "fill", "flood"] = "stream"
    """Who publishes and who consumes, and which part is timed. See load/patterns.go."""
    routing: Literal["default", "topic", "headers", "hash", "chain", "devices", "delayed"] = "topic"
    """The exchanges and bindings, which load/topology.go lays out."""
    own: Literal["", "task", "due", "ttl", "key"] = ""
    """What each message has of its own. See load/marks.go."""
    queues: int = 1
    """Each gets every message, except under `hash`."""
    publishers: int = 1
    consumers: int = 1
    """On each queue."""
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
    ack_each: bool = False
    """Every delivery is acknowledged by itself, whatever the batch."""

    def __post_init__(self) -> None:
        if self.batch > self.prefetch and not self.ack_each:
            raise ValueError(f"{self.name}: a batch beyond the prefetch would never fill")


ONE_AT_A_TIME = Workload(
    "one at a time", "confirm", routing="default", in_flight=1, prefetch=200, ack_each=True
)
MANY_PUBLISHERS = replace(ONE_AT_A_TIME, name="100 publishers", key="publishers", publishers=100)
TASKS = replace(ONE_AT_A_TIME, name="tasks", key="tasks", publishers=16, own="task")
PREFETCH_1 = Workload("prefetch 1", "prefetch1", "drain", "default", prefetch=1, ack_each=True)
PREFETCH_10 = replace(PREFETCH_1, name="prefetch 10", key="prefetch10", prefetch=10)
WORKERS = replace(PREFETCH_1, name="20 workers", key="workers", consumers=20)
GET = replace(PREFETCH_1, name="get", key="get", pattern="get")
CALL = replace(ONE_AT_A_TIME, name="request and reply", key="rpc", pattern="call")
CONNECT = replace(
    ONE_AT_A_TIME, name="short connections", key="connect", pattern="connect", publishers=4
)
EVERYDAY = (
    ONE_AT_A_TIME,
    MANY_PUBLISHERS,
    TASKS,
    PREFETCH_1,
    PREFETCH_10,
    WORKERS,
    GET,
    CALL,
    CONNECT,
)
FAIRNESS = Workload(
    "deliveries per publish",
    "fairness",
    "flood",
    "default",
    publishers=8,
    prefetch=100,
    ack_each=True,
)

ONE_QUEUE = Workload("batches", "one")
TEN_QUEUES = Workload("batches to ten queues", "ten", queues=10)
HEADERS = Workload("headers exchange", "headers", routing="headers")
HASH = Workload("consistent hash", "hash", routing="hash", queues=4)
CHAIN = Workload("chain of three exchanges", "chain", routing="chain")
MANY_BINDINGS = Workload("100,000 topic bindings", "bindings", routing="devices", devices=100_000)
ONE_BINDING = Workload("one binding", devices=100_000)
DELAYED = Workload("all delayed by 100 ms", "delayed", routing="delayed", delay_ms=100)
PYTHON = Workload("Python clients", "python")
ON_A_NODE = replace(ONE_QUEUE, key="cluster")
BESIDE_A_CHECKOUT = replace(ONE_QUEUE, key="release")
OWN_DUE_TIME = Workload("own due time", "due", "fill", "delayed", own="due")
PLAIN_FILL = Workload("plain messages", pattern="fill")
OWN_TTL = Workload("own TTL", "ttl", own="ttl")
OWN_KEY = Workload("own idempotency key", "key", own="key")
LARGE = Workload("64 KiB bodies", "large", body_bytes=64 << 10, batch=20)
