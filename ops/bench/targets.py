"""The comparisons of the report, and their targets. They decide what is measured."""

from dataclasses import dataclass, replace
from pathlib import Path

from ops.bench import sides, workloads
from ops.bench.sides import AMQP, CLASSIC, GRPC, NODE_AMQP, PLAIN, QUORUM, STREAM, Side
from ops.bench.workloads import EVERYDAY, Workload


@dataclass(frozen=True)
class Comparison:
    workload: Workload
    ours: Side
    rival: Side
    least: float | None = None
    """The target for our rate over the rival's. In a flood, it is for our figure by itself."""
    beside: Side | None = None
    """A classic queue, whose figure is only shown."""

    @property
    def sides(self) -> tuple[Side, ...]:
        return (self.ours, self.rival, *filter(None, [self.beside]))


@dataclass(frozen=True)
class Mean:
    """The geometric mean of the ratios of comparisons between the same sides."""

    parts: tuple[Comparison, ...]
    least: float


Line = Comparison | Mean

# It stands in for the checkout that `--against` names, and is never run.
NO_CHECKOUT = Side("", "needs `--against DIR`", None)


def _with_rabbitmq(workload: Workload, ours: Side, least: float | None = None) -> Comparison:
    return Comparison(workload, ours, QUORUM, least, beside=CLASSIC)


def main_targets(checkout: Path | None) -> list[Line]:
    everyday = tuple(_with_rabbitmq(each, AMQP, 1) for each in EVERYDAY)
    on_a_node = tuple(Comparison(each, NODE_AMQP, AMQP, 0.5) for each in EVERYDAY)
    over_grpc = (workloads.ONE_AT_A_TIME, workloads.MANY_PUBLISHERS, workloads.PREFETCH_1)
    before = GRPC.at(checkout) if checkout else NO_CHECKOUT
    return [
        *everyday,
        Mean(everyday, 1.5),
        *(_with_rabbitmq(each, GRPC, 1) for each in over_grpc),
        _with_rabbitmq(workloads.ONE_QUEUE, AMQP, 3),
        *(Comparison(workloads.LARGE, door, CLASSIC, 0.9) for door in (AMQP, GRPC)),
        Comparison(workloads.BESIDE_A_CHECKOUT, GRPC, before, 1),
        Comparison(workloads.OWN_DUE_TIME, GRPC, sides.PLAIN_FILL, 0.3),
        *(Comparison(each, GRPC, PLAIN, 0.3) for each in (workloads.OWN_TTL, workloads.OWN_KEY)),
        *on_a_node,
        Mean(on_a_node, 0.5),
        *(_with_rabbitmq(workloads.FAIRNESS, door, 0.5) for door in (AMQP, GRPC)),
    ]


OTHER_EVERYDAY = (
    *(
        _with_rabbitmq(each, GRPC)
        for each in (workloads.TASKS, workloads.PREFETCH_10, workloads.WORKERS, workloads.GET)
    ),
    *(
        Comparison(each, GRPC, STREAM)
        for each in (workloads.ONE_AT_A_TIME, workloads.MANY_PUBLISHERS)
    ),
)

BATCHES = (
    _with_rabbitmq(workloads.ONE_QUEUE, GRPC, 8),
    Comparison(workloads.ONE_QUEUE, GRPC, STREAM, 2),
    Comparison(workloads.ONE_QUEUE, GRPC, sides.CEILING),
    _with_rabbitmq(workloads.TEN_QUEUES, GRPC, 10),
    Comparison(workloads.TEN_QUEUES, GRPC, STREAM, 1.5),
    *(
        _with_rabbitmq(each, GRPC, 4)
        for each in (workloads.HEADERS, workloads.HASH, workloads.CHAIN)
    ),
    Comparison(workloads.MANY_BINDINGS, GRPC, sides.ONE_BINDING, 0.5),
    Comparison(workloads.DELAYED, GRPC, PLAIN, 0.5),
    Comparison(workloads.PYTHON, sides.NOWAIT, sides.PIKA, 4, beside=sides.PIKA_CLASSIC),
    Comparison(workloads.PYTHON, sides.AWAITED, sides.AIO_PIKA),
    Comparison(workloads.ON_A_NODE, sides.NODE_GRPC, GRPC, 0.5),
    Comparison(workloads.LARGE, GRPC, QUORUM),
    Comparison(workloads.LARGE, GRPC, STREAM),
)


def comparisons(checkout: Path | None = None) -> list[Comparison]:
    lines = [*main_targets(checkout), *OTHER_EVERYDAY, *BATCHES]
    return [line for line in lines if isinstance(line, Comparison)]


def regressions(checkout: Path) -> list[Comparison]:
    """Each of our sides in each workload, against itself in another checkout."""
    measured = {
        (each.workload, each.ours): each
        for each in comparisons()
        if each.workload != workloads.BESIDE_A_CHECKOUT
    }
    return [
        replace(each, rival=each.ours.at(checkout), least=0.95, beside=None)
        for each in measured.values()
    ]
