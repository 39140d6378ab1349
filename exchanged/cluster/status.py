"""Builds the response that `exchanged cluster status` and the metrics show."""

from exchanged.cluster.context import NodeContext
from exchanged.v1.cluster_pb2 import GetClusterResponse


def describe(context: NodeContext) -> GetClusterResponse:
    view, status = context.view, GetClusterResponse(node=context.registry.address)
    for address, node in sorted(view.nodes.items()):
        draining = node.draining or node.abstains
        status.nodes.add(address=address, live=node.is_live, draining=draining)
    for name, vhost in sorted(view.vhosts.items()):
        entry = status.vhosts.add(name=name, owner=view.owner_of(vhost), epoch=vhost.epoch)
        placement = context.placements[vhost.id]
        entry.moving = placement.moves or not entry.owner
        if standby := view.nodes.get(placement.standby or ""):
            entry.standby = standby.address
            entry.standby_ready = vhost.id in standby.ready
            entry.lag = max(0, vhost.version - standby.followed.get(vhost.id, 0))
    return status
