"""The size and the order of runs: a warm-up, then rounds in which every contender has a turn."""

import random
import sys
from collections.abc import Iterable
from dataclasses import dataclass

from ops.bench.contenders import Contender
from ops.bench.program import Run
from ops.bench.results import Results, Sample
from ops.bench.workloads import Workload

# Of bodies in a run. It bounds the disk that the fastest need.
MOST_BYTES = 1 << 30
_WARM_UP_STEPS = 4


@dataclass(frozen=True)
class Rounds:
    seconds: float
    """How long a run should last. One count for all would be too long for some, or too short."""
    runs: int
    messages: int | None = None
    """In place of `seconds`."""

    def measure(self, workload: Workload, contenders: Iterable[Contender]) -> Results:
        turns, last = list(contenders), {}
        results = {(workload, each.side): Sample() for each in turns}
        for each in turns:
            print(f"{workload.name}; warm-up; {each.side.name}", file=sys.stderr)
            last[each.side] = self._warm_up(each, workload)
        chance = random.Random(workload.key)
        for number in range(1, self.runs + 1):
            # A run leaves work behind for the disk, so none should always follow the same one.
            chance.shuffle(turns)
            for each in turns:
                count = self.messages or _count_for(self.seconds, last[each.side], workload)
                run = last[each.side] = each.run(count)
                results[workload, each.side].runs.append(run)
                print(
                    f"{workload.name}; run {number} of {self.runs}; {each.side.name}: "
                    f"{run.rate:,.0f} a second for {run.seconds:.1f} s",
                    file=sys.stderr,
                )
        return results

    def _warm_up(self, contender: Contender, workload: Workload) -> Run:
        """Grows until a run is long enough to tell the rate by."""
        run = contender.run(self.messages or _least(workload))
        for _ in range(_WARM_UP_STEPS):
            if self.messages or run.flood or run.seconds >= self.seconds / 4:
                break
            run = contender.run(_count_for(self.seconds / 2, run, workload))
        return run


def _least(workload: Workload) -> int:
    if workload.pattern in ("drain", "get"):
        return 100
    return max(2 * workload.in_flight * workload.publishers, 100)


def _count_for(seconds: float, last: Run, workload: Workload) -> int:
    most = MOST_BYTES // workload.body_bytes
    # A flood ends by the clock.
    count = most if last.flood else round(last.confirmed / last.seconds * seconds)
    return max(_least(workload), min(count, most))
