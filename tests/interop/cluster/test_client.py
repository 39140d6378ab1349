"""The Python client and the commands, on three real nodes."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event

import pytest

from exchanged.client import AsyncClient, Client, NotFound, Unavailable
from tests.harness import wait_until
from tests.interop.cluster.nodes import Cluster, freeze, new_database, settled, thaw
from tests.interop.cluster.terminal import Terminal


@pytest.fixture(scope="module")
def three(postgres, tmp_path_factory):
    made = Cluster(postgres.url(new_database(postgres)), tmp_path_factory.mktemp("three"))
    try:
        for _ in range(3):
            made.add()
        yield made
    finally:
        made.close()


@pytest.fixture
def exchanged(capfd):
    return Terminal(capfd)


def addresses(cluster):
    return [node.address for node in cluster.nodes]


def owner_of(client, vhost="/"):
    return next(each.owner for each in client.cluster_status().vhosts if each.name == vhost)


def forwarded(cluster):
    return sum(node.metric("exchanged_cluster_forwarded_calls_total") for node in cluster.nodes)


def test_only_a_client_with_one_address_is_forwarded(three):
    async def calls_forwarded(server):
        before = forwarded(three)
        async with AsyncClient(server) as client:
            await client.declare_queue("direct")
            await client.publish("", "direct")
            assert await client.pull("direct")
        return forwarded(three) - before

    def counts_while_nothing_moves():
        before = settled(three.nodes[0])
        others = [each for each in addresses(three) if each != before.owner]
        with suppress(Unavailable):
            counts = [asyncio.run(calls_forwarded(server)) for server in (others, others[0])]
            return settled(three.nodes[0]).epoch == before.epoch and counts

    assert wait_until(counts_while_nothing_moves) == [0, 3]


def test_the_commands_work_through_any_node(three, exchanged, tmp_path):
    file = tmp_path / "definitions.json"
    servers = [*addresses(three), ",".join(addresses(three))]
    for number, server in enumerate(servers):
        at, queue = ("--server", server), {"name": f"q{number}", "vhost": "shop", "durable": True}
        file.write_text(json.dumps({"vhosts": [{"name": "shop"}], "queues": [queue]}))
        exchanged("import", file, *at)
        names = [f"q{each}" for each in range(number + 1)]
        exported = json.loads(exchanged("export", "--vhost", "shop", *at))
        assert [each["name"] for each in exported["queues"]] == names
        assert "shop" in exchanged("list", "vhosts", *at).split()
        top = exchanged("top", "--vhost", "shop", "--interval", "100ms", *at)
        assert set(names) <= set(top.split())
        line = f"exchanged purge --server {server} --vhost shop q"
        # Completion gives up without a word on a slow machine.
        offered = wait_until(lambda line=line: exchanged("completion", "zsh", "--line", line))
        assert offered.split() == names


def test_status_shows_nodes_and_virtual_hosts(three, exchanged):
    at = ("--server", three.nodes[1].address)

    def unchanged_meanwhile():
        settled(three.nodes[1])
        before, table, after = (
            exchanged("cluster", "status", *flags, *at) for flags in (["--json"], [], ["--json"])
        )
        return before == after and (json.loads(before), table)

    status, table = wait_until(unchanged_meanwhile)
    nodes, vhosts = ([line.split() for line in part.splitlines()] for part in table.split("\n\n"))
    root = status["vhosts"][0]
    assert status["node"] == three.nodes[1].address
    assert status["nodes"] == [
        {"address": each, "live": True, "draining": False} for each in sorted(addresses(three))
    ]
    assert [row[:2] for row in nodes[1:]] == [[each, "live"] for each in sorted(addresses(three))]
    assert sum(int(row[2]) for row in nodes[1:]) == len(status["vhosts"])
    assert vhosts[:2] == [
        ["VHOST", "OWNER", "EPOCH", "STANDBY", "LAG", "STATE"],
        ["/", root["owner"], str(root["epoch"]), root["standby"], str(root["lag"]), "ready"],
    ]


def test_drain_needs_a_node_that_exists(three, exchanged):
    several = ",".join(addresses(three))
    assert "give the NODE" in exchanged("cluster", "drain", "--server", several, code=2)
    assert "there is no node" in exchanged("cluster", "drain", "x:1", "--server", several, code=1)
    with Client(several) as client, pytest.raises(NotFound):
        client.drain("x:1", undo=True)


@pytest.mark.parametrize("tool", ["verify", "compact", "repair", "adopt"])
def test_the_tools_for_a_stopped_store_refuse_a_nodes_directory(three, exchanged, tmp_path, tool):
    command = {
        "repair": ["repair", "--into", tmp_path / "new"],
        "adopt": ["cluster", "adopt", "--cluster", three.url],
    }.get(tool, [tool])
    error = exchanged(*command, "--data-dir", three.nodes[0].data_dir, code=1)
    assert "belongs to a node of a cluster" in error


def test_a_drain_that_runs_out_of_time_says_what_is_left(three, exchanged, postgres):
    owner, database = settled(three.nodes[0]).owner, three.url.rpartition("/")[2]
    at = ("--server", owner)
    # The database takes no change of owners for now.
    postgres.sql(
        "ALTER TABLE exchanged.vhosts ADD CONSTRAINT fixed CHECK (false) NOT VALID", database
    )
    try:
        error = exchanged("cluster", "drain", "--timeout", "1ms", *at, code=1)
    finally:
        exchanged("cluster", "drain", "--undo", *at)
        postgres.sql("ALTER TABLE exchanged.vhosts DROP CONSTRAINT fixed", database)
    assert f"node {owner} has yet to hand over" in error
    assert '("/"' in error


# The last of the module, as it leaves a node stopped.
def test_publishes_keep_their_order_through_a_drain_a_freeze_and_a_stop(three, exchanged):
    sent, received, enough = [], [], Event()

    def publish():
        while not enough.is_set():
            for number in range(len(sent), len(sent) + 20):
                client.publish_nowait("", "ordered", b"%d" % number)
                sent.append(number)
            client.flush()
            enough.wait(0.01)
        client.publish("", "ordered", b"end")

    def consume():
        with client.consume("ordered") as consumer:
            for delivery in consumer:
                if delivery.body == b"end":
                    return
                received.append((int(delivery.body), delivery.sequence))
                delivery.ack()

    def flowing():
        mark = len(sent) + 20
        wait_until(lambda: any(job.done() for job in jobs) or (received and received[-1][0] > mark))

    def owner():
        flowing()
        return three.node(settled(three.nodes[0]).owner)

    with Client(addresses(three), deduplicate=True) as client, ThreadPoolExecutor() as threads:
        client.declare_queue("ordered")
        jobs = [threads.submit(publish), threads.submit(consume)]
        try:
            at = ("--server", (drained := owner().address))
            assert "/" in json.loads(exchanged("cluster", "drain", "--json", *at))["moved"]
            assert owner_of(client) != drained
            assert "may own" in exchanged("cluster", "drain", "--undo", *at)
            assert not any(node.draining for node in client.cluster_status().nodes)

            freeze(frozen := owner())
            try:
                flowing()
            finally:
                thaw(frozen)

            wait_until(lambda: all(node.live for node in client.cluster_status().nodes))
            assert three.node(wait_until(lambda: owner_of(client))).stop() == 0
            flowing()
        finally:
            enough.set()
        for job in jobs:
            job.result()
    # A redelivery has the sequence that it had before. A second copy would have another.
    assert [number for number, _ in dict.fromkeys(received)] == sent
