"""No setting of PostgreSQL weakens a confirm, or else the node says so while it runs."""

import asyncio
from contextlib import closing, contextmanager

import pytest

from exchanged.cluster.database import Pool
from exchanged.v1.messaging_pb2 import PublishRequest
from ops.bench.postgres import serve
from tests.harness import Daemon, wait_until
from tests.interop.cluster.pair import answered
from tests.wire import TIMEOUT, Wire, message

# Notes the level at which each commit of a virtual host is made.
_NOTE_LEVELS = """
CREATE TABLE public.levels (number serial, level text);
CREATE FUNCTION public.note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO public.levels (level) VALUES (current_setting('synchronous_commit')); RETURN NEW;
END $$;
CREATE TRIGGER note BEFORE INSERT ON exchanged.commits FOR EACH ROW EXECUTE FUNCTION public.note()
"""


@pytest.fixture(scope="module")
def postgres():
    """A server whose settings the tests may change."""
    with serve() as server:
        yield server


@contextmanager
def reloaded(server, **settings):
    def change(statements, expected):
        for statement in (*statements, "SELECT pg_reload_conf()"):
            server.sql(statement)
        wait_until(lambda: {name: server.sql(f"SHOW {name}") for name in settings} == expected)

    before = {name: server.sql(f"SHOW {name}") for name in settings}
    change([f"ALTER SYSTEM SET {name} = '{value}'" for name, value in settings.items()], settings)
    try:
        yield
    finally:
        change([f"ALTER SYSTEM RESET {name}" for name in settings], before)


def test_a_reload_can_raise_the_level_of_commits_but_not_lower_it(postgres, database, cluster):
    def level_of_a_publish():
        answered(lambda: wire.publish(message()))
        return postgres.sql("SELECT level FROM levels ORDER BY number DESC LIMIT 1", database)

    node = cluster.add()
    with Wire(node.address) as wire:
        answered(wire.queue)
        postgres.sql(_NOTE_LEVELS, database)
        for level in ("off", "local", "remote_write"):
            with reloaded(postgres, synchronous_commit=level):
                assert level_of_a_publish() == "on"
        with reloaded(postgres, synchronous_commit="remote_apply"):
            wait_until(lambda: level_of_a_publish() == "remote_apply")


def test_a_cancelled_wait_for_the_standby_is_no_confirm_though_warnings_are_off(
    postgres, database, cluster
):
    def cancel_waits():
        postgres.sql(
            "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
        )
        return publishing.done()

    postgres.sql(f"ALTER DATABASE {database} SET client_min_messages = error")
    with Wire(cluster.add().address) as wire:
        answered(wire.queue)
        with reloaded(postgres, synchronous_standby_names="absent"):
            wait_until(
                lambda: postgres.sql("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
            )
            request = PublishRequest(messages=[message()])
            publishing = wire.messaging.Publish.future(request, timeout=TIMEOUT)
            wait_until(cancel_waits)
            assert publishing.code().name == "UNAVAILABLE"


@pytest.mark.parametrize("source", ["database", "role", "parameters", "options"])
def test_the_pinned_settings_outrank_every_source(postgres, database, source):
    given_and_pinned = {
        "synchronous_commit": ("local", "on"),
        "client_min_messages": ("error", "warning"),
        "default_transaction_isolation": ("serializable", "read committed"),
        "search_path": ("public", "exchanged"),
        "standard_conforming_strings": ("off", "on"),
        "statement_timeout": ("50000", "0"),
        "idle_session_timeout": ("50000", "0"),
        "lock_timeout": ("0", "1s"),
    }
    pairs = [f"{name}={given}" for name, (given, _) in given_and_pinned.items()]
    url = postgres.url(database)
    if source == "parameters":
        url += "?" + "&".join(pairs)
    elif source == "options":
        url += "?options=" + "%20".join(f"--{pair}".replace("=", "%3D") for pair in pairs)
    else:
        subject = "ROLE CURRENT_USER IN " * (source == "role") + f"DATABASE {database}"
        postgres.sql(";".join(f"ALTER {subject} SET {pair}" for pair in pairs))

    async def shown():
        with closing(Pool(url, 1)) as pool:
            async with pool.connection(60) as connection:
                return [await connection.fetchval(f"SHOW {name}") for name in given_and_pinned]

    assert asyncio.run(shown()) == [pinned for _, pinned in given_and_pinned.values()]


def test_a_running_node_reports_risks_as_they_come_and_go(postgres, database, cluster):
    def present():
        return {
            risk
            for risk in (*settings, "unlogged_tables", "synchronous_standby_names")
            if node.metric("exchanged_cluster_database_risk", risk=risk)
        }

    settings = {"fsync": "off", "full_page_writes": "off", "zero_damaged_pages": "on"}
    node = cluster.add()
    assert node.log.count("PostgreSQL:") == 1
    postgres.sql("ALTER TABLE exchanged.commits SET UNLOGGED", database)
    with reloaded(postgres, **settings, synchronous_commit="off"):
        said = [f"{name} is {value}" for name, value in settings.items()]
        said += ["is unlogged", "synchronous_commit is off", "no synchronous standby"]
        wait_until(lambda: all(text in node.log for text in said))
        assert present() == {*settings, "unlogged_tables", "synchronous_standby_names"}
    postgres.sql("ALTER TABLE exchanged.commits SET LOGGED", database)
    wait_until(lambda: present() == {"synchronous_standby_names"})
    assert [node.log.count(text) for text in said] == [1] * len(said)
    assert "the risk from fsync is gone" in node.log


def test_the_checks_need_no_superuser(postgres, database, cluster):
    postgres.sql(f"CREATE ROLE plain LOGIN; GRANT CREATE ON DATABASE {database} TO plain")
    node = cluster.add(url=f"postgresql://plain@{postgres.address}/{database}")
    with Wire(node.address) as wire:
        answered(wire.queue)
        assert answered(lambda: wire.publish(message())).outcomes
    assert node.metric("exchanged_cluster_database_risk", risk="fsync") == 0


def test_a_node_warns_of_an_unverified_database_before_it_connects(tmp_path):
    # The client's certificate is missing, which ends the attempt before any look-up or socket.
    url = f"postgresql://app@db.invalid/x?sslmode=prefer&sslcert={tmp_path}/absent.pem"
    node = Daemon(tmp_path, "--cluster", url)
    try:
        node.launch()
        assert node.process.wait(60) != 0
    finally:
        node.kill()
    assert "the certificate of db.invalid is not verified" in node.log
    assert "No such file" in node.log
