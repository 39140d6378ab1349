"""The methods of `AsyncClient` that administer a cluster. Any node can answer them."""

from dataclasses import dataclass

from exchanged.client._connection import Connection
from exchanged.v1 import cluster_pb2 as pb


@dataclass(frozen=True, kw_only=True)
class NodeStatus:
    """A node is `live` until its lease expires, and `draining` while it hands over its vhosts."""

    address: str
    live: bool
    draining: bool


@dataclass(frozen=True, kw_only=True)
class VhostStatus:
    """A virtual host's owner, and its standby, which is `lag` commits behind the owner."""

    name: str
    owner: str | None
    epoch: int
    standby: str | None
    standby_ready: bool
    lag: int
    moving: bool


@dataclass(frozen=True, kw_only=True)
class ClusterStatus:
    """`node` is the one that answered. `vhosts` are those in which the user has a right."""

    node: str
    nodes: list[NodeStatus]
    vhosts: list[VhostStatus]


class ClusterCalls:
    _connection: Connection

    async def cluster_status(self) -> ClusterStatus:
        """Lists the nodes and each virtual host's owner.

        A daemon that is not in a cluster raises FailedPrecondition.
        """
        method = self._connection.cluster.GetCluster
        found = await self._connection.retry(lambda: method(pb.GetClusterRequest()), anywhere=True)
        return ClusterStatus(
            node=found.node,
            nodes=[
                NodeStatus(address=each.address, live=each.live, draining=each.draining)
                for each in found.nodes
            ],
            vhosts=[_read_vhost(each) for each in found.vhosts],
        )

    async def drain(self, node: str, *, undo: bool = False) -> None:
        """Makes a node hand over its virtual hosts, and accept none until a restart or an `undo`.

        It returns at once. `cluster_status` has the nodes' addresses, and shows the progress.
        """
        if not node:
            raise ValueError("the node's address is empty")
        method, request = self._connection.cluster.Drain, pb.DrainRequest(node=node, undo=undo)
        await self._connection.retry(lambda: method(request), anywhere=True)


def _read_vhost(vhost: pb.GetClusterResponse.Vhost) -> VhostStatus:
    return VhostStatus(
        name=vhost.name,
        owner=vhost.owner or None,
        epoch=vhost.epoch,
        standby=vhost.standby or None,
        standby_ready=vhost.standby_ready,
        lag=vhost.lag,
        moving=vhost.moving,
    )
