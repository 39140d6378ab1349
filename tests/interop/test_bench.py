"""The benchmark tells the truth and cleans up after itself. Nothing here asserts on speed."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from ops.bench import BenchError, debian, machine, program, report, servers
from ops.bench.brokers import BROKERS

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


def rows(table: str) -> list[dict[str, str]]:
    header, _, *body = (
        [cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()
    )
    return [dict(zip(header, row, strict=True)) for row in body]


def figure(cell: str) -> float:
    return float(cell.replace(",", ""))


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


def test_a_tiny_benchmark_accounts_for_every_message(tmp_path: Path) -> None:
    # More than a window, and not a whole number of batches.
    with bench(tmp_path, "--messages=2345", "--runs=2") as process:
        output, progress = process.communicate()
    assert process.returncode == 0, progress
    rates, ratios, facts = output.split("\n\n")

    medians = {}
    for row in rows(rates):
        assert figure(row["confirmed"]) == figure(row["delivered"]) == 2 * 2345
        assert figure(row["slowest"]) <= figure(row["median msg/s"]) <= figure(row["fastest"])
        medians[row["broker"]] = figure(row["median msg/s"])
    assert list(medians) == ["exchanged", "RabbitMQ, classic", "RabbitMQ, quorum"]

    [ratio] = rows(ratios)
    best = max(medians["RabbitMQ, classic"], medians["RabbitMQ, quorum"])
    assert medians[ratio["peer at its best"]] == best
    assert figure(ratio["exchanged / peer"]) == pytest.approx(
        medians["exchanged"] / best, rel=0.01, abs=0.01
    )

    assert machine.hardware() in facts
    assert all(broker.version() in facts for broker in BROKERS)
    assert processes_using(tmp_path) == list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_an_interrupted_benchmark_leaves_nothing_behind(tmp_path: Path, number: int) -> None:
    with bench(tmp_path) as process:
        assert process.stderr is not None
        assert any("warm-up" in line for line in process.stderr)
        assert any("beam" in command for command in processes_using(tmp_path))
        process.send_signal(number)
        output, _ = process.communicate()
    assert (process.returncode, output) == (128 + number, "")
    assert processes_using(tmp_path) == list(tmp_path.iterdir()) == []


def test_a_run_that_overstays_fails_without_a_report(tmp_path: Path) -> None:
    with bench(tmp_path, "--messages=100000000", "--timeout=1") as process:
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


def test_the_median_of_a_peers_better_setup_counts() -> None:
    def sample(broker: str, setup: str, *rates: int) -> report.Sample:
        return report.Sample("w", broker, setup, [program.Run(1, 0, n, n) for n in rates])

    samples = [
        sample("ours", "ours", 900, 600, 10),
        sample("peer", "erratic", 100, 5000, 100),
        sample("peer", "steady", 200, 190, 210),
    ]
    ratios = report.render(samples, "ours", {}).split("\n\n")[1]
    assert rows(ratios) == [{"workload": "w", "peer at its best": "steady", "ours / peer": "3.00"}]


def test_storage_in_memory_is_called_out() -> None:
    assert "NOT A DISK" in machine.storage(Path("/dev/shm"))


def test_only_the_missing_packages_are_named() -> None:
    with pytest.raises(BenchError, match=r"apt-get install --no-install-recommends not-a-package$"):
        debian.require(["golang-go", "not-a-package"])


def test_the_package_list_has_all_that_the_benchmark_asks_for() -> None:
    listed = (program.ROOT / "ops/debian-packages.txt").read_text().splitlines()
    assert set(program.PACKAGES).union(*(broker.packages for broker in BROKERS)) <= set(listed)
