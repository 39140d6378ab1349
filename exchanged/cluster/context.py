"""What the parts of a node share."""

from collections.abc import Callable
from dataclasses import dataclass, field

from exchanged.cluster.lease import Lease
from exchanged.cluster.pacer import Pacer
from exchanged.cluster.placement import Placement
from exchanged.cluster.registry import Registry
from exchanged.cluster.rows import Rows
from exchanged.cluster.view import View
from exchanged.engine.config import VhostConfig
from exchanged.engine.driver import Driver
from exchanged.log.copies import CopyDirectory


@dataclass
class NodeContext:
    registry: Registry
    rows: Rows
    directory: CopyDirectory
    config: VhostConfig
    # The drivers of the virtual hosts that this node is serving.
    drivers: dict[str, Driver]
    # Asks the coordinator to read a new view now, instead of at its next tick.
    request_view: Callable[[], None]
    lease: Lease = field(default_factory=Lease)
    pacer: Pacer = field(default_factory=Pacer)
    view: View = field(default_factory=View)
    placements: dict[int, Placement] = field(default_factory=dict)
    # After repeated failures of its copies, the node declines ownership until this time.
    abstains_until: float = 0
    claims: int = 0
    copy_failures: int = 0
