"""A database loses commits that real nodes have confirmed."""

import json
import re
import shutil
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta

import pytest

from exchanged.client import AmqpProperties, Client, ExchangedError, OwnQueue
from ops.bench.postgres import USER, serve
from tests.harness import wait_until
from tests.interop.cluster.nodes import Cluster, freeze, new_database, settled, thaw
from tests.interop.cluster.pair import answered
from tests.interop.cluster.terminal import Terminal
from tests.security import Secured
from tests.wire import Wire, message

SET_ASIDE = "exchanged_cluster_copies_set_aside"
HOUR = timedelta(hours=1)


@pytest.fixture
def exchanged(capfd):
    return Terminal(capfd)


class Dump:
    def __init__(self, postgres, database):
        self._postgres, self._url = postgres, postgres.url(database)
        self._database, self._file = database, f"{database}.dump"
        postgres.run("pg_dump", "--format=custom", "--no-sync", "--file", self._file, self._url)

    def restore(self):
        """A frozen node's sessions could hold locks."""
        self._postgres.sql(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
            f" WHERE datname = '{self._database}'"
        )
        flags = "--clean", "--single-transaction", "--dbname", self._url
        self._postgres.run("pg_restore", *flags, self._file)


def copy_set_aside(node, vhost="/"):
    """The path, as the node's log gives it."""
    said = rf'ERROR.*"{vhost}": the database has gone backwards.*cluster recover (\S+)`'
    return wait_until(lambda: re.search(said, node.log))[1]


def publish(wire, bodies):
    """Returns their sequences. The keys make a retry harmless."""
    messages = [message(body=b"%d" % each, idempotency_key=f"{each}") for each in bodies]
    confirm = answered(lambda: wire.publish(*messages))
    firsts = {each.index: each.sequence for each in confirm.duplicates}
    return [firsts.get(index, confirm.first_sequence + index) for index in range(len(messages))]


def bodies(client, queue="q"):
    return [each.body for each in client.peek(queue, limit=1000)]


def recover(exchanged, node, path, *flags):
    return json.loads(
        exchanged("cluster", "recover", path, "--server", node.address, "--json", *flags)
    )


def test_what_a_lagging_standby_lacks_comes_back_and_no_sequence_is_used_twice(tmp_path, exchanged):
    with ExitStack() as stack:
        primary = stack.enter_context(serve())
        standby = stack.enter_context(serve(standby_of=primary))
        url = f"postgresql://{USER}@{primary.address},{standby.address}/postgres"
        cluster = stack.enter_context(closing(Cluster(url, tmp_path)))
        node = cluster.add()
        wire = stack.enter_context(Wire(node.address))
        answered(wire.queue)
        used = publish(wire, range(10))
        written = primary.sql("SELECT pg_current_wal_lsn()")
        wait_until(lambda: standby.sql(f"SELECT pg_last_wal_replay_lsn() >= '{written}'") == "t")
        standby.stop()
        used += publish(wire, range(10, 60)) + publish(wire, range(60, 110))
        assert node.metric(SET_ASIDE) == 0
        primary.stop()
        standby.start()
        standby.sql("SELECT pg_promote()")

        path = copy_set_aside(node)
        assert f"from sequence {used[10]} on" in node.log
        assert node.metric(SET_ASIDE) == 1
        assert publish(wire, [110])[0] > max(used)
        # This publisher has retried one by itself.
        publish(wire, [10])
        assert recover(exchanged, node, path, "--dry-run")["missing"] == 100
        assert answered(wire.stats)[0] == 12
        told = recover(exchanged, node, path)
        assert (told["missing"], told["published"], told["duplicates"]) == (100, 99, 1)
        assert recover(exchanged, node, path)["duplicates"] == 100

        node.crash_and_restart()
        assert node.metric(SET_ASIDE) == 1
        assert f"still set aside; run `exchanged cluster recover {path}`" in node.log
        with Client(node.address) as client:
            assert list(map(int, bodies(client))) == [*range(10), 110, *range(10, 110)]
            published = [each.sequence for each in client.read_log() if each.outcome]
            assert not set(published) & set(used[10:])
            assert client.trace(sequence=published[10]).entries[0].sequence == published[10]
            for skipped in (used[10], published[10] - 1):
                with pytest.raises(ExchangedError) as error:
                    client.trace(sequence=skipped)
                assert error.value.reason == "HISTORY_DROPPED"
            client.backup(tmp_path / "backup")
        assert "restored" in exchanged(
            "restore", tmp_path / "backup", "--data-dir", tmp_path / "out"
        )
        shutil.rmtree(path)
        assert node.metric(SET_ASIDE) == 0


def test_a_restored_dump_gets_back_its_topology_and_what_was_not_yet_consumed(
    postgres, database, cluster, exchanged
):
    node = cluster.add()
    with Client(node.address, deduplicate=True) as client:
        client.declare_queue("q", arguments={"x-dead-letter-exchange": "amq.fanout"})
        client.declare_queue("deleted since")
        client.publish("", "q", b"old")
        dump = Dump(postgres, database)
        # The dump has the row of a process that is then gone.
        node.crash_and_restart()

        client.declare_exchange("later", "x-delayed-message", arguments={"x-delayed-type": "topic"})
        for name in ("dead", "due", "unbound"):
            client.declare_queue(name)
        client.bind("amq.fanout", queue="dead")
        client.bind("later", queue="due", key="#")
        client.bind("amq.topic", queue="unbound", key="#")
        for body in (b"acked", b"rejected", b"unacked", b"ready"):
            client.publish("", "q", body)
        lease = client.pull("q", limit=4, lease=HOUR)
        old, acked, rejected, _ = (each.sequence for each in lease.messages)
        client.settle("q", lease.id, ack=[acked], reject=[old, rejected])
        due = datetime.now(UTC) + HOUR
        client.publish("later", "a", b"held", delay=HOUR)
        released = client.publish("later", "b", b"released", delay=HOUR, headers={"n": 1})
        client.reschedule_delayed("later", sequence=released.sequence, delay=timedelta())
        wait_until(lambda: bodies(client, "due"))
        client.publish("amq.fanout", "", b"retried", idempotency_key="mine")
        client.publish("amq.topic", "c", b"stranded")
        client.unbind("amq.topic", queue="unbound", key="#")
        client.publish("", "deleted since", b"homeless")
        with client.consume(OwnQueue(name="own")):
            client.publish("", "own", b"exclusive")
            freeze(node)
            dump.restore()
            postgres.sql("UPDATE exchanged.nodes SET expires = now()", database)
            thaw(node)
            path = copy_set_aside(node)

        assert bodies(client) == [b"old"]
        assert (
            client.publish("amq.fanout", "", b"retried", idempotency_key="mine").outcome.value
            == "unrouted"
        )
        client.delete_queue("deleted since")
        arguments = "cluster", "recover", path, "--server", node.address
        assert "keep the copy" in exchanged(*arguments, code=1)
        client.declare_queue("deleted since")
        assert "lost 8 messages; 1 published again, 7 already there" in exchanged(*arguments)
        lasting = [each.name for each in client.list_queues() if not each.exclusive]
        assert {name: bodies(client, name) for name in lasting} == {
            "q": [b"old", b"unacked", b"ready"],
            "dead": [b"rejected", b"retried"],
            "due": [b"released"],
            "unbound": [b"stranded"],
            "deleted since": [b"homeless"],
        }
        (back,), (stranded,) = client.peek("due"), client.peek("unbound")
        assert (back.exchange, back.routing_key, back.headers["n"]) == ("later", "b", 1)
        assert stranded.headers == {
            "x-original-exchange": "amq.topic",
            "x-original-routing-key": "c",
        }
        (held,) = client.list_delayed("later")
        assert held.message.body == b"held"
        assert due <= held.due_time < due + HOUR / 2
        assert client.list_bindings(source="amq.topic") == []


def test_a_lost_virtual_host_comes_back_with_messages_of_other_users_and_a_deleted_one_is_no_loss(
    postgres, database, tmp_path, exchanged
):
    users = {name: {"secret": f"for {name}", "admin": True} for name in ("ops", "app")}
    secured = Secured(tmp_path, users)
    with closing(Cluster(postgres.url(database), tmp_path, *secured.flags)) as cluster:
        node = cluster.add()

        def connect(vhost):
            return Client(node.address, vhost=vhost, user="app", secret="for app", ca=secured.ca)

        dump = Dump(postgres, database)
        with connect("gone") as client:
            client.declare_vhost("gone")
            client.declare_queue("q")
            client.delete_vhost("gone")
        wait_until(lambda: len(list(node.data_dir.glob("copies/*"))) == 1)
        assert "gone backwards" not in node.log
        with connect("shop") as client:
            client.declare_vhost("shop")
            client.declare_queue("q")
            last = client.publish("", "q", b"signed", amqp=AmqpProperties(user_id="app")).sequence
        node.kill()
        dump.restore()
        node.start()
        path = copy_set_aside(node, "shop")
        with pytest.MonkeyPatch.context() as patch:
            for name, value in {"USER": "ops", "SECRET": "for ops", "CA": secured.ca}.items():
                patch.setenv(f"EXCHANGED_{name}", str(value))
            assert recover(exchanged, node, path)["published"] == 1
        with connect("shop") as client:
            (back,) = client.peek("q")
            assert (back.body, back.headers) == (b"signed", {"x-original-user-id": "app"})
            assert back.sequence > last


def test_a_node_that_returns_late_has_the_messages_whose_sequences_were_skipped_without_it(
    postgres, database, cluster, exchanged
):
    witness = cluster.add()
    with Wire(witness.address) as wire:
        answered(wire.queue)
        publish(wire, range(2))
        dump = Dump(postgres, database)
        used = publish(wire, range(2, 5))
    witness.kill()
    dump.restore()
    postgres.sql("DELETE FROM exchanged.nodes", database)
    with Wire(cluster.add().address) as wire:
        for body in range(5, 15):
            assert publish(wire, [body])[0] > max(used)
    # As after five minutes: the commits that would show the difference are off the record.
    postgres.sql(
        "DELETE FROM exchanged.commits WHERE version < (SELECT version FROM exchanged.vhosts)",
        database,
    )
    witness.start()
    assert recover(exchanged, witness, copy_set_aside(witness))["published"] == 3
    with Client(witness.address) as client:
        assert list(map(int, bodies(client))) == [0, 1, *range(5, 15), 2, 3, 4]


def test_what_came_after_an_adopted_backup_comes_back(postgres, cluster, tmp_path, exchanged):
    node = cluster.add()
    with Wire(node.address) as wire:
        answered(wire.queue)
        publish(wire, range(2))
        exchanged("backup", tmp_path / "backup", "--server", node.address)
        used = publish(wire, range(2, 5))
        node.kill()
        url = postgres.url(new_database(postgres))
        exchanged("restore", tmp_path / "backup", "--data-dir", tmp_path / "restored")
        exchanged("cluster", "adopt", "--data-dir", tmp_path / "restored", "--cluster", url)
        node.flags = "--cluster", url
        assert recover(exchanged, node.start(), copy_set_aside(node))["missing"] == 3
    with Client(node.address) as client:
        assert list(map(int, bodies(client))) == [0, 1, 2, 3, 4]
        assert client.peek("q", limit=3)[2].sequence > max(used)


def test_an_idle_owner_and_its_standby_notice_a_loss_that_costs_no_lease(
    postgres, database, cluster
):
    """The tables stay the same ones, as after a crash without fsync."""
    nodes = cluster.add(), cluster.add()
    with Wire(nodes[0].address) as wire:
        answered(wire.queue)
        settled(nodes[0])
        postgres.sql(
            "BEGIN ISOLATION LEVEL REPEATABLE READ; CREATE TABLE r AS TABLE exchanged.rows;"
            "CREATE TABLE v AS TABLE exchanged.vhosts; COMMIT",
            database,
        )
        used = publish(wire, range(3))
        wait_until(lambda: settled(nodes[0]).lag == 0)
        postgres.sql(
            "UPDATE exchanged.vhosts SET version = v.version, token = v.token FROM v;"
            "DELETE FROM exchanged.rows; INSERT INTO exchanged.rows TABLE r;"
            "DELETE FROM exchanged.commits WHERE version > (SELECT version FROM v)",
            database,
        )
        for node in nodes:
            copy_set_aside(node)
        assert answered(wire.stats)[0] == 0
        assert publish(wire, [3])[0] > max(used)


def test_only_a_copy_that_was_set_aside_can_be_recovered(tmp_path, exchanged):
    assert "is not a copy that a node has set aside" in exchanged(
        "cluster", "recover", tmp_path, code=1
    )
    (tmp_path / "fork.json").write_text("[]")
    assert "fork.json cannot be read" in exchanged("cluster", "recover", tmp_path, code=1)
    (tmp_path / "fork.json").write_text('{"position": 0, "sequence": 1}')
    assert "is not whole" in exchanged("cluster", "recover", tmp_path, code=1)
