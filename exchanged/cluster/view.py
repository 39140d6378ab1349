"""The cluster at one moment, as its database has it."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class NodeView:
    address: str
    # Its lease has not run out.
    is_live: bool = True
    # An operator has asked that it own nothing.
    draining: bool = False
    # It is stopping, or its disk fails.
    abstains: bool = False
    # The version that it has copied of each virtual host that it follows, by id.
    followed: Mapping[int, int] = field(default_factory=dict)
    # Those of them that it could take over at once.
    ready: frozenset[int] = frozenset()


@dataclass(frozen=True, slots=True)
class VhostView:
    id: int
    name: str
    # The last to have claimed it, unless that one has let it go.
    owner: str | None = None
    epoch: int = 0
    # The number of its commits.
    version: int = 0
    # That of the last one.
    token: int = 0


@dataclass(frozen=True)
class View:
    nodes: Mapping[str, NodeView] = field(default_factory=dict)
    vhosts: Mapping[str, VhostView] = field(default_factory=dict)
    # No sequence below this may be given out.
    floor: int = 0

    def owner_of(self, vhost: VhostView) -> str | None:
        node = self.nodes.get(vhost.owner or "")
        return node.address if node and node.is_live else None
