"""From a single daemon into a cluster, and back."""

import asyncio
import json
import shutil
import socket
import sys
from contextlib import closing
from datetime import timedelta

import asyncpg
import pytest

from exchanged import limits
from exchanged.client import Client
from exchanged.cluster import schema
from exchanged.cluster.adopting import adopt
from exchanged.cluster.database import Pool
from exchanged.cluster.rows import CommitId, Rows
from exchanged.log.checksum import StoreError
from exchanged.log.directory import Catalog, DataDirectory
from tests.harness import Daemon
from tests.interop.cluster.nodes import settled
from tests.interop.cluster.terminal import Terminal


@pytest.fixture
def exchanged(capfd):
    return Terminal(capfd)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """The directory of a daemon that was killed while a consumer held a message."""
    daemon = Daemon(tmp_path_factory.mktemp("single"))
    try:
        with Client(daemon.start().address) as root, Client(daemon.address, vhost="shöp") as shop:
            root.declare_vhost("shöp")
            for client in root, shop:
                client.declare_exchange(
                    "later", "x-delayed-message", arguments={"x-delayed-type": "topic"}
                )
                client.declare_queue("q", arguments={"x-max-length": 100})
                client.bind("later", queue="q", key="#")
                for body in b"acked", b"held", b"queued", bytes(3 * limits.MIB):
                    client.publish("", "q", body, idempotency_key=body[:9].hex())
                client.publish("later", "k", b"delayed", delay=timedelta(days=9), message_id="d")
                lease = client.pull("q")
                client.settle("q", lease.id, ack=[lease.messages[0].sequence])
            history = list(root.read_log())
            with root.consume("q", limit=1) as consumer:
                assert next(consumer).body == b"held"
                daemon.kill()
    finally:
        daemon.kill()
    return daemon.data_dir, history


@pytest.fixture
def source(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "source")


@pytest.fixture
def tables(postgres, database):
    """Sets up the schema. Gives a function that sums up all that is in it."""

    async def set_up():
        with closing(Pool(postgres.url(database), 1)) as pool:
            async with pool.connection(60) as connection:
                await schema.set_up(connection)

    asyncio.run(set_up())
    return lambda: postgres.sql(
        "SET search_path = exchanged; TABLE vhosts ORDER BY id; TABLE commits ORDER BY vhost;"
        " SELECT count(*) FROM rows",
        database,
    )


def files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def check_sample(address, vhost):
    with Client(address, vhost=vhost) as client:
        assert client.get_queue("q").arguments == {"x-max-length": 100}
        assert [(each.source, each.key) for each in client.list_bindings()] == [("later", "#")]
        queued = client.peek("q", limit=9)
        assert [each.body for each in queued] == [b"held", b"queued", bytes(3 * limits.MIB)]
        assert queued[0].redelivered is (vhost == "/")
        assert [each.message.body for each in client.list_delayed("later")] == [b"delayed"]
        assert client.publish("", "q", idempotency_key=b"acked".hex()).duplicate_of
        return list(client.read_log())


def test_everything_arrives_and_comes_back(
    original, source, cluster, exchanged, tmp_path, start_daemon, monkeypatch
):
    before, history = files(source), original[1]
    config = tmp_path / "exchanged.toml"
    config.write_text(f'data-dir = "source"\ncluster = "{cluster.url}"\nlisten = "127.0.0.1:0"\n')
    adopted = exchanged("cluster", "adopt", "--config", config, "--vhost", "shöp", "--json")
    assert json.loads(adopted) == {"vhost": "shöp"}

    # The second goes into a running cluster, in place of the "/" that it was made with.
    node = cluster.add()
    settled(node, standby=False)
    monkeypatch.setenv("EXCHANGED_CLUSTER", cluster.url)
    command = ("cluster", "adopt", "--data-dir", source)
    assert 'history of its own in "shöp"' in exchanged(*command, code=1)
    assert exchanged(*command, "--vhost", "/") == 'virtual host "/": adopted\n'
    assert files(source) == before
    assert check_sample(node.address, "/")[: len(history)] == history
    check_sample(node.address, "shöp")
    with Client(node.address) as client:
        client.declare_queue("newer")
        client.publish("", "newer", b"in the cluster")

    exchanged("backup", tmp_path / "backup", "--server", node.address)
    assert "is not empty" in exchanged(
        "restore", tmp_path / "backup", "--data-dir", node.data_dir, code=1
    )
    exchanged("restore", tmp_path / "backup", "--data-dir", tmp_path / "daemon-0/data")
    single = start_daemon()
    assert check_sample(single.address, "/")[: len(history)] == history
    check_sample(single.address, "shöp")
    with Client(single.address) as client:
        assert client.peek("newer")[0].body == b"in the cluster"
        client.reschedule_delayed("later", message_id="d", delay=timedelta(0))
        with client.consume("q", limit=4) as consumer:
            assert [each.body for each in consumer][-1] == b"delayed"


def test_a_source_that_is_unfit_changes_nothing(source, cluster, tables, exchanged):
    before, command = tables(), ("cluster", "adopt", "--cluster", cluster.url, "--data-dir", source)
    with closing(DataDirectory(source)):
        assert "is in use by another exchanged" in exchanged(*command, code=1)
    assert 'has no virtual host "x"' in exchanged(*command, "--vhost", "x", code=1)
    file = Catalog.read(source).paths(source)["shöp"] / "data.mdb"
    file.write_bytes(file.read_bytes().replace(b"queued", b"QUEUED"))
    assert '"shöp" is damaged' in exchanged(*command, code=1)
    assert tables() == before


def test_the_limit_counts_all_but_those_that_are_replaced(
    source, cluster, tables, exchanged, postgres, database
):
    postgres.sql(
        "INSERT INTO exchanged.vhosts SELECT n, n::text::bytea"
        f" FROM generate_series(2, {limits.VHOSTS}) AS n",
        database,
    )
    before, command = tables(), ("cluster", "adopt", "--cluster", cluster.url, "--data-dir", source)
    assert f"the limit is {limits.VHOSTS}" in exchanged(*command, code=1)
    assert tables() == before
    exchanged(*command, "--vhost", "/")


@pytest.mark.parametrize("first", ["append", "adoption"])
def test_of_a_first_append_and_an_adoption_only_one_succeeds(source, cluster, tables, first):
    stores = Catalog.read(source).paths(source)
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"

    async def race(other, rows):
        vhost = await other.fetchval("SELECT id FROM exchanged.vhosts")
        if first == "adoption":
            await adopt(cluster.url, stores, lambda _: None)
            assert not await rows.append(vhost, 0, CommitId(1, 1), {b"log\0k": b"v"}, 0)
            return
        # An append that is under way: it holds the owner's row, and nobody sees its record yet.
        async with other.transaction():
            await other.execute("UPDATE exchanged.vhosts SET version = 1")
            await other.execute(
                "INSERT INTO exchanged.rows VALUES ($1, 1, $2, '')", vhost, b"log\0k"
            )
            adoption = asyncio.create_task(adopt(cluster.url, stores, lambda _: None))
            while not await other.fetchval(waiting) and not adoption.done():
                await asyncio.sleep(0.01)
        with pytest.raises(StoreError, match='history of its own in "/"'):
            await adoption
        assert await other.fetchval("SELECT count(*) FROM exchanged.rows") == 1
        assert await other.fetchval("SELECT array_agg(id) FROM exchanged.vhosts") == [vhost]

    async def main():
        other = await asyncpg.connect(cluster.url)
        with closing(Rows(cluster.url)) as rows:
            try:
                await race(other, rows)
            finally:
                await other.close()

    asyncio.run(main())


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:hunter2@{}/db",
        "postgresql://127.0.0.1:hunter2/x@{}/db",
        "postgresql://u@{}/db?hunter2",
        "mysql://u:hunter2@{}/db",
    ],
)
def test_an_error_does_not_show_the_password(source, exchanged, url):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        url = url.format(f"127.0.0.1:{held.getsockname()[1]}")
        code = 2 if url.startswith("mysql") else 1
        error = exchanged("cluster", "adopt", "--data-dir", source, "--cluster", url, code=code)
    assert "hunter2" not in error
    assert "URL" in error or "nothing was adopted" in error


def test_without_asyncpg_it_names_the_extra(source, postgres, exchanged, monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncpg", None)
    error = exchanged("cluster", "adopt", "--data-dir", source, "--cluster", postgres.url(), code=1)
    assert "exchanged[cluster]" in error
