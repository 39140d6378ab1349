"""What is measured: each row is a workload, with all the sides that some comparison needs."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from ops.bench import workloads
from ops.bench.sides import Side
from ops.bench.targets import NO_CHECKOUT, Comparison
from ops.bench.workloads import Workload

ORDER = (
    *workloads.EVERYDAY,
    workloads.FAIRNESS,
    workloads.ONE_QUEUE,
    workloads.TEN_QUEUES,
    workloads.HEADERS,
    workloads.HASH,
    workloads.CHAIN,
    workloads.MANY_BINDINGS,
    workloads.DELAYED,
    workloads.PYTHON,
    workloads.ON_A_NODE,
    workloads.BESIDE_A_CHECKOUT,
    workloads.OWN_TTL,
    workloads.OWN_DUE_TIME,
    workloads.OWN_KEY,
    # Last, since the gigabytes that it writes keep the disk busy for a while.
    workloads.LARGE,
)
# A daemon that has served other rows has more history to retain than a new one. And the keys that
# it remembers would expire during later rows.
_APART = (workloads.ON_A_NODE, workloads.BESIDE_A_CHECKOUT, workloads.OWN_KEY)


@dataclass(frozen=True)
class Row:
    workload: Workload
    sides: tuple[Side, ...]

    @property
    def apart(self) -> bool:
        """Whether its servers are started for it, and stopped after it."""
        return self.workload in _APART


def rows_for(
    comparisons: Iterable[Comparison],
    only: Collection[str] | None = None,
    side_keys: Collection[str] | None = None,
) -> list[Row]:
    """`only` and `side_keys` narrow them to those workloads and sides."""
    needed: dict[Workload, list[Side]] = {workload: [] for workload in ORDER}
    for each in comparisons:
        if each.rival != NO_CHECKOUT and (only is None or each.workload.key in only):
            needed[each.workload] += (
                side for side in each.sides if side_keys is None or side.key in side_keys
            )
    return [Row(each, tuple(dict.fromkeys(sides))) for each, sides in needed.items() if sides]
