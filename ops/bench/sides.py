"""The parties to the comparisons: each is a broker with a client."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ops.bench import workloads
from ops.bench.broker import Broker
from ops.bench.brokers import SUBJECT
from ops.bench.brokers.jetstream import JETSTREAM
from ops.bench.brokers.node import NODE
from ops.bench.brokers.rabbitmq import RABBITMQ
from ops.bench.workloads import Workload


@dataclass(frozen=True)
class Side:
    key: str
    """Its name for `--sides`, which several may share."""
    name: str
    broker: Broker | None = field(compare=False)
    """None for the ceiling, which is LMDB with no broker around it."""
    driver: str = ""
    """Its key in the table in load/driver.go, or in that of python_load/."""
    options: Mapping[str, str] = field(default_factory=dict, compare=False)
    in_python: bool = False
    workload: Workload | None = None
    """In place of the row's."""

    @property
    def is_ours(self) -> bool:
        return self.broker in (SUBJECT, NODE)

    def at(self, checkout: Path) -> "Side":
        """The same, with the daemon of another source tree."""
        assert self.broker
        arguments: dict[str, Any] = {"checkout": checkout}
        serve = partial(self.broker.serve, **arguments)
        broker = replace(self.broker, name=f"{self.broker.name} before", serve=serve)
        return replace(self, name=f"{self.name}, before", broker=broker)


_CLASSIC, _QUORUM = ({"queue_type": kind} for kind in ("classic", "quorum"))

AMQP = Side("amqp", "AMQP", SUBJECT, "rabbitmq", _CLASSIC)
GRPC = Side("grpc", "gRPC", SUBJECT, "exchanged")
NODE_AMQP = Side("node", "node, AMQP", NODE, "rabbitmq", _CLASSIC)
NODE_GRPC = Side("node", "node, gRPC", NODE, "exchanged")
QUORUM = Side("quorum", "quorum", RABBITMQ, "rabbitmq", _QUORUM)
CLASSIC = Side("classic", "classic", RABBITMQ, "rabbitmq", _CLASSIC)
STREAM = Side("jetstream", "JetStream", JETSTREAM, "jetstream")
CEILING = Side("lmdb", "LMDB alone", None)

PLAIN = replace(GRPC, name="plain messages", workload=workloads.ONE_QUEUE)
PLAIN_FILL = replace(PLAIN, workload=workloads.PLAIN_FILL)
ONE_BINDING = replace(GRPC, name="one binding", workload=workloads.ONE_BINDING)

AWAITED, NOWAIT = (
    Side("grpc", call, SUBJECT, "exchanged", {"call": call}, in_python=True)
    for call in ("publish", "publish_nowait")
)
PIKA = Side("quorum", "quorum, pika", RABBITMQ, "pika", _QUORUM, in_python=True)
PIKA_CLASSIC = Side("classic", "classic, pika", RABBITMQ, "pika", _CLASSIC, in_python=True)
AIO_PIKA = Side("quorum", "quorum, aio-pika", RABBITMQ, "aio-pika", _QUORUM, in_python=True)
