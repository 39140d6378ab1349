"""The order of runs: a warm-up, then rounds in which every broker has a turn."""

import sys
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from ops.bench.brokers import BROKERS
from ops.bench.program import LoadProgram
from ops.bench.report import Sample
from ops.bench.workloads import Workload


@dataclass(frozen=True)
class Rounds:
    program: LoadProgram
    addresses: Mapping[str, str]
    """By the broker's name."""
    runs: int
    messages: int
    timeout: int

    def measure(self, workload: Workload) -> list[Sample]:
        turns = deque(
            (broker, Sample(workload.name, broker.name, setup))
            for broker in BROKERS
            for setup in broker.setups
        )
        samples = [sample for _, sample in turns]
        for number in range(self.runs + 1):
            label = f"run {number} of {self.runs}" if number else "warm-up"
            for broker, sample in turns:
                print(f"{workload.name}; {label}; {sample.setup}", file=sys.stderr)
                run = self.program.run(
                    broker.driver,
                    self.addresses[broker.name],
                    broker.setups[sample.setup],
                    workload,
                    messages=self.messages,
                    timeout=self.timeout,
                )
                if number:
                    sample.runs.append(run)
            # No broker always goes first or last.
            turns.rotate(-1)
        return samples
