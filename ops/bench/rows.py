"""The rows of the report: what each workload is compared with, and the targets."""

from dataclasses import dataclass, replace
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
    """A party to a comparison. It is measured in each of its setups, and the best counts."""

    name: str
    broker: Broker | None
    """None for the ceiling, which is LMDB with no broker around it."""
    target: float | None = None
    """For the figure of exchanged over this side's: at least this, or for a latency, at most."""
    workload: Workload | None = None
    """In place of the row's."""


OURS = Side(SUBJECT.name, SUBJECT)


@dataclass(frozen=True)
class Row:
    workload: Workload
    rivals: tuple[Side, ...]
    runs: int = 3
    by_latency: bool = False
    """Compares the confirm's p50, and not the rate."""
    in_python: bool = False
    """Driven by python_load/, and not by load/."""
    over_amqp: bool = False
    """Drives exchanged with RabbitMQ's client."""
    ours: Side = OURS
    apart: bool = False
    """Its servers are started for it and stopped after it, so that all are equally new."""

    @property
    def sides(self) -> tuple[Side, ...]:
        return (self.ours, *self.rivals)

    def against(self, checkout: Path) -> "Row":
        """The same load, with another checkout of exchanged as the only rival."""
        assert self.ours.broker
        name, serve = f"{self.ours.name} before", self.ours.broker.serve
        arguments: dict[str, Any] = {"checkout": checkout}
        broker = replace(self.ours.broker, name=name, serve=partial(serve, **arguments))
        return replace(self, rivals=(Side(name, broker, 1.05 if self.by_latency else 0.95),))


def _peer(broker: Broker, target: float | None = None) -> Side:
    return Side(broker.name, broker, target)


def _baseline(what: str, workload: Workload, target: float) -> Side:
    return Side(f"{SUBJECT.name}, {what}", SUBJECT, target, workload)


CEILING = Side("LMDB alone", None)

ROWS = (
    Row(workloads.ONE_QUEUE, (_peer(RABBITMQ, 8), _peer(JETSTREAM, 2), CEILING), runs=5),
    Row(workloads.TEN_QUEUES, (_peer(RABBITMQ, 10), _peer(JETSTREAM, 1.5)), runs=5),
    Row(
        workloads.ONE_AT_A_TIME, (_peer(RABBITMQ, 1.25), _peer(JETSTREAM)), runs=5, by_latency=True
    ),
    Row(workloads.MANY_PUBLISHERS, (_peer(RABBITMQ, 1), _peer(JETSTREAM))),
    Row(workloads.HEADERS, (_peer(RABBITMQ, 4),)),
    Row(workloads.HASH, (_peer(RABBITMQ, 4),)),
    Row(workloads.CHAIN, (_peer(RABBITMQ, 4),)),
    Row(workloads.MANY_BINDINGS, (_baseline("one binding", workloads.ONE_BINDING, 0.5),), runs=5),
    Row(workloads.DELAYED, (_baseline("undelayed", workloads.ONE_QUEUE, 0.5),), runs=5),
    Row(Workload("the Python client", "python"), (_peer(RABBITMQ, 4),), in_python=True),
    Row(Workload("AMQP, one queue", "amqp"), (_peer(RABBITMQ, 2),), runs=5, over_amqp=True),
    Row(
        Workload("a cluster node, one queue", "cluster"),
        (_baseline("embedded", workloads.ONE_QUEUE, 0.5),),
        runs=5,
        ours=Side(NODE.name, NODE),
        apart=True,
    ),
    # Last, since the gigabytes that it writes keep the disk busy for a while.
    Row(workloads.LARGE, (_peer(RABBITMQ, 1), _peer(JETSTREAM))),
)
