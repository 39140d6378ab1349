"""Decides which node should own each virtual host, and which should be its standby.

Every node computes this from the same view, and does its own part. If two nodes' views differ, the
epoch in the database decides. A virtual host moves only when it has to, and then preferably to a
node that has a copy.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from exchanged.cluster.view import NodeView, VhostView, View


class Placement(NamedTuple):
    # The node that owns the virtual host, or should claim it.
    owner: str | None = None
    standby: str | None = None
    # The owner should hand it over once the standby is ready.
    moves: bool = False


def place(view: View) -> dict[int, Placement]:
    live = [view.nodes[each] for each in sorted(view.nodes) if view.nodes[each].is_live]
    # A draining or abstaining owner is better than none.
    willing = [node for node in live if not node.draining and not node.abstains]
    eligible = willing or [node for node in live if not node.abstains] or live
    vhosts = sorted(view.vhosts.values(), key=lambda vhost: vhost.id)
    if not eligible:
        return {vhost.id: Placement() for vhost in vhosts}

    owners = {vhost.id: owner for vhost in vhosts if (owner := view.owner_of(vhost))}
    load, all_are_owned = Counter(owners.values()), len(owners) == len(vhosts)
    for vhost in vhosts:
        if vhost.id not in owners:
            owners[vhost.id] = _best(eligible, vhost, load).address
            load[owners[vhost.id]] += 1

    # The load is not evened out while claims are under way, because they will change it.
    successors = _successors(eligible, vhosts, owners, load, even_out=all_are_owned)
    # Standbys are counted per owner, so that a failed node's virtual hosts spread over the others.
    placements, following = {}, defaultdict[str, Counter[str]](Counter)
    for vhost in vhosts:
        owner, standby = owners[vhost.id], successors.get(vhost.id)
        if not standby and (others := [node for node in eligible if node.address != owner]):
            standby = _best(others, vhost, following[owner]).address
        following[owner].update([standby] if standby else [])
        placements[vhost.id] = Placement(owner, standby, moves=vhost.id in successors)
    return placements


def _successors(
    eligible: list[NodeView],
    vhosts: list[VhostView],
    owners: dict[int, str],
    load: Counter[str],
    even_out: bool,
) -> dict[int, str]:
    """The next owner of each virtual host that should move: because its owner is leaving, or owns
    at least two more than another node."""
    successors = {}
    staying: dict[str, list[VhostView]] = {node.address: [] for node in eligible}
    for vhost in vhosts:
        if owners[vhost.id] in staying:
            staying[owners[vhost.id]].append(vhost)
        else:
            successors[vhost.id] = _best(eligible, vhost, load).address
            load[successors[vhost.id]] += 1
    left = Counter({address: len(own) for address, own in staying.items()})
    nearest: dict[tuple[str, str], Iterator[VhostView]] = {}
    while even_out:
        busiest = max(staying, key=lambda address: load[address] if left[address] else 0)
        idlest = min(eligible, key=lambda node: load[node.address])
        if not left[busiest] or load[busiest] - load[idlest.address] < 2:
            break
        if (pair := (busiest, idlest.address)) not in nearest:
            nearest[pair] = iter(sorted(staying[busiest], key=partial(_cost_of_moving, idlest)))
        chosen = next(vhost for vhost in nearest[pair] if vhost.id not in successors)
        successors[chosen.id] = idlest.address
        left[busiest] -= 1
        load.update({busiest: -1, idlest.address: 1})
    return successors


def _cost_of_moving(node: NodeView, vhost: VhostView) -> tuple[int, int]:
    """A move interrupts clients, so a virtual host with few commits is moved first."""
    return _distance(node, vhost), vhost.version.bit_length()


def _best(nodes: list[NodeView], vhost: VhostView, load: Counter[str]) -> NodeView:
    """The node that is closest to ready, and among those the one with the least load."""
    return min(nodes, key=lambda node: (_distance(node, vhost), load[node.address]))


def _distance(node: NodeView, vhost: VhostView) -> int:
    """0 if the node could take over at once, 1 if it has a copy, and 2 otherwise."""
    return 0 if vhost.id in node.ready else 1 if vhost.id in node.followed else 2
