"""A cluster goes from the release of format 1 to this version. The two never both write."""

import asyncio
import itertools
import re
import shutil
from contextlib import asynccontextmanager, closing
from random import Random

import asyncpg
import grpc
import pytest

from exchanged.client import Client
from exchanged.cluster import schema
from exchanged.cluster.database import DatabaseUnavailable, Pool
from exchanged.drill.cluster.load import Load
from exchanged.log.checksum import FORMAT
from tests.fixtures import format_1
from tests.harness import ROOT, wait_until
from tests.interop.cluster.members import set_up
from tests.interop.cluster.nodes import freeze, settled, thaw
from tests.interop.cluster.pair import answered
from tests.interop.cluster.terminal import Terminal
from tests.interop.cluster.test_going_backwards import bodies, copy_set_aside, publish
from tests.interop.format_1_release import REFUSAL
from tests.log.upgrading import files_in, unpack
from tests.wire import Wire, message, refused

WAITING = "waiting to join: the cluster's database has store format 1"
LEASE = "INSERT INTO nodes VALUES ('127.0.0.1:1', 1, now() + interval '1 hour')"
SHAPE = """
SELECT (SELECT format FROM cluster), (SELECT count(*) FROM pg_trigger),
    (SELECT count(*) FROM pg_tables WHERE schemaname = 'exchanged'),
    (SELECT md5(string_agg(key || value, '' ORDER BY key)) FROM rows)
"""


@pytest.fixture
def add_old(release, cluster, tmp_path):
    """Starts a node of the release."""

    def add():
        directory = tmp_path / f"old-{len(cluster.nodes)}"
        cluster.nodes.append(node := release.daemon(directory, "--cluster", cluster.url))
        return node.start()

    return add


@pytest.fixture
def old_url(postgres, cluster):
    """That of a database with the fixture of format 1."""
    dump = format_1.unpack(".sql", postgres.directory)
    postgres.run("psql", "-Xq", "-vON_ERROR_STOP=1", "-f", str(dump), cluster.url)
    return cluster.url


@asynccontextmanager
async def session(url, application="test"):
    """With the application "exchanged", the database takes it for a node of the release."""
    settings = {"search_path": "exchanged", "application_name": application}
    connection = await asyncpg.connect(url, server_settings=settings)
    try:
        yield connection
    finally:
        connection.terminate()


def sql(url, statement):
    async def run():
        async with session(url) as connection:
            return await connection.fetchval(statement)

    return asyncio.run(run())


def has_logged(node, text):
    def found():
        assert node.process.poll() is None, node.log
        return text in node.log

    return wait_until(found)


def relaunch_upgraded(node):
    node.root = ROOT
    node.launch()


def stop_all_then_start_all(nodes):
    for node in nodes:
        node.process.terminate()
    assert [node.process.wait(60) for node in nodes] == [0] * len(nodes)
    for node in nodes:
        relaunch_upgraded(node)


def restart_beside_the_release(node, url):
    assert node.stop() == 0
    # So that a busy machine cannot cost the other node its lease, and end the wait early.
    sql(url, LEASE)
    relaunch_upgraded(node)
    has_logged(node, WAITING)
    with Wire(node.address) as wire, refused("UNAVAILABLE", "STARTING") as error:
        wire.queue()
    assert WAITING in error.text


@pytest.mark.parametrize("way", ["stop all, then start all", "one at a time"])
def test_an_upgrade_under_load_loses_nothing(way, add_old, cluster):
    nodes = [add_old(), add_old()]

    async def run():
        load = Load([node.address for node in nodes], ("/", "second"), Random(1))
        try:
            await load.start()
            for _ in range(5):
                await load.flowing()
            old = list(nodes)
            if way == "one at a time":
                await asyncio.to_thread(restart_beside_the_release, old.pop(0), cluster.url)
                await load.flowing()
                await asyncio.to_thread(sql, cluster.url, "DELETE FROM nodes WHERE incarnation = 1")
            await asyncio.to_thread(stop_all_then_start_all, old)
            for node in nodes:
                await asyncio.to_thread(has_logged, node, "serving on")
            for _ in range(5):
                await load.flowing()
            await load.finish_publishing()
            await load.drain()
        finally:
            await load.close()
        return load.ledgers.values()

    for ledger in asyncio.run(run()):
        assert (ledger.examples, ledger.lost()) == ([], [])
    logs = "".join(node.log for node in nodes)
    assert logs.count(f"upgraded the cluster's database from store format 1 to {FORMAT}") == 1
    assert "gone backwards" not in logs
    # The copies of format 1 were used as they were.
    assert "ERROR" not in logs


def test_a_node_of_the_release_that_was_frozen_or_starts_later_cannot_write(add_old, cluster):
    old = add_old()
    with Wire(old.address) as wire:
        answered(wire.queue)
        publish(wire, range(3))
        freeze(old)
        new = cluster.add()
        thaw(old)
        has_logged(old, REFUSAL)

        def refusal():
            with refused("UNAVAILABLE", "DATABASE_UNAVAILABLE") as error:
                wire.publish(message(body=b"refused"))
            return error.text

        wait_until(lambda: REFUSAL in refusal())
    assert sql(cluster.url, f"SELECT expires < now() FROM nodes WHERE address = '{old.address}'")
    old.kill()
    before = files_in(old.data_dir / "copies")
    old.launch()
    assert old.process.wait(60) == 1
    assert REFUSAL in old.log
    assert files_in(old.data_dir / "copies") == before
    with Wire(new.address) as wire:
        assert answered(wire.stats) == (3, 0, 0)


def test_a_waiting_node_says_why_and_survives_a_kill_inside_the_upgrade(old_url, cluster, add_old):
    sql(old_url, LEASE)
    node = cluster.add(wait=False)
    has_logged(node, WAITING)
    assert "hold leases; stop 127.0.0.1:1" in node.log
    assert node.stop() == 0
    assert not (node.data_dir / "format").exists()

    async def kill_at_the_last_statement():
        blocked = (
            "SELECT true FROM pg_stat_activity"
            " WHERE wait_event_type = 'Lock' AND query LIKE 'UPDATE cluster%'"
        )
        async with session(old_url) as holder, session(old_url) as watcher:
            await holder.execute("DELETE FROM nodes")
            await holder.execute("BEGIN; SELECT FROM cluster FOR UPDATE")
            node.launch()
            async with asyncio.timeout(60):
                while not await watcher.fetchval(blocked):
                    await asyncio.sleep(0.01)
            node.kill()

    asyncio.run(kill_at_the_last_statement())
    old = add_old()
    settled(old, standby=False)
    assert old.stop() == 0
    settled(node.start(), standby=False)
    format_1.check_served(node.address)


class Dying:
    """A connection whose process is killed after so many statements."""

    def __init__(self, connection, statements):
        self._connection, self._left = connection, statements
        self.transaction = connection.transaction

    def __getattr__(self, name):
        async def statement(*arguments):
            result = await getattr(self._connection, name)(*arguments)
            self._left -= 1
            if not self._left:
                self._connection.terminate()
            return result

        return statement


def test_a_kill_after_any_statement_of_the_upgrade_changes_nothing(old_url):
    async def is_upgraded_despite_a_kill_after(statements):
        try:
            with closing(Pool(old_url, 1)) as pool:
                async with pool.connection(60) as connection:
                    await schema.set_up(Dying(connection, statements))
        except DatabaseUnavailable:
            return False
        return True

    async def run():
        async with session(old_url, "exchanged") as old:
            before = await old.fetchrow(SHAPE)
            for statements in itertools.count(1):
                if await is_upgraded_despite_a_kill_after(statements):
                    break
                assert await old.fetchrow(SHAPE) == before
                assert await old.execute("UPDATE vhosts SET epoch = epoch + 1") == "UPDATE 2"
            assert statements > 10
            after = await old.fetchrow(SHAPE)
            assert (before[0], after[0], after[2], after[3]) == (1, FORMAT, 7, before[3])

    asyncio.run(run())


def test_every_write_of_the_release_is_fenced_even_if_it_was_prepared_before(old_url):
    writes = [
        LEASE,
        "UPDATE vhosts SET epoch = epoch + 1",
        "WITH gone AS (DELETE FROM rows) SELECT true",
        "DELETE FROM commits",
    ]

    async def run():
        async with session(old_url, "exchanged") as old:
            prepared = [await old.prepare(each) for each in writes]
            await old.execute("BEGIN")
            for statement in prepared:
                await statement.fetch()
            await old.execute("ROLLBACK")
            await set_up(old_url)
            for statement in prepared:
                with pytest.raises(asyncpg.RaiseError, match=REFUSAL):
                    await statement.fetch()
            with pytest.raises(asyncpg.RaiseError, match=REFUSAL):
                await old.copy_records_to_table("rows", records=[(1, 1, b"", b"")])

    asyncio.run(run())


@pytest.mark.parametrize("write", [LEASE, "UPDATE vhosts SET version = version + 1"])
def test_the_upgrade_waits_for_a_write_that_is_under_way(old_url, write):
    """If that write is a lease, the upgrade must see it. A frozen writer is ended."""

    async def upgrade():
        while True:
            try:
                return await set_up(old_url)
            except schema.UpgradeBlocked as blocked:
                if "another session is writing" not in str(blocked):
                    raise

    async def run():
        async with session(old_url, "exchanged") as old, session(old_url) as watcher:
            await old.execute(f"BEGIN; {write}")
            upgrading = asyncio.create_task(upgrade())
            if write == LEASE:
                # It stays busy, so that it is not taken for frozen.
                while not await old.fetchval("SELECT true FROM pg_locks WHERE NOT granted"):
                    await asyncio.sleep(0.01)
                await old.execute("COMMIT")
                with pytest.raises(schema.UpgradeBlocked, match=r"stop 127\.0\.0\.1:1"):
                    await upgrading
            else:
                await upgrading
            found = await watcher.fetchrow(
                "SELECT format, max(version) FROM cluster, vhosts GROUP BY 1"
            )
            assert tuple(found) == (1 if write == LEASE else FORMAT, 1)

    asyncio.run(run())


def test_adopt_takes_format_1_and_changes_nothing_beside_a_node_of_the_release(
    add_old, cluster, release, tmp_path, capfd
):
    exchanged, old = Terminal(capfd), add_old()
    before = files_in(source := unpack(tmp_path))
    adopt = "cluster", "adopt", "--data-dir", source, "--cluster", cluster.url
    assert old.stop() == 0
    sql(cluster.url, LEASE)
    assert re.search("nothing was adopted: .* stop 127.0.0.1:1", exchanged(*adopt, code=1))
    assert sql(cluster.url, "SELECT format FROM cluster") == 1
    sql(cluster.url, "DELETE FROM nodes")
    assert "adopted" in exchanged(*adopt)
    assert files_in(source) == before
    assert REFUSAL in release.run(*adopt, code=1)
    settled(node := cluster.add(), standby=False)
    format_1.check_served(node.address)


def test_copies_of_both_formats_outlive_a_database_that_goes_back_to_format_1(
    add_old, cluster, release, postgres, database, tmp_path, capfd
):
    node, dump = add_old(), f"{database}.dump"
    with Wire(node.address) as wire:
        answered(wire.queue)
        publish(wire, range(3))
        postgres.run("pg_dump", "--format=custom", "--file", dump, cluster.url)
        publish(wire, range(3, 6))
    assert node.stop() == 0

    def restore():
        postgres.sql("DROP SCHEMA exchanged CASCADE", database)
        postgres.run("pg_restore", "--dbname", cluster.url, dump)
        sql(cluster.url, "DELETE FROM nodes")

    restore()
    node.root = ROOT
    path = copy_set_aside(node.start())
    settled(node, standby=False)
    said = Terminal(capfd)("cluster", "recover", path, "--server", node.address)
    assert "3 published again" in said
    with Client(node.address) as client:
        assert list(map(int, bodies(client))) == [*range(6)]
    assert node.stop() == 0
    shutil.rmtree(path)

    # Going back to the release means restoring a dump. It names the copy's format, and remakes it.
    restore()
    node.root = release.root
    has_logged(node.start(), REFUSAL)
    with Wire(node.address) as wire:
        assert answered(wire.stats) == (3, 0, 0)


def test_a_running_node_checks_the_format_again_after_a_gap_in_its_lease(cluster):
    settled(node := cluster.add(), standby=False)
    with Wire(node.address) as wire:
        answered(wire.queue)
        # As a failover to a standby from before the upgrade would leave it.
        sql(cluster.url, LEASE)
        sql(cluster.url, "UPDATE cluster SET format = 1")
        with pytest.raises(grpc.RpcError, match="UNAVAILABLE"):
            wire.publish(message())
        sql(cluster.url, "DROP TABLE lineage")
        sql(cluster.url, "DELETE FROM nodes WHERE incarnation = 1")
        wait_until(lambda: sql(cluster.url, "SELECT format FROM cluster") == FORMAT)
        assert answered(wire.stats) == (0, 0, 0)
    sql(cluster.url, f"UPDATE cluster SET format = {FORMAT + 1}")
    sql(cluster.url, "DROP TABLE lineage")
    assert node.process.wait(60) == 1
    assert f"has store format {FORMAT + 1}" in node.log
