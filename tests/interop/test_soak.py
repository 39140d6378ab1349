"""A soak of seconds reports what it saw and cleans up. Nothing here asserts on speed."""

import pytest

from tests.interop.test_bench import bench, figure, processes_using, rows

# A first build of gRPC for Go takes minutes on a small machine.
pytestmark = pytest.mark.timeout(600)


def test_a_short_soak_accounts_for_its_load_with_retention_at_work(tmp_path):
    with bench(tmp_path, "--minutes=0.1", "--retain-bytes=4MiB", module="ops.bench.soak") as soak:
        output, progress = soak.communicate()
    assert soak.returncode == 0, progress
    timeline, verdicts, facts = output.split("\n\n")

    seconds = rows(timeline)
    assert [row["time"] for row in seconds] == [f"0:0{n} to 0:0{n + 1}" for n in range(6)]
    totals = {name: sum(figure(row[name]) for row in seconds) for name in list(seconds[0])[1:]}
    assert all(total > 0 for total in totals.values()), totals
    assert f"{totals['msg/s']:,.0f} messages in 0:06" in facts

    rate = rows(verdicts)[0]
    assert (rate["first"], rate["last"]) == (seconds[0]["msg/s"], seconds[-1]["msg/s"])
    assert processes_using(tmp_path) == list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("flag", ["--minutes=0", "--minutes=nan", "--retain-bytes=plenty"])
def test_a_bad_flag_is_refused_before_anything_starts(tmp_path, flag):
    with bench(tmp_path, flag, module="ops.bench.soak") as soak:
        output, complaint = soak.communicate()
    assert (soak.returncode, output) == (2, "")
    assert f"argument {flag.partition('=')[0]}" in complaint
