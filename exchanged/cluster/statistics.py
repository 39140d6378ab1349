"""The values that a node reports in its metrics."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from exchanged.v1.cluster_pb2 import GetClusterResponse


@dataclass(frozen=True)
class NodeStatistics:
    # None while the database is unavailable.
    status: GetClusterResponse | None = None
    claims: int = 0
    copy_failures: int = 0
    copies_set_aside: int = 0
    # Whether each of the database's risks was present at the last check.
    risks: Mapping[str, bool] = field(default_factory=dict)
