"""Who should own each virtual host, and who should follow it.

Every node works this out from the same view, and does its own part. Where two views differ, the
database's fence decides. Nothing moves without need, and then to a node that has a copy.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from exchanged.cluster.view import NodeView, VhostView, View


class Place(NamedTuple):
    # Who has it, or is to claim it.
    owner: str | None = None
    standby: str | None = None
    # The owner is to let go once the standby is ready.
    moves: bool = False


def place(view: View) -> dict[int, Place]:
    live = [view.nodes[each] for each in sorted(view.nodes) if view.nodes[each].is_live]
    # An unwilling owner is better than none.
    willing = [node for node in live if not node.draining and not node.abstains]
    able = willing or [node for node in live if not node.abstains] or live
    vhosts = sorted(view.vhosts.values(), key=lambda vhost: vhost.id)
    if not able:
        return {vhost.id: Place() for vhost in vhosts}

    owners = {vhost.id: owner for vhost in vhosts if (owner := view.owner_of(vhost))}
    load, all_are_owned = Counter(owners.values()), len(owners) == len(vhosts)
    for vhost in vhosts:
        if vhost.id not in owners:
            owners[vhost.id] = _best(able, vhost, load).address
            load[owners[vhost.id]] += 1

    # While claims are under way, the load is not what it will be.
    heirs = _heirs(able, vhosts, owners, load, even_out=all_are_owned)
    # Counted for each owner, so that the virtual hosts of one that fails are spread over the rest.
    places, following = {}, defaultdict[str, Counter[str]](Counter)
    for vhost in vhosts:
        owner, standby = owners[vhost.id], heirs.get(vhost.id)
        if not standby and (others := [node for node in able if node.address != owner]):
            standby = _best(others, vhost, following[owner]).address
        following[owner].update([standby] if standby else [])
        places[vhost.id] = Place(owner, standby, moves=vhost.id in heirs)
    return places


def _heirs(
    able: list[NodeView],
    vhosts: list[VhostView],
    owners: dict[int, str],
    load: Counter[str],
    even_out: bool,
) -> dict[int, str]:
    """For those whose owner is leaving, or has at least two more than another node."""
    heirs = {}
    staying: dict[str, list[VhostView]] = {node.address: [] for node in able}
    for vhost in vhosts:
        if owners[vhost.id] in staying:
            staying[owners[vhost.id]].append(vhost)
        else:
            heirs[vhost.id] = _best(able, vhost, load).address
            load[heirs[vhost.id]] += 1
    left = Counter({address: len(own) for address, own in staying.items()})
    nearest: dict[tuple[str, str], Iterator[VhostView]] = {}
    while even_out:
        giver = max(staying, key=lambda address: load[address] if left[address] else 0)
        taker = min(able, key=lambda node: load[node.address])
        if not left[giver] or load[giver] - load[taker.address] < 2:
            break
        if (pair := (giver, taker.address)) not in nearest:
            nearest[pair] = iter(sorted(staying[giver], key=partial(_cost_of_moving, taker)))
        chosen = next(vhost for vhost in nearest[pair] if vhost.id not in heirs)
        heirs[chosen.id] = taker.address
        left[giver] -= 1
        load.update({giver: -1, taker.address: 1})
    return heirs


def _cost_of_moving(node: NodeView, vhost: VhostView) -> tuple[int, int]:
    """A move interrupts clients, so one that has seen little use goes first."""
    return _distance(node, vhost), vhost.version.bit_length()


def _best(nodes: list[NodeView], vhost: VhostView, load: Counter[str]) -> NodeView:
    return min(nodes, key=lambda node: (_distance(node, vhost), load[node.address]))


def _distance(node: NodeView, vhost: VhostView) -> int:
    """How far it is from being able to serve it."""
    return 0 if vhost.id in node.ready else 1 if vhost.id in node.followed else 2
