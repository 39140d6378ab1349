"""What a node says when it starts on a risky database, or cannot start."""

import asyncio
from contextlib import ExitStack, closing

import pytest

from exchanged.log.checksum import FORMAT
from exchanged.log.copies import CopyDirectory
from exchanged.log.directory import DataDirectory
from ops.bench.postgres import serve
from tests.harness import Daemon
from tests.interop.cluster.members import set_up
from tests.interop.cluster.nodes import Cluster, new_database
from tests.interop.cluster.pair import answered
from tests.wire import Wire

PASSWORD = "hunter2"


@pytest.fixture(scope="module")
def risky():
    """A server of its own, without fsync, where the user app needs a password."""
    with serve(fsync="off", synchronous_commit="off") as server:
        server.sql(f"CREATE ROLE app LOGIN SUPERUSER PASSWORD '{PASSWORD}'")
        rules = server.directory / "data" / "pg_hba.conf"
        rules.write_text("host all app 127.0.0.1/32 scram-sha-256\n" + rules.read_text())
        server.sql("SELECT pg_reload_conf()")
        yield server


def as_app(server, database="postgres", password=PASSWORD):
    return f"postgresql://app:{password}@{server.address}/{database}"


def test_a_node_warns_of_each_risk_and_gives_way_to_another_with_its_address(risky, tmp_path):
    with closing(Cluster(as_app(risky, new_database(risky)), tmp_path)) as cluster:
        first = cluster.add()
        for risk in ("fsync is off", "synchronous_commit is off", "no synchronous standby"):
            assert risk in first.log
        with Wire(first.address) as wire:
            answered(wire.queue)
        second = cluster.add("--advertise", first.address)
        assert first.process.wait(60) != 0
        assert f"another node has joined as {first.address}; give each its own" in first.log
        with Wire(second.address) as wire:
            assert answered(wire.stats) == (0, 0, 0)
        assert PASSWORD not in first.log + second.log


def test_each_mistake_gets_a_clear_error_without_the_password(risky, tmp_path):
    asyncio.run(set_up(risky.url(newer := new_database(risky))))
    risky.sql(f"UPDATE exchanged.cluster SET format = {FORMAT + 1}", newer)
    url = as_app(risky)
    mistakes = {
        "password authentication failed": ["--cluster", as_app(risky, password=PASSWORD + "x")],
        'database "absent" does not exist': ["--cluster", as_app(risky, "absent")],
        "cannot use the cluster's database": ["--cluster", as_app(risky, password=PASSWORD + "/x")],
        "upgrade exchanged": ["--cluster", as_app(risky, newer)],
        # The port is taken, so that it could not listen there even if it tried.
        "give --advertise": ["--cluster", url, "--listen", f"0.0.0.0:{risky.port}", "--insecure"],
        "has the store of a single daemon": ["--cluster", url],
        "belongs to a node of a cluster": [],
    }
    daemons = {
        text: Daemon(tmp_path / f"{number}", *flags)
        for number, (text, flags) in enumerate(mistakes.items())
    }
    with closing(DataDirectory(daemons["has the store of a single daemon"].data_dir)) as single:
        single.add("/")
    CopyDirectory(daemons["belongs to a node of a cluster"].data_dir).close()
    with ExitStack() as running:
        for daemon in daemons.values():
            running.callback(daemon.kill)
            daemon.launch()
        for text, daemon in daemons.items():
            assert daemon.process.wait(60) != 0
            assert text in daemon.log
            assert "Traceback" not in daemon.log
            assert PASSWORD not in daemon.log
