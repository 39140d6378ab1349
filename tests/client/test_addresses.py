"""Choosing among several addresses. Real nodes are in tests/interop/cluster/test_client.py; the
ones here can name any owner."""

import asyncio
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from exchanged.client import AsyncClient, Client, ClientClosed, FailedPrecondition, Unavailable
from exchanged.client._address import read_addresses
from exchanged.v1 import cluster_pb2, cluster_pb2_grpc, topology_pb2, topology_pb2_grpc


class Signpost(cluster_pb2_grpc.ClusterServiceServicer, topology_pb2_grpc.TopologyServiceServicer):
    """A node whose one virtual host is named after its address, which shows who has answered."""

    def __init__(self, owner):
        self.owner = owner
        self.refusals = []
        self.calls = Counter()
        self.server = grpc.server(ThreadPoolExecutor(4))
        cluster_pb2_grpc.add_ClusterServiceServicer_to_server(self, self.server)
        topology_pb2_grpc.add_TopologyServiceServicer_to_server(self, self.server)
        self.address = f"127.0.0.1:{self.server.add_insecure_port('127.0.0.1:0')}"
        self.server.start()

    def Locate(self, request, context):
        self.calls["Locate"] += 1
        if isinstance(self.owner, grpc.StatusCode):
            context.abort(self.owner, "no")
        return cluster_pb2.LocateResponse(owner=self.owner)

    def GetCluster(self, request, context):
        return cluster_pb2.GetClusterResponse(node=self.address)

    def ListVhosts(self, request, context):
        if self.refusals:
            context.abort(self.refusals.pop(), "no")
        return topology_pb2.ListVhostsResponse(vhosts=[{"name": self.address}])


@pytest.fixture
def node():
    made = []

    def start(owner=""):
        made.append(Signpost(owner))
        return made[-1]

    yield start
    for each in made:
        each.server.stop(0)


@pytest.fixture
def dead():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def frozen():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"127.0.0.1:{listener.getsockname()[1]}"


def answerer(client):
    return client.list_vhosts()[0].name


def test_calls_go_to_the_owner_even_if_it_is_not_in_the_list(node, dead, frozen):
    owner = node()
    other = node(owner.address)
    with Client([frozen, dead, other.address]) as client:
        assert [answerer(client) for _ in range(3)] == [owner.address] * 3
    assert other.calls["Locate"] == 1


@pytest.mark.parametrize("form", ["{0}", "{0},{0}"])
def test_with_one_address_the_client_stays_there_and_asks_nothing(node, form):
    only = node(node().address)
    only.refusals = [grpc.StatusCode.UNAVAILABLE]
    with Client(form.format(only.address)) as client:
        assert answerer(client) == only.address
    assert not only.calls


def test_after_unavailable_it_looks_again(node):
    first, second = node(), node()
    with Client(f"{first.address}, {second.address}") as client:
        old, new = (first, second) if answerer(client) == first.address else (second, first)
        old.owner, old.refusals = new.address, [grpc.StatusCode.UNAVAILABLE]
        assert answerer(client) == new.address


@pytest.mark.parametrize("there", ["nothing", "a single daemon", "another node", "no address"])
def test_an_owner_that_is_not_at_its_address_is_reached_by_forwarding(node, dead, daemon, there):
    owner = {
        "nothing": dead,
        "a single daemon": daemon.address,
        "another node": node().address.replace("127.0.0.1", "localhost"),
        "no address": "?",
    }[there]
    near = node(owner)
    with Client([near.address, dead]) as client:
        assert answerer(client) == near.address


def test_a_silent_owner_is_not_waited_for_at_each_retry(node, dead, frozen):
    near = node(frozen)
    with Client([near.address, dead]) as client:
        near.refusals = [grpc.StatusCode.UNAVAILABLE] * 3
        assert answerer(client) == near.address
        nodes = client._client._connection._nodes
        state = nodes._channel_to(nodes.current.beside(frozen)).get_state()
    # In this state, a call fails at once.
    assert state is grpc.ChannelConnectivity.TRANSIENT_FAILURE


def test_a_user_without_a_right_in_the_virtual_host_can_still_list_the_others(node, dead):
    denying = node(grpc.StatusCode.PERMISSION_DENIED)
    with Client([dead, denying.address]) as client:
        assert answerer(client) == denying.address


def test_a_single_daemon_serves_among_dead_addresses(daemon, vhost, dead, monkeypatch):
    monkeypatch.setenv("EXCHANGED_SERVER", f"{dead},{daemon.address}")
    with Client(vhost=vhost) as client:
        client.declare_queue("q")
        client.publish("", "q", b"one")
        assert [each.body for each in client.pull("q").messages] == [b"one"]
        with pytest.raises(FailedPrecondition) as raised:
            client.cluster_status()
    assert raised.value.reason == "NOT_A_CLUSTER"


def test_the_error_names_all_addresses(dead, frozen):
    with (
        Client([dead, frozen], timeout=0.2) as client,
        pytest.raises(Unavailable, match=f"no daemon was serving at {dead},{frozen} "),
    ):
        client.publish("", "q")


def test_closing_ends_a_search(dead, frozen):
    async def main():
        client = AsyncClient([frozen, dead])
        call = asyncio.create_task(client.list_queues())
        await asyncio.sleep(0)
        await client.close()
        with pytest.raises(ClientClosed):
            await call

    asyncio.run(main())


@pytest.mark.parametrize(
    ("server", "error"),
    [([], ValueError), ("a:1,", ValueError), (["a:1", "b"], ValueError), ([7672], TypeError)],
)
def test_a_wrong_list_is_refused_at_once(server, error):
    with pytest.raises(error, match="server"):
        AsyncClient(server)


def test_a_secret_stays_on_loopback_whoever_names_the_address():
    login = {"user": "u", "secret": "s"}
    with pytest.raises(ValueError, match="beyond loopback"):
        read_addresses("127.0.0.1:1,node.invalid:1", login)
    with pytest.raises(ValueError, match="beyond loopback"):
        read_addresses("127.0.0.1:1", login)[0].beside("node.invalid:1")
