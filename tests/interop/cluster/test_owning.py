"""Real nodes, as owners come and go."""

import shutil
from collections import Counter
from contextlib import ExitStack, closing

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from exchanged.v1 import messaging_pb2 as api
from tests.harness import wait_until
from tests.interop.cluster.nodes import Cluster, freeze, new_database, settled, status, thaw
from tests.interop.cluster.pair import answered, drain
from tests.wire import TIMEOUT, Wire, message, refused

VHOSTS = ["/", "a", "b", "c"]


@pytest.fixture(scope="module")
def database(postgres):
    return new_database(postgres)


@pytest.fixture(scope="module")
def cluster(postgres, database, tmp_path_factory):
    """The second node joins when the first has all the virtual hosts, each with two messages."""
    with closing(Cluster(postgres.url(database), tmp_path_factory.mktemp("owning"))) as made:
        first = made.add()
        for name in VHOSTS:
            with Wire(first.address, name) as wire:
                answered(lambda: wire.call("DeclareVhost", name=wire.vhost))
                answered(lambda: wire.queue("kept"))
                send(wire, "kept", b"0", b"1")
        made.add()
        yield made


@pytest.fixture
def connect():
    with ExitStack() as wires:
        yield lambda node, vhost="/": wires.enter_context(Wire(node.address, vhost))


def send(wire, queue, *bodies):
    keyed = [message("", queue, each, idempotency_key=f"{queue}{each}") for each in bodies]
    answered(lambda: wire.publish(*keyed))


def bodies(wire, queue):
    request = api.PeekRequest(vhost=wire.vhost, queue=queue, max_messages=1000)
    found = answered(lambda: wire.messaging.Peek(request, timeout=TIMEOUT, wait_for_ready=True))
    return [each.message.body for each in found.deliveries]


def opened(wire, to):
    """A stream that has found its way to the virtual host of `to`."""

    def attempt():
        stream = wire.publish_stream()
        stream.send(to.frame())
        stream.receive()
        return stream

    return answered(attempt)


def owners(node):
    return {each.name: each.owner for each in answered(lambda: status(node)).vhosts}


def await_balance(cluster):
    even = Counter({node.address: len(VHOSTS) // 2 for node in cluster.nodes})
    wait_until(lambda: Counter(owners(cluster.nodes[0]).values()) == even)


def is_serving(wire):
    health = health_pb2_grpc.HealthStub(wire.channel)
    answer = health.Check(health_pb2.HealthCheckRequest(), timeout=TIMEOUT)
    return {answer.SERVING: True, answer.NOT_SERVING: False}[answer.status]


def test_a_node_that_joins_gets_its_share_with_the_messages(cluster, connect):
    await_balance(cluster)
    for name in VHOSTS:
        assert bodies(connect(cluster.nodes[1], name), "kept") == [b"0", b"1"]


def test_one_stream_publishes_to_virtual_hosts_here_and_there(cluster, connect):
    wires = [connect(cluster.nodes[0], name) for name in [*VHOSTS, "absent"]]

    def publish():
        await_balance(cluster)
        for wire in wires[:-1]:
            wire.call("DeleteQueue", name="mixed")
            wire.queue("mixed")
        stream = wires[0].publish_stream()
        for number in range(3):
            for size, wire in enumerate(wires, 1):
                stream.send(wire.frame(*[message("", "mixed", b"%d" % number)] * size))
        return stream.finish()

    expected = [[api.OUTCOME_ROUTED] * size for size in range(1, 5)] + [[api.OUTCOME_REFUSED] * 5]
    assert [list(each.outcomes) for each in answered(publish)] == expected * 3
    for size, wire in enumerate(wires[:-1], 1):
        assert bodies(wire, "mixed") == sorted([b"0", b"1", b"2"] * size)


def test_a_stream_stores_nothing_after_a_request_that_failed(cluster, connect, postgres, database):
    """Its answers wait for a frozen node, while this one claims its virtual host again."""
    await_balance(cluster)
    node, other = cluster.nodes
    owned = {owner: name for name, owner in owners(node).items()}
    here, there = (connect(node, owned[each.address]) for each in cluster.nodes)
    answered(lambda: here.queue("ordered"))

    def claims():
        return node.log.count(f'virtual host "{here.vhost}": epoch')

    table, before = "ALTER TABLE exchanged.rows", claims()
    postgres.sql(f"{table} ADD CONSTRAINT no CHECK (position('unlucky' IN value) = 0)", database)
    stream = opened(here, there)
    freeze(other)
    try:
        stream.send(there.frame())
        stream.send(here.frame(message("", "ordered", b"unlucky")))
        wait_until(lambda: claims() >= before + 2 or stream.call.done())
        stream.send(here.frame(message("", "ordered", b"overtaking")))
        send(here, "ordered", b"apart")
    finally:
        thaw(other)
        postgres.sql(f"{table} DROP CONSTRAINT no", database)
    with pytest.raises(grpc.RpcError):
        stream.finish()
    assert bodies(here, "ordered") == [b"apart"]


def test_a_virtual_host_that_is_damaged_in_the_database_says_so_and_can_be_deleted(
    cluster, connect, postgres, database
):
    postgres.sql(
        "SET search_path = exchanged; INSERT INTO vhosts VALUES (7, 'bad', NULL, 0, 1, 1);"
        r" INSERT INTO commits VALUES (7, 1, 1); INSERT INTO rows VALUES (7, 1, 'log\0001', 'x')",
        database,
    )
    wire = connect(cluster.nodes[0], "bad")
    with refused("DATA_LOSS", "STORE_DAMAGED") as error:
        answered(wire.queue)
    assert "in the database" in error.text
    assert not any(node.draining for node in answered(lambda: status(cluster.nodes[0])).nodes)
    answered(lambda: wire.call("DeleteVhost", name="bad"))
    assert "bad" not in owners(cluster.nodes[1])


def test_a_thawed_owner_confirms_nothing_of_its_own_and_fires_no_delay_again(cluster, connect):
    old = cluster.node(answered(lambda: settled(cluster.nodes[0])).owner)
    (heir,) = (node for node in cluster.nodes if node is not old)
    stale, fresh = connect(old), connect(heir)
    answered(lambda: stale.queue("due"))
    answered(lambda: stale.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"}))
    answered(lambda: stale.bind("later", queue="due"))
    stream = opened(stale, stale)
    delayed = message("later", body=b"once", headers={"x-delay": 2000}, idempotency_key="once")
    answered(lambda: stale.publish(delayed))
    freeze(old)
    try:
        stream.send(stale.frame(message("", "due", b"stale")))
        wait_until(lambda: owners(heir)["/"] == heir.address and bodies(fresh, "due"))
        send(fresh, "due", b"new")
    finally:
        thaw(old)
    with pytest.raises(grpc.RpcError) as caught:
        stream.receive()
    assert caught.value.code() == grpc.StatusCode.UNAVAILABLE
    assert bodies(stale, "due") == [b"once", b"new"]
    drain(fresh, heir)
    wait_until(lambda: set(owners(old).values()) == {old.address})
    assert bodies(stale, "due") == [b"once", b"new"]
    drain(fresh, heir, undo=True)


def test_without_the_database_nothing_is_served_until_it_is_back(
    cluster, connect, postgres, database
):
    await_balance(cluster)
    wires = [connect(node) for node in cluster.nodes]
    answered(lambda: wires[0].queue("outage"))
    send(wires[0], "outage", b"before")
    consumers = [answered(lambda wire=wire: wire.consume("outage")) for wire in wires]
    postgres.sql(f"ALTER DATABASE {database} ALLOW_CONNECTIONS false")
    try:
        postgres.sql(
            "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity"
            f" WHERE datname = '{database}'"
        )
        for wire, consumer in zip(wires, consumers, strict=True):
            wait_until(lambda wire=wire: not is_serving(wire))
            for call in (
                lambda wire=wire: wire.fill(1, "outage"),
                lambda wire=wire: wire.stats("outage"),
                lambda wire=wire: wire.call("DeclareVhost", name="new"),
                lambda consumer=consumer: consumer.take(2),
            ):
                with refused("UNAVAILABLE", "DATABASE_UNAVAILABLE"):
                    call()
    finally:
        postgres.sql(f"ALTER DATABASE {database} ALLOW_CONNECTIONS true")
    wait_until(lambda: all(map(is_serving, wires)))
    send(wires[1], "outage", b"after")
    assert bodies(wires[0], "outage") == [b"before", b"after"]


def test_nodes_whose_copies_are_gone_or_damaged_rebuild_them(cluster, connect):
    wiped, damaged = cluster.nodes
    await_balance(cluster)
    for node in cluster.nodes:
        node.kill()
        assert "Traceback" not in node.log, node.log
    shutil.rmtree(wiped.data_dir)
    for file in damaged.data_dir.glob("copies/*/data.mdb"):
        file.write_bytes(file.read_bytes()[:8192])
    for node in cluster.nodes:
        node.start()
    await_balance(cluster)
    for name in VHOSTS:
        assert bodies(connect(wiped, name), "kept") == [b"0", b"1"]
    assert "rebuilding its copy" in damaged.log
