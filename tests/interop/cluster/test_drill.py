import json
import os
import signal
import subprocess

import pytest

from exchanged.drill.report import Outage
from ops.bench.postgres import USER
from tests.harness import EXCHANGED, clean_environment, wait_until


def drill(url, directory, *flags, **variables):
    command = [*EXCHANGED, "drill", "--cluster", url, "--dir", str(directory), *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=clean_environment(**variables), text=True, **pipes)


def scratch_databases(postgres):
    return postgres.sql("SELECT datname FROM pg_database WHERE datname ~ '^exchanged_drill_'")


@pytest.mark.timeout(400)
def test_a_cluster_comes_through_every_outage_and_nothing_else_is_touched(
    postgres, database, tmp_path
):
    url = postgres.url(database)
    flags = ("--outages", str(len(Outage)), "--seed", "1", "--json")
    with drill(url, tmp_path, *flags, EXCHANGED_CLUSTER=url) as process:
        printed, errors = process.communicate()

    assert process.returncode == 0, printed + errors
    report = json.loads(printed)
    assert {kind: len(gaps) for kind, gaps in report["outages"].items()} == dict.fromkeys(Outage, 1)
    assert (report["passed"], report["verified"], report["lost"]) == (True, True, 0)
    for count in ("confirmed", "redelivered", "direct_streams", "forwarded_streams"):
        assert report[count] > 0, count
    assert not postgres.sql("SELECT 1 FROM pg_namespace WHERE nspname = 'exchanged'", database)
    assert not scratch_databases(postgres)
    assert list(tmp_path.iterdir()) == []


def test_ctrl_c_ends_the_nodes_and_drops_the_database(postgres, tmp_path):
    with drill(postgres.url(), tmp_path) as process:
        try:
            node = wait_until(lambda: "".join(f.read_text() for f in tmp_path.glob("*/*/*/lock")))
            assert scratch_databases(postgres)
        finally:
            process.send_signal(signal.SIGINT)
        printed, errors = process.communicate()

    assert (process.returncode, printed.split()[-1], errors) == (130, "interrupted", "")
    assert not scratch_databases(postgres)
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(ProcessLookupError):
        os.kill(int(node), 0)


def test_a_user_who_may_not_make_a_database_is_told_so(postgres, tmp_path):
    postgres.sql("CREATE ROLE modest LOGIN")
    with drill(postgres.url().replace(f"//{USER}@", "//modest:sesame@"), tmp_path) as process:
        printed, errors = process.communicate()

    assert (process.returncode, printed) == (1, "")
    assert "CREATEDB" in errors and "sesame" not in errors
    assert list(tmp_path.iterdir()) == []
