"""PostgreSQL's primary and its synchronous standby fail, under the drill's load and ledger."""

import asyncio
import signal
from random import Random

import asyncpg
import grpc
import pytest

from exchanged.drill.cluster.calls import until
from exchanged.drill.cluster.load import Load
from exchanged.errors import Reason
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import PublishRequest
from ops.bench.postgres import USER, serve
from tests.harness import wait_until
from tests.interop.cluster.nodes import Cluster

VHOSTS = "/", "second"


@pytest.fixture
def pair():
    with serve() as primary, serve(standby_of=primary) as standby:
        primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
        primary.sql("SELECT pg_reload_conf()")
        wait_until(lambda: primary.sql("SELECT sync_state FROM pg_stat_replication") == "sync")
        yield primary, standby


@pytest.fixture
def nodes(pair, tmp_path):
    hosts = ",".join(server.address for server in pair)
    cluster = Cluster(f"postgresql://{USER}@{hosts}/postgres", tmp_path)
    try:
        yield [cluster.add(), cluster.add()]
    finally:
        cluster.close()


async def ask(server, query):
    """Not through psql: a fork beside gRPC's busy threads can kill the child."""
    connection = await asyncpg.connect(server.url())
    try:
        return await connection.fetchval(query)
    finally:
        await connection.close()


async def all_are_refused(load):
    """At each node, a publish to each virtual host."""

    async def code_of(stub, vhost):
        with pytest.raises(grpc.aio.AioRpcError) as failure:
            request = PublishRequest(vhost=vhost, messages=[Message(exchange="topic")])
            await stub.Publish(request, timeout=60)
        return failure.value.code()

    calls = (code_of(stub, vhost) for stub in load.calls.messaging.values() for vhost in VHOSTS)
    assert set(await asyncio.gather(*calls)) == {grpc.StatusCode.UNAVAILABLE}


async def nothing_is_confirmed(load):
    """Until the publishers have been turned away a few times."""

    def confirmed():
        return [ledger.confirmed for ledger in load.ledgers.values()]

    await all_are_refused(load)
    before, refusals = confirmed(), load.calls.refusals
    enough = refusals[Reason.DATABASE_UNAVAILABLE] + 30
    await until(lambda: refusals[Reason.DATABASE_UNAVAILABLE] > enough, "refusals", load.check)
    await all_are_refused(load)
    assert confirmed() == before


async def fail_both_in_turn(load, primary, standby):
    await load.start()
    await load.flowing()

    standby.signal(signal.SIGSTOP)
    await nothing_is_confirmed(load)
    assert await ask(primary, "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
    standby.signal(signal.SIGCONT)
    for _ in range(5):
        await load.flowing()

    primary.signal(signal.SIGKILL)
    await nothing_is_confirmed(load)
    assert await ask(standby, "SELECT pg_promote()")
    for _ in range(5):
        await load.flowing()

    await load.finish_publishing()
    await load.drain()


def test_nothing_is_confirmed_without_the_standby_and_nothing_is_lost_with_the_primary(pair, nodes):
    async def run():
        load = Load([node.address for node in nodes], VHOSTS, Random(1))
        try:
            await fail_both_in_turn(load, *pair)
        finally:
            await load.close()
        return load.ledgers.values()

    for node in nodes:
        assert "synchronous standby" not in node.log
    for ledger in asyncio.run(run()):
        assert (ledger.examples, ledger.lost()) == ([], [])
    for node in nodes:
        assert node.process.poll() is None
        assert "gone backwards" not in node.log
        # The new primary has none.
        wait_until(lambda node=node: "no synchronous standby" in node.log)
