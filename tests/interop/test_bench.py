"""The benchmark tells the truth and cleans up after itself. Nothing here asserts on speed."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import pytest

from ops.bench import BenchError, debian, machine, program, servers, targets
from ops.bench.brokers import BROKERS, SUBJECT
from ops.bench.brokers.node import NODE
from ops.bench.contenders import Lineup
from ops.bench.rows import rows_for
from ops.bench.workloads import ONE_QUEUE
from tests.bench.markdown import figure, rows

# A first build of gRPC for Go takes minutes on a small machine.
pytestmark = pytest.mark.timeout(600)


@contextmanager
def bench(scratch: Path, *flags: str, module: str = "ops.bench") -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(
        [sys.executable, "-m", module, f"--scratch={scratch}", *flags],
        cwd=program.ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def processes_using(scratch: Path) -> list[str]:
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            command = (entry / "cmdline").read_bytes()
            if bytes(scratch) in command or entry.joinpath("cwd").readlink().is_relative_to(
                scratch
            ):
                found.append(command.decode(errors="replace"))
    return found


@pytest.fixture(scope="module")
def load(tmp_path_factory: pytest.TempPathFactory) -> program.LoadProgram:
    debian.require([*program.PACKAGES, "go-staticcheck"])
    built = program.LoadProgram(tmp_path_factory.mktemp("go"))
    built.build()
    return built


@pytest.mark.parametrize("check", ["gofmt -l .", "go vet", "go-staticcheck"])
def test_the_load_program_is_clean(load: program.LoadProgram, check: str) -> None:
    done = subprocess.run(
        check.split(), cwd=program.SOURCE, env=load.go_env, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_load_program_catches_faulty_brokers(load: program.LoadProgram) -> None:
    subprocess.run(["go", "test"], cwd=program.SOURCE, env=load.go_env, check=True)


def shrunk(workload):
    return workload and replace(
        workload, devices=min(workload.devices, 200), publishers=min(workload.publishers, 7)
    )


class TestAgainstTheBrokers:
    @pytest.fixture(scope="class")
    @staticmethod
    def lineup(load, tmp_path_factory):
        with ExitStack() as running:
            yield Lineup(load, tmp_path_factory.mktemp("brokers"), 60, 60, running)

    @pytest.mark.parametrize("row", rows_for(targets.comparisons()), ids=lambda r: r.workload.key)
    def test_every_side_accounts_for_every_message(self, lineup, row):
        workload = shrunk(row.workload)
        sides = tuple(replace(side, workload=shrunk(side.workload)) for side in row.sides)
        timed = workload.in_flight == 1 and workload.pattern != "connect"
        # Not a whole number of batches, and more than there are devices.
        messages = 25 if workload.ack_each or workload.body_bytes > 1000 else 445
        copies = 1 if workload.routing == "hash" else workload.queues
        delivered = 0 if workload.pattern == "fill" else messages * copies

        for contender in lineup.contenders(replace(row, workload=workload, sides=sides)):
            run = contender.run(messages)
            assert (run.confirmed, run.delivered) == (messages, delivered), contender.side.name
            assert (run.flood is not None) == (workload.pattern == "flood")
            for latency in (run.confirm_latency, run.delivery_latency):
                assert (0 < latency.p50 <= latency.p99) if timed else latency is None

    def test_a_flood_ends_by_the_clock_and_its_backlog_is_read(self, lineup):
        [row] = rows_for(targets.comparisons(), ["fairness"], ["grpc"])
        [contender] = replace(lineup, flood_seconds=0.1).contenders(row)
        run = contender.run(10**9)
        assert run.flood.confirmed <= run.confirmed == run.delivered < 10**9


def test_a_steady_run_tells_its_progress_every_second(load, tmp_path):
    with SUBJECT.serve(tmp_path) as server:
        told = list(load.steady(SUBJECT.driver, server.address, {}, ONE_QUEUE, seconds=2))
    seconds, delivered = zip(*told, strict=True)
    assert seconds == (1, 2)
    assert 0 < delivered[1] >= delivered[0]


def test_a_steady_run_fails_when_the_broker_dies(load, tmp_path):
    with SUBJECT.serve(tmp_path) as server:
        progress = load.steady(SUBJECT.driver, server.address, {}, ONE_QUEUE, seconds=60)
        next(progress)
        server.kill()
        with pytest.raises(BenchError, match="steady run against exchanged failed"):
            list(progress)


def sections(output: str) -> dict[str, str]:
    blocks = output.strip().split("\n\n")
    return dict(zip((each.removeprefix("## ") for each in blocks[::2]), blocks[1::2], strict=True))


def test_a_tiny_benchmark_reports_and_cleans_up(load, tmp_path: Path) -> None:
    scratch, chart = tmp_path / "scratch", tmp_path / "charts/rates.svg"
    other, mark = tmp_path / "other", tmp_path / "imported"
    shutil.copytree(program.ROOT / "exchanged", other / "exchanged")
    with (other / "exchanged/__init__.py").open("a") as source:
        source.write(f"open({str(mark)!r}, 'w').close()\n")
    # More than a window, and not a whole number of batches.
    flags = ["--messages=2345", "--runs=2", f"--chart={chart}", f"--against={other}"]
    flags += ["--only", "one", "release", "--sides", "grpc", "jetstream", "lmdb"]
    with bench(scratch, f"--gopath={load.gopath}", *flags) as process:
        output, progress = process.communicate()
    assert process.returncode == 0, progress
    report = sections(output)

    [release] = rows(report["Targets"])
    assert (release["against"], release["target"]) == ("gRPC, before", "≥ 1")
    assert mark.exists()
    batches = rows(report["Batches"])
    assert [row["against"] for row in batches] == ["JetStream", "LMDB alone"]
    for row in (release, *batches):
        ratio = figure(row["exchanged"]) / figure(row["rival"])
        assert figure(row["ratio"]) == pytest.approx(ratio, 0.01, 0.01)
    assert batches[0]["exchanged"] in chart.read_text()
    assert progress.count(" 4,690 |") == 5

    assert "It confirms before it syncs" in report["Conditions"]
    assert machine.hardware() in report["Conditions"]
    assert SUBJECT.version() in report["Conditions"]
    assert "rabbitmq" not in progress
    assert processes_using(scratch) == list(scratch.iterdir()) == []


def test_a_tiny_benchmark_of_a_cluster_reports_and_cleans_up(load, tmp_path: Path) -> None:
    # A kill would add 5 s, and differs from the others only in its signal.
    flags = ["--only", "rates", "rebuild", "term", "drain", "freeze", f"--gopath={load.gopath}"]
    flags += ["--messages=1200", "--runs=1", "--backlog=2345"]
    with bench(tmp_path, *flags, module="ops.bench.cluster") as process:
        output, progress = process.communicate()
    assert process.returncode == 0, progress
    *tables, facts = output.split("\n\n")
    rates, costs, (rebuild,), takeovers = map(rows, tables)

    assert [(row["loads"], row["delivered"]) for row in rates] == [(n, "1,200") for n in "111123"]
    assert all(figure(row["WAL, bytes"]) > 0 for row in costs)
    assert [bool(row["its standby, µs"]) for row in costs] == [False, True, *[False] * 4]
    assert rebuild["messages rebuilt"] == "2,345"
    assert [row["the owner gets"] for row in takeovers[::2]] == ["SIGTERM", "drained", "frozen"]
    assert all(figure(row["delivered"]) > 0 < figure(row["worst, s"]) for row in takeovers)
    assert machine.hardware() in facts
    assert processes_using(tmp_path) == list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("number", "side", "server"),
    [(signal.SIGINT, "grpc", "exchanged.cli"), (signal.SIGTERM, "quorum", "beam")],
    ids=["SIGINT", "SIGTERM"],
)
def test_an_interrupted_benchmark_leaves_nothing_behind(load, tmp_path, number, side, server):
    with bench(tmp_path, f"--gopath={load.gopath}", f"--sides={side}") as process:
        assert any("warm-up" in line for line in process.stderr)
        assert any(server in command for command in processes_using(tmp_path))
        process.send_signal(number)
        output, _ = process.communicate()
    assert (process.returncode, output) == (128 + number, "")
    assert processes_using(tmp_path) == list(tmp_path.iterdir()) == []


def test_a_run_that_overstays_fails_without_a_report(load, tmp_path: Path) -> None:
    flags = ["--only=delayed", "--messages=100000000", "--timeout=1"]
    with bench(tmp_path, f"--gopath={load.gopath}", *flags) as process:
        output, progress = process.communicate()
    assert (process.returncode, output) == (1, "")
    assert "did not finish within 1 s" in progress
    assert processes_using(tmp_path) == list(tmp_path.iterdir()) == []


def test_a_server_that_dies_while_starting_is_reported_with_its_output(tmp_path: Path) -> None:
    command = [sys.executable, "-c", "raise SystemExit('no room')"]
    with (
        pytest.raises(BenchError, match=r"(?s)peer exited with status 1.*no room"),
        servers.running(command, os.environ, tmp_path / "peer.log", ready=lambda: False),
    ):
        pass


def test_storage_in_memory_is_called_out() -> None:
    assert "NOT A DISK" in machine.storage(Path("/dev/shm"))


def test_only_the_missing_packages_are_named() -> None:
    with pytest.raises(BenchError, match=r"apt-get install --no-install-recommends not-a-package$"):
        debian.require(["golang-go", "not-a-package"])


def test_the_package_list_has_all_that_the_benchmark_asks_for() -> None:
    listed = (program.ROOT / "ops/debian-packages.txt").read_text().splitlines()
    assert set(program.PACKAGES).union(*(broker.packages for broker in (*BROKERS, NODE))) <= set(
        listed
    )
