"""The nodes of one cluster: starting and ending them, and waiting until they are at rest."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import grpc

from exchanged.v1.cluster_pb2 import DrainRequest, GetClusterRequest, GetClusterResponse
from exchanged.v1.cluster_pb2_grpc import ClusterServiceStub
from exchanged.v1.topology_pb2 import DeclareVhostRequest
from exchanged.v1.topology_pb2_grpc import TopologyServiceStub
from ops.bench import BenchError
from ops.bench.brokers.exchanged import serve
from ops.bench.postgres import Postgres
from ops.bench.servers import Server

OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
_POLL_SECONDS = 0.05


class Cluster:
    def __init__(self, url: str, directory: Path, timeout: int) -> None:
        self.nodes: dict[str, Server] = {}
        self.timeout = timeout
        self._url = url
        self._directory = directory
        self._started: dict[str, tuple[Path, ExitStack]] = {}

    def add(self, directory: Path | None = None) -> Server:
        """Without a directory, the node is empty."""
        directory = directory or self._directory / f"node-{len(self.nodes)}"
        directory.mkdir(parents=True, exist_ok=True)
        stack = ExitStack()
        node = stack.enter_context(serve(directory, f"--cluster={self._url}"))
        self.nodes[node.address], self._started[node.address] = node, (directory, stack)
        return node

    def restart(self, node: Server) -> None:
        """It keeps its copies, and gets another address."""
        directory, stack = self._started.pop(node.address)
        del self.nodes[node.address]
        stack.close()
        self.add(directory)

    def in_order(self) -> list[Server]:
        """As they were first added."""
        return sorted(self.nodes.values(), key=lambda node: self._started[node.address][0])

    def declare_vhost(self, name: str) -> None:
        with self._channel() as channel:
            request = DeclareVhostRequest(name=name)
            TopologyServiceStub(channel).DeclareVhost(request, timeout=self.timeout)

    def drain(self, node: Server, undo: bool = False) -> None:
        with self._channel(node) as channel:
            ClusterServiceStub(channel).Drain(DrainRequest(undo=undo), timeout=self.timeout)

    def wait(
        self, what: str, holds: Callable[[GetClusterResponse], bool], ask: Server | None = None
    ) -> GetClusterResponse:
        deadline = time.monotonic() + self.timeout
        with self._channel(ask) as channel:
            stub = ClusterServiceStub(channel)
            while time.monotonic() < deadline:
                try:
                    if holds(status := stub.GetCluster(GetClusterRequest(), timeout=self.timeout)):
                        return status
                except grpc.RpcError as error:
                    if error.code() != grpc.StatusCode.UNAVAILABLE:
                        raise
                time.sleep(_POLL_SECONDS)
        raise BenchError(f"waited {self.timeout} s in vain for {what}")

    def at_rest(self) -> GetClusterResponse:
        """Waits until nothing is to move, and every standby has all that was committed."""

        def holds(status: GetClusterResponse) -> bool:
            is_alone = len(self.nodes) == 1
            return all(
                not each.moving and (is_alone or (each.standby_ready and not each.lag))
                for each in status.vhosts
            )

        return self.wait("owners, and standbys that have caught up", holds)

    @contextmanager
    def _channel(self, node: Server | None = None) -> Iterator[grpc.Channel]:
        address = node.address if node else next(iter(self.nodes))
        with grpc.insecure_channel(address, OPTIONS) as channel:
            try:
                yield channel
            except grpc.RpcError as error:
                raise BenchError(f"a call to {address} failed: {error.details()}") from None

    def end(self, stack: ExitStack) -> None:
        """Kills the nodes, which would else hand over to each other. `stack` clears up."""
        for address, node in self.nodes.items():
            stack.push(self._started[address][1])
            with suppress(ProcessLookupError):
                node.kill()


@contextmanager
def cluster_on(postgres: Postgres, directory: Path, timeout: int) -> Iterator[Cluster]:
    """It has a new database, named as the directory is, and no node yet."""
    postgres.sql(f"CREATE DATABASE {directory.name}")
    cluster = Cluster(postgres.url(directory.name), directory, timeout)
    with ExitStack() as stack:
        try:
            yield cluster
        finally:
            cluster.end(stack)
    postgres.sql(f"DROP DATABASE {directory.name} WITH (FORCE)")
