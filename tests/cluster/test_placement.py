"""Placement, with nodes that do as it says, each in its own time."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from exchanged.cluster.placement import Placement, place
from exchanged.cluster.view import NodeView, VhostView, View

SEEDS = range(200)
TROUBLES = [{}, {}, {"is_live": False}, {"draining": True}, {"abstains": True}]


class World:
    def __init__(self, seed):
        self.draw = draw = random.Random(seed)
        self.nodes = {f"n{n}": NodeView(f"n{n}") for n in range(draw.randint(2, 5))}
        self.owners = {id: draw.choice([*self.nodes, None]) for id in range(draw.randint(1, 12))}
        # For each node and virtual host that it follows, whether it is ready.
        self.copies = {}
        self.moves = Counter()

    def change(self, address, **fields):
        self.nodes[address] = replace(self.nodes.get(address, NodeView(address)), **fields)

    def view(self):
        nodes = {}
        for address, node in self.nodes.items():
            own = {id: ready for (at, id), ready in self.copies.items() if at == address}
            ready = frozenset(filter(own.get, own))
            nodes[address] = replace(node, followed=dict.fromkeys(own, 0), ready=ready)
        return View(nodes, {f"{id}": VhostView(id, f"{id}", at) for id, at in self.owners.items()})

    def steps(self):
        """What some node could do next."""
        for id, (owner, standby, moves) in place(self.view()).items():
            is_ready = self.copies.get((standby, id))
            if owner != self.owners[id]:
                yield "claim", owner, id
            elif moves and is_ready:
                yield "release", owner, id
            if standby and not is_ready:
                yield "follow", standby, id
            for at in self.nodes:
                if (at, id) in self.copies and at not in (owner, standby) and is_ready:
                    yield "forget", at, id

    def settle(self):
        self.moves.clear()
        for _ in range(200):
            if not (steps := list(self.steps())):
                return
            for step, at, id in self.draw.sample(steps, self.draw.randint(1, len(steps))):
                if step == "claim":
                    self.owners[id] = at
                    self.moves[id] += 1
                elif step == "release":
                    self.owners[id] = None
                if step in ("claim", "forget"):
                    self.copies.pop((at, id), None)
                else:
                    self.copies[at, id] = (at, id) in self.copies
        pytest.fail("it never comes to rest")

    def loads(self, addresses):
        counts = Counter(self.owners.values())
        return [counts[each] for each in addresses]


def worlds():
    for seed in SEEDS:
        (world := World(seed)).settle()
        yield seed, world


def test_it_comes_to_rest_evenly_on_the_willing_whatever_happens():
    for seed, world in worlds():
        for address in list(world.nodes)[1:]:
            world.change(address, **world.draw.choice(TROUBLES))
        world.settle()
        willing = [at for at, node in world.nodes.items() if node == NodeView(at)]
        loads = world.loads(willing)
        assert sum(loads) == len(world.owners), seed
        assert max(loads) - min(loads) <= 1, seed
        for owner, standby, moves in place(world.view()).values():
            assert not moves, seed
            assert standby in (set(willing) - {owner} or {None}), seed


def test_a_newcomer_gets_its_share_and_nothing_else_moves():
    for seed, world in worlds():
        before = dict(world.owners)
        world.change("new")
        world.settle()
        moved = [id for id in before if world.owners[id] != before[id]]
        assert {world.owners[id] for id in moved} <= {"new"}, seed
        assert len(moved) == len(before) // len(world.nodes), seed
        assert world.moves == Counter(moved), seed


def test_the_standbys_take_over_from_a_lost_node():
    for seed, world in worlds():
        before = place(world.view())
        world.change("n0", is_live=False)
        for id, now in place(world.view()).items():
            owner, standby, _ = before[id]
            assert now.owner == (standby if owner == "n0" else owner), seed


def test_a_draining_node_hands_over_to_the_standbys():
    for seed, world in worlds():
        before = place(world.view())
        world.change("n0", draining=True)
        for id, now in place(world.view()).items():
            if before[id].owner == "n0":
                assert now == before[id]._replace(moves=True), seed


def test_nothing_moves_when_all_nodes_drain():
    for seed, world in worlds():
        for address in world.nodes:
            world.change(address, draining=True)
        world.settle()
        assert not world.moves, seed


def test_the_order_in_which_a_view_was_read_does_not_matter():
    for seed in SEEDS:
        view = World(seed).view()
        backwards = View(*(dict(reversed(each.items())) for each in (view.nodes, view.vhosts)))
        assert place(backwards) == place(view), seed


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ({"is_live": False}, {"is_live": False}, Placement()),
        ({"is_live": False}, {"abstains": True}, Placement("b")),
        ({"abstains": True}, {"draining": True}, Placement("b")),
        ({"draining": True, "ready": frozenset([1])}, {}, Placement("b")),
        ({}, {"followed": {1: 0}}, Placement("b", "a")),
        ({"followed": {1: 9}}, {"followed": {1: 0}, "ready": frozenset([1])}, Placement("b", "a")),
    ],
)
def test_who_gets_a_virtual_host_without_an_owner(a, b, expected):
    nodes = {"a": NodeView("a", **a), "b": NodeView("b", **b)}
    assert place(View(nodes, {"/": VhostView(1, "/", "gone")})) == {1: expected}
