import pytest

from ops.bench.soak.drift import Probe
from ops.bench.soak.figures import timeline, verdicts
from ops.bench.soak.readings import Reading


def readings(seconds=1800, rate=1000, last_rate=1000, heap_growth=0, store_growth=0, compacting=1):
    return [
        Reading(
            delivered=rate * second + (last_rate - rate) * max(0, second - seconds + 60),
            cpu_seconds=second / 2,
            heap=50_000_000 + heap_growth * second,
            store=300_000_000 + store_growth * second,
            snapshots=2 * second,
            compactions=compacting * second,
            probe=Probe(0.004, 0.001),
        )
        for second in range(seconds + 1)
    ]


def cells(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]


@pytest.mark.parametrize(
    ("run", "missed"),
    [
        ({}, []),
        ({"last_rate": 910, "heap_growth": 3_000, "store_growth": 20_000}, []),
        ({"last_rate": 890}, ["msg/s"]),
        ({"last_rate": 1110}, ["msg/s"]),
        ({"rate": 0, "last_rate": 0}, ["msg/s"]),
        ({"heap_growth": 4_000}, ["heap, MB"]),
        ({"store_growth": 25_000}, ["store, MB"]),
        ({"compacting": 0}, ["compactions"]),
    ],
)
def test_only_what_strays_is_marked(run, missed):
    assert [row[0] for row in cells(verdicts(readings(**run))) if row[-1] == "MISSED"] == missed


def test_the_first_and_the_last_minute_have_rows_of_their_own():
    first, second, *_, last = cells(timeline(readings(last_rate=500)))
    rest = ["4.00", "1.00", "50.0", "300.0", "120", "60"]
    assert first == ["0:00 to 1:00", "1,000", "500.00", *rest]
    assert second[0] == "1:00 to 5:00"
    assert last == ["29:00 to 30:00", "500", "1000.00", *rest]


@pytest.mark.parametrize("seconds", [6, 7, 59, 241, 1800])
def test_the_rows_cover_every_second_once(seconds):
    rows = cells(timeline(readings(seconds)))
    assert len(rows) <= 9
    assert sum(int(row[-1]) for row in rows) == seconds
