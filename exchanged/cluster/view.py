"""A view: the nodes and virtual hosts of the cluster at one moment, as read from the database."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class NodeView:
    address: str
    # Its lease has not run out.
    is_live: bool = True
    # An operator has asked that it own nothing.
    draining: bool = False
    # The node itself asks to own nothing, because it is stopping or its copies keep failing.
    abstains: bool = False
    # For each virtual host that the node follows, by id, the version that it has copied.
    followed: Mapping[int, int] = field(default_factory=dict)
    # The ids of the virtual hosts that it could take over at once.
    ready: frozenset[int] = frozenset()


@dataclass(frozen=True, slots=True)
class VhostView:
    id: int
    name: str
    # The node that last claimed it, unless that node has released it. The node may be down.
    owner: str | None = None
    epoch: int = 0
    # The number of its commits.
    version: int = 0
    # The random token of its last commit.
    token: int = 0


@dataclass(frozen=True)
class View:
    nodes: Mapping[str, NodeView] = field(default_factory=dict)
    vhosts: Mapping[str, VhostView] = field(default_factory=dict)
    # The sequence floor: no virtual host may assign a sequence below this.
    floor: int = 0

    def owner_of(self, vhost: VhostView) -> str | None:
        """The owner's address, if its lease is valid."""
        node = self.nodes.get(vhost.owner or "")
        return node.address if node and node.is_live else None
