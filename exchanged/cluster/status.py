"""How the cluster stands, for its operators."""

from exchanged.cluster.shard import Ground
from exchanged.v1.cluster_pb2 import GetClusterResponse


def describe(ground: Ground) -> GetClusterResponse:
    view, status = ground.view, GetClusterResponse(node=ground.registry.address)
    for address, node in sorted(view.nodes.items()):
        draining = node.draining or node.abstains
        status.nodes.add(address=address, live=node.is_live, draining=draining)
    for name, vhost in sorted(view.vhosts.items()):
        entry = status.vhosts.add(name=name, owner=view.owner_of(vhost), epoch=vhost.epoch)
        place = ground.places[vhost.id]
        entry.moving = place.moves or not entry.owner
        if standby := view.nodes.get(place.standby or ""):
            entry.standby = standby.address
            entry.standby_ready = vhost.id in standby.ready
            entry.lag = max(0, vhost.version - standby.followed.get(vhost.id, 0))
    return status
