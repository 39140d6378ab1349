"""The benchmark's arithmetic, on runs that are made up."""

from xml.etree import ElementTree

import pytest

from ops.bench import chart, report
from ops.bench.brokers.rabbitmq import RABBITMQ
from ops.bench.program import Latency, Run
from ops.bench.results import Result, Sample
from ops.bench.rows import CEILING, OURS, Row, Side
from ops.bench.workloads import Workload
from tests.bench.markdown import rows

WORKLOAD = Workload("this & that")


def at_rates(side, setup, *rates):
    return Sample(side, setup, [Run(2, 1, rate, 2 * rate) for rate in rates])


def at_latencies(side, setup, rate, *p50s):
    runs = [Run(1, 0, rate, rate, Latency(p, 2 * p), Latency(3 * p, 4 * p)) for p in p50s]
    return Sample(side, setup, runs)


def against_a_peer(target):
    peer = Side("peer", RABBITMQ, target)
    samples = [
        at_rates(OURS, "ours", 900, 600, 10),
        at_rates(peer, "erratic", 100, 5000, 100),
        at_rates(peer, "steady", 200, 190, 210),
        at_rates(CEILING, "alone", 2400),
    ]
    return Result(Row(WORKLOAD, (peer, CEILING)), samples)


def blocks(result):
    return report.figures([result]).split("\n\n")


@pytest.mark.parametrize(
    ("target", "shown", "verdict"), [(3, "≥ 3", "met"), (3.01, "≥ 3.01", "MISSED"), (None, "", "")]
)
def test_the_median_of_a_peers_better_setup_is_held_against_the_target(target, shown, verdict):
    [row] = rows(blocks(against_a_peer(target))[0])
    assert list(row.values()) == ["this & that", "steady", "600", "200", "3.00", shown, verdict]


def test_a_peer_that_does_not_sync_is_said_not_to():
    assert "classic queues do not sync before they confirm" in blocks(against_a_peer(1))[1]


def test_the_rate_is_given_as_a_share_of_the_ceiling():
    assert "reaches 25.0% of that ceiling" in blocks(against_a_peer(1))[2]


def test_a_setup_is_listed_with_its_spread():
    ours = rows(blocks(against_a_peer(1))[3])[0]
    assert list(ours.values())[1:] == ["ours", "600", "10", "900", "3", "3,020", "0.50"]


@pytest.mark.parametrize(("target", "verdict"), [(1.25, "met"), (1.1, "MISSED")])
def test_of_latencies_the_lower_is_the_better(target, verdict):
    peer = Side("peer", RABBITMQ, target)
    samples = [
        at_latencies(OURS, "ours", 1, 0.0012, 0.009, 0.001),
        at_latencies(peer, "busy", 9, 0.002),
        at_latencies(peer, "prompt", 1, 0.001),
    ]
    targets, _, _, latencies = blocks(Result(Row(WORKLOAD, (peer,), by_latency=True), samples))
    [row] = rows(targets)
    assert list(row.values())[1:] == [
        "prompt",
        "1.20 ms",
        "1.00 ms",
        "1.20",
        f"≤ {target}",
        verdict,
    ]
    assert list(rows(latencies)[0].values())[2:] == ["1.20", "2.40", "3.60", "4.80"]


def test_the_chart_has_a_bar_to_scale_for_each_broker_at_its_best():
    drawing = ElementTree.fromstring(chart.draw([against_a_peer(1)]))
    widths = {
        group.findtext("{*}text"): float(group.find("{*}rect").get("width"))
        for group in drawing.findall("{*}g")
    }
    scale = chart.BAR_ROOM / 900
    assert widths == pytest.approx({"ours": 600 * scale, "steady": 200 * scale}, abs=0.1)
