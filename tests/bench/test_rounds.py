"""The size and the order of the benchmark's runs, with contenders of known rates."""

from itertools import pairwise

import pytest

from ops.bench.contenders import Contender
from ops.bench.program import Counts, Run
from ops.bench.rounds import MOST_BYTES, Rounds
from ops.bench.sides import Side
from ops.bench.workloads import FAIRNESS, ONE_QUEUE, PREFETCH_1


def contender(name, rate, calls):
    def run(messages):
        calls.append(name)
        return Run(messages / rate, 0, messages, 10 * messages)

    return Contender(Side(name, name, None), run)


@pytest.mark.parametrize(
    ("rate", "messages"),
    [(10_000, 20_000), (300_000, 600_000), (10, 4000), (10**9, MOST_BYTES // 256)],
    ids=["slow", "fast", "two windows at least", "a bound on the disk"],
)
def test_a_run_is_sized_to_last_the_time(rate, messages):
    [sample] = Rounds(2, runs=5).measure(ONE_QUEUE, [contender("only", rate, [])]).values()
    assert [run.confirmed for run in sample.runs] == [messages] * 5


def test_each_round_has_every_contender_once_and_the_warm_up_does_not_count():
    calls = []
    contenders = [contender(name, 1000, calls) for name in "abcd"]
    result = Rounds(seconds=2, messages=7, runs=6).measure(ONE_QUEUE, contenders)
    assert [sorted(calls[at : at + 4]) for at in range(0, len(calls), 4)] == [list("abcd")] * 7
    assert len({before for before, after in pairwise(calls) if after == "a"}) > 1
    assert [(side.name, len(each.runs)) for (_, side), each in result.items()] == [
        (name, 6) for name in "abcd"
    ]


def test_a_backlog_to_drain_may_be_less_than_the_window_that_fills_it():
    [sample] = Rounds(2, runs=1).measure(PREFETCH_1, [contender("slow", 100, [])]).values()
    assert sample.runs[0].confirmed == 200


def test_a_flood_is_not_cut_short_by_a_count():
    counts = []

    def run(messages):
        counts.append(messages)
        return Run(0.1, 0, 50, 50, flood=Counts(40, 10))

    Rounds(2, runs=2).measure(FAIRNESS, [Contender(Side("", "", None), run)])
    assert counts[1:] == [MOST_BYTES // 256] * 2
