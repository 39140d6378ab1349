"""The checks and the arithmetic of a takeover's load, on deliveries that are made up."""

import pytest

from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import Delivery
from ops.bench import BenchError
from ops.bench.cluster.figures import Takeovers, takeovers_table
from ops.bench.cluster.traffic import Traffic, body
from tests.bench.markdown import rows


def after(*arrivals):
    traffic = Traffic("q")
    for content, sequence in arrivals:
        traffic.check(Delivery(sequence=sequence, message=Message(body=content)))
    return traffic


def test_a_redelivery_counts_once():
    assert after((body(0), 7), (body(1), 8), (body(0), 7)).delivered == 2


@pytest.mark.parametrize(
    ("content", "complaint"), [(body(2), "lost"), (body(0), "twice"), (body(1)[:-1], "changed")]
)
def test_a_faulty_delivery_fails_the_benchmark(content, complaint):
    with pytest.raises(BenchError, match=complaint):
        after((body(0), 7), (content, 8))


def test_the_gap_that_spans_the_fault_counts_and_earlier_ones_do_not():
    traffic = Traffic("q")
    traffic.confirm_times += [0, 9, 10, 13, 14]
    assert traffic.longest_gap(since=11) == 3


def test_the_worst_trial_is_held_against_the_target():
    (row,) = rows(takeovers_table([Takeovers("SIGTERM", "any", 1, [0.2, 1.5, 0.3], 50)]))
    assert (row["median gap, s"], row["worst, s"], row["verdict"]) == ("0.30", "1.50", "MISSED")
