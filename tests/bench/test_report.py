"""The benchmark's plan and its arithmetic, on runs that are made up."""

from pathlib import Path
from xml.etree import ElementTree

import pytest

from ops.bench import chart, report, targets
from ops.bench.program import Counts, Latency, Run
from ops.bench.results import Sample
from ops.bench.rows import ORDER, rows_for
from ops.bench.sides import AMQP, CLASSIC, GRPC, QUORUM
from ops.bench.targets import Comparison, Mean
from ops.bench.workloads import FAIRNESS, GET, ONE_AT_A_TIME, TASKS
from tests.bench.markdown import rows

CHECKOUT = Path("release")


def at_rates(*rates):
    return Sample([Run(2, 1, rate, 2 * rate, broker_cpu_seconds=rate / 1e4) for rate in rates])


RESULTS = {
    (GET, AMQP): at_rates(900, 600, 10),
    (GET, QUORUM): at_rates(200, 190, 210),
    (GET, CLASSIC): at_rates(300),
    (TASKS, AMQP): at_rates(100),
    (TASKS, QUORUM): at_rates(300),
    (TASKS, CLASSIC): at_rates(800),
}


def cells(table):
    return [list(row.values()) for row in rows(table)]


def tables(results, checkout=None):
    return dict(
        each.removeprefix("## ").split("\n\n") for each in report.figures(results, checkout)
    )


@pytest.mark.parametrize(
    ("least", "shown", "verdict"), [(3, "≥ 3", "met"), (3.01, "≥ 3.01", "MISSED"), (None, "", "")]
)
def test_the_ratio_of_the_medians_is_held_against_the_target(least, shown, verdict):
    table = report.comparisons([Comparison(GET, AMQP, QUORUM, least, CLASSIC)], RESULTS)
    assert cells(table) == [["get", "AMQP", "quorum", "600", "200", "3.00", shown, verdict, "300"]]


def test_a_mean_is_geometric_and_needs_all_its_parts():
    parts = [Comparison(each, AMQP, QUORUM, 1, CLASSIC) for each in (GET, TASKS, ONE_AT_A_TIME)]
    [mean] = cells(report.comparisons([Mean(tuple(parts[:2]), 1.5)], RESULTS))
    assert mean[5:] == ["1.00", "≥ 1.5", "MISSED", "ratio 0.50"]
    assert report.comparisons([Mean(tuple(parts), 1.5)], RESULTS) == ""


@pytest.mark.parametrize(("delivered", "verdict"), [(0, "MISSED"), (49, "MISSED"), (50, "met")])
def test_a_flood_is_judged_by_its_own_deliveries_in_the_time(delivered, verdict):
    results = {
        (FAIRNESS, side): Sample([Run(1, 0, 120, 120, flood=Counts(100, count))])
        for side, count in ((AMQP, delivered), (QUORUM, 10))
    }
    row = rows(tables(results, CHECKOUT)["Targets"])[0]
    assert (float(row["ratio"]), row["rival"], row["verdict"]) == (
        delivered / 100,
        "0.100",
        verdict,
    )


def test_without_a_checkout_its_row_names_the_flag():
    last = rows(tables(RESULTS)["Targets"])[-1]
    assert (last["against"], last["verdict"]) == ("needs `--against DIR`", "")


def test_a_side_without_a_rival_still_shows_its_rate_cpu_and_latency():
    runs = [Run(1, 0, 1000, 1000, Latency(p, 2 * p), None, 0.25) for p in (0.0012, 0.009, 0.001)]
    shown = tables({(ONE_AT_A_TIME, GRPC): Sample(runs)})
    assert {name: cells(table) for name, table in shown.items()} == {
        "Everyday rates": [["one at a time", "1,000"]],
        "Everyday CPU": [["one at a time", "250"]],
        "Everyday latency": [["one at a time", "1.20 / 2.40"]],
    }


def test_the_details_have_the_spread():
    assert cells(report.details(RESULTS))[0][2:8] == ["600", "10", "900", "3,020", "50", "0.50"]


def test_a_full_run_measures_every_workload_and_gives_every_target_a_verdict():
    plan = rows_for(targets.comparisons(CHECKOUT))
    assert tuple(row.workload for row in plan) == ORDER
    results = {(row.workload, side): at_rates(1) for row in plan for side in row.sides}
    verdicts = [row["verdict"] for row in rows(tables(results, CHECKOUT)["Targets"])]
    assert len(verdicts) == len(targets.main_targets(CHECKOUT))
    assert all(verdicts)


def test_a_run_can_be_narrowed_to_one_side_of_one_workload():
    [row] = rows_for(targets.comparisons(), ["get"], ["amqp"])
    assert (row.workload, row.sides) == (GET, (AMQP,))


def test_a_search_for_regressions_starts_no_rival():
    plan = rows_for(targets.regressions(CHECKOUT))
    assert len(plan) == len(ORDER) - 1
    assert all(side.broker.name.startswith("exchanged") for row in plan for side in row.sides)


def test_the_chart_has_a_bar_to_scale_for_each_side():
    results = {key: sample for key, sample in RESULTS.items() if key[0] == GET}
    widths = {
        group.findtext("{*}text"): float(group.find("{*}rect").get("width"))
        for group in ElementTree.fromstring(chart.draw(results)).findall("{*}g")
    }
    rates = {"exchanged, AMQP": 600, "RabbitMQ, quorum": 200, "RabbitMQ, classic": 300}
    scale = chart.BAR_ROOM / 900
    assert widths == pytest.approx({name: rate * scale for name, rate in rates.items()}, abs=0.1)
