"""The size and the order of the benchmark's runs, with contenders of known rates."""

from itertools import pairwise

import pytest

from ops.bench.contenders import Contender
from ops.bench.program import Run
from ops.bench.rounds import MOST_BYTES, Rounds
from ops.bench.rows import OURS, ROWS, Row
from ops.bench.workloads import ONE_QUEUE, WORKLOADS

ROW = Row(ONE_QUEUE, (), runs=5)


def contender(name, rate, calls):
    def run(messages):
        calls.append(name)
        return Run(messages / rate, 0, messages, 10 * messages)

    return Contender(OURS, name, run)


@pytest.mark.parametrize(
    ("rate", "messages"),
    [(10_000, 20_000), (300_000, 600_000), (10, 4000), (10**9, MOST_BYTES // 256)],
    ids=["slow", "fast", "two windows at least", "a bound on the disk"],
)
def test_a_run_is_sized_to_last_the_time(rate, messages):
    [sample] = Rounds(seconds=2).measure(ROW, [contender("only", rate, [])]).samples
    assert [run.confirmed for run in sample.runs] == [messages] * 5


def test_each_round_has_every_contender_once_and_the_warm_up_does_not_count():
    calls = []
    contenders = [contender(name, 1000, calls) for name in "abcd"]
    result = Rounds(seconds=2, messages=7, runs=6).measure(ROW, contenders)
    assert [sorted(calls[at : at + 4]) for at in range(0, len(calls), 4)] == [list("abcd")] * 7
    assert len({before for before, after in pairwise(calls) if after == "a"}) > 1
    assert [(each.setup, len(each.runs)) for each in result.samples] == [(n, 6) for n in "abcd"]


def test_every_workload_is_measured_in_some_row():
    measured = {side.workload or row.workload for row in ROWS for side in row.sides}
    assert measured >= set(WORKLOADS)
