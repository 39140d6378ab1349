"""The benchmark of scale accounts for every message, and cleans up. Nothing asserts on speed."""

import asyncio
import signal
from pathlib import Path

import pytest

from exchanged.v1.topology_pb2 import PurgeQueueRequest
from ops.bench import BenchError, machine
from ops.bench.brokers.exchanged import serve
from ops.bench.scale.backlog import Backlog
from ops.bench.scale.cases import Sizes
from ops.bench.scale.figures import Figures, backlog_table, percentile
from ops.bench.scale.wire import connect
from tests.interop.test_bench import bench, figure, processes_using, rows

# A first build of gRPC for Go takes minutes on a small machine.
pytestmark = pytest.mark.timeout(600)

SCALE = "ops.bench.scale"


def report_of(scratch: Path, *flags: str) -> list[str]:
    with bench(scratch, *flags, module=SCALE) as process:
        output, progress = process.communicate()
    assert process.returncode == 0, progress
    assert processes_using(scratch) == list(scratch.iterdir()) == []
    return output.split("\n\n")


def columns(table: str) -> dict[str, dict[str, float]]:
    body = rows(table)
    return {
        case: {
            row["figure"]: figure(row[case].removeprefix("MISSED "))
            for row in body
            if row[case] != "-"
        }
        for case in list(body[0])[2:]
    }


def test_a_tiny_run_accounts_for_every_message(tmp_path: Path) -> None:
    table, facts = report_of(
        tmp_path, "--scale=0.0011", "--kills=2", "--cases", "tenth", "wide", "marked"
    )
    cases = columns(table)
    counted = ("queues", "bindings", "queued", "delayed", "probe delays", "delays in the flood")
    assert {name: [case[row] for row in counted] for name, case in cases.items()} == {
        "tenth": [1, 1, 1100, 110, 4, 110],
        "wide": [11, 110, 11_000, 1100, 4, 110],
        "marked": [1, 1, 1100, 1100, 4, 110],
    }
    for case in cases.values():
        assert case["queued after the kills"] > case["queued"]
        assert case["delayed after the kills"] == case["delayed"]
        assert case["store when filled, MB"] >= case["queued"] * 256 / 1e6
        assert case["heap peak while filling, MB"] >= case["heap when filled, MB"] > 0
        assert case["restart, worst, s"] >= case["restart, median, s"] > 0
        for name in [row.removesuffix(", p50, ms") for row in case if "p50" in row]:
            spread = [case[f"{name}, {rank}, ms"] for rank in ("p50", "p99", "max")]
            assert 0 <= spread[0] <= spread[1] <= spread[2]
    assert machine.hardware() in facts


def test_the_peer_keeps_its_backlog_and_has_no_delays(tmp_path: Path) -> None:
    table, facts = report_of(tmp_path, "--scale=0.0023", "--kills=1", "--cases=peer")
    [case] = columns(table).values()
    assert case["queued"] == case["queued after the kills"] == 2300
    assert case["heap after a restart, MB"] > 0
    assert "delayed" not in case
    assert "Delays are left out" in facts


def test_retention_tells_live_bytes_from_published_ones(tmp_path: Path) -> None:
    table, _ = report_of(tmp_path, "--scale=0.01", "--cases=retention")
    half, end = rows(table)
    assert (half["published, MB"], half["live, MB"]) == ("5.12", "0.05")
    assert (end["published, MB"], end["live, MB"]) == ("10.24", "0.10")
    assert figure(end["store, MB"]) >= figure(end["live, MB"])


def test_an_interrupted_run_leaves_nothing_behind(tmp_path: Path) -> None:
    with bench(tmp_path, "--cases=tenth", module=SCALE) as process:
        assert process.stderr is not None
        assert any("queueing" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        output, _ = process.communicate()
    assert (process.returncode, output) == (128 + signal.SIGINT, "")
    assert processes_using(tmp_path) == list(tmp_path.iterdir()) == []


def test_a_backlog_that_has_lost_messages_fails_the_check(tmp_path: Path) -> None:
    async def lose_some() -> None:
        backlog = Backlog(Sizes(queued=500, delayed=5, queues=2, bindings=4))
        with serve(tmp_path) as server:
            async with connect(server) as daemon:
                await backlog.declare(daemon)
                await backlog.queue(daemon, 500)
                await backlog.delay(daemon)
                assert await backlog.check(daemon) == (500, 5)
                await daemon.topology.PurgeQueue(PurgeQueueRequest(name="backlog-1"))
                with pytest.raises(BenchError, match="messages in backlog-1: found 0, expected"):
                    await backlog.check(daemon)

    asyncio.run(lose_some())


def test_a_missed_target_is_marked_but_not_for_a_peer() -> None:
    figures = Figures(restarts=[1, 2, 3.5])
    table = rows(backlog_table({"ours": figures}, {"peer": figures}))
    assert [list(row.values()) for row in table if "restart" in row["figure"]] == [
        ["restart, median, s", "under 3", "2.00", "2.00"],
        ["restart, worst, s", "under 3", "MISSED 3.50", "3.50"],
    ]


@pytest.mark.parametrize(("percent", "expected"), [(50, 100), (99, 198), (100, 200)])
def test_a_percentile_is_the_nearest_rank(percent: int, expected: int) -> None:
    assert percentile(range(200, 0, -1), percent) == expected
