"""The size and the order of runs: a warm-up, then rounds in which every contender has a turn."""

import random
import sys
from collections.abc import Iterable
from dataclasses import dataclass

from ops.bench.contenders import Contender
from ops.bench.program import Run
from ops.bench.results import Result, Sample
from ops.bench.rows import Row
from ops.bench.workloads import Workload

# Of bodies in a run. It bounds the disk that the fastest need.
MOST_BYTES = 1 << 30
_WARM_UP_STEPS = 4


@dataclass(frozen=True)
class Rounds:
    seconds: float
    """How long a run should last. One count for all would be too long for some, or too short."""
    messages: int | None = None
    """In place of `seconds`."""
    runs: int | None = None
    """In place of the row's."""

    def measure(self, row: Row, contenders: Iterable[Contender]) -> Result:
        workload, runs = row.workload, self.runs or row.runs
        turns = [(each, Sample(each.side, each.setup)) for each in contenders]
        result = Result(row, [sample for _, sample in turns])
        last = {}
        for contender, _ in turns:
            print(f"{workload.name}; warm-up; {contender.setup}", file=sys.stderr)
            last[contender.setup] = self._warm_up(contender, workload)
        chance = random.Random(workload.key)
        for number in range(1, runs + 1):
            # A run leaves work behind for the disk, so none should always follow the same one.
            chance.shuffle(turns)
            for contender, sample in turns:
                count = self.messages or _count_for(self.seconds, last[sample.setup], workload)
                run = last[sample.setup] = contender.run(count)
                sample.runs.append(run)
                print(
                    f"{workload.name}; run {number} of {runs}; {sample.setup}: "
                    f"{run.rate:,.0f} msg/s for {run.seconds:.1f} s",
                    file=sys.stderr,
                )
        return result

    def _warm_up(self, contender: Contender, workload: Workload) -> Run:
        """Grows until a run is long enough to tell the rate by."""
        run = contender.run(self.messages or _least(workload))
        for _ in range(_WARM_UP_STEPS):
            if self.messages or run.seconds >= self.seconds / 4:
                break
            run = contender.run(_count_for(self.seconds / 2, run, workload))
        return run


def _least(workload: Workload) -> int:
    return max(2 * workload.in_flight * workload.publishers, 100)


def _count_for(seconds: float, last: Run, workload: Workload) -> int:
    count = round(last.confirmed / last.seconds * seconds)
    return max(_least(workload), min(count, MOST_BYTES // workload.body_bytes))
