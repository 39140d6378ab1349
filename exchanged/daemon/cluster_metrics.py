"""The metrics of a cluster's node. Their names and labels are public."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from exchanged.cluster.statistics import NodeStatistics


class NodeFigures(NamedTuple):
    own: NodeStatistics
    forwarded: int


class ClusterCollector(Collector):
    """Every node reports the whole cluster, so that a virtual host without an owner is visible."""

    def __init__(self, read: Callable[[], NodeFigures]) -> None:
        self._read = read

    def collect(self) -> Iterator[Metric]:
        figures, forwarded = self._read()
        for name, text, value in (
            ("claims", "Times that this node has claimed a virtual host.", figures.claims),
            ("copy_failures", "Copies that failed, and were made anew.", figures.copy_failures),
            ("forwarded_calls", "Calls and connections passed to an owner.", forwarded),
        ):
            yield CounterMetricFamily(f"exchanged_cluster_{name}", text, value)
        yield _gauge("database_up", "1 while this node's lease holds.", {(): bool(figures.status)})
        text = "Copies that this node keeps because the database has gone backwards."
        yield _gauge("copies_set_aside", text, {(): figures.copies_set_aside})
        risks = {(name,): is_present for name, is_present in figures.risks.items()}
        yield _gauge("database_risk", "1 while this could lose confirmed messages.", risks, "risk")
        if not (status := figures.status):
            return
        for name, text, attribute in (
            ("node_up", "1 while the node's lease holds.", "live"),
            ("node_draining", "1 while the node gives its virtual hosts away.", "draining"),
        ):
            values = {(each.address,): getattr(each, attribute) for each in status.nodes}
            yield _gauge(name, text, values, "node")
        owners = {(each.name, each.owner): bool(each.owner) for each in status.vhosts}
        yield _gauge("vhost_owner", "1 for the owner; 0 if there is none.", owners, "vhost", "node")
        for name, text, attribute in (
            ("vhost_epoch", "Rises with each claim and each release.", "epoch"),
            ("standby_ready", "1 while a standby could take over at once.", "standby_ready"),
            ("standby_lag_commits", "Commits that the standby has yet to copy.", "lag"),
        ):
            values = {(each.name,): getattr(each, attribute) for each in status.vhosts}
            yield _gauge(name, text, values, "vhost")


def _gauge(name: str, text: str, values: Mapping[Any, float], *labels: str) -> Metric:
    family = GaugeMetricFamily(f"exchanged_cluster_{name}", text, labels=labels)
    for names, value in values.items():
        family.add_metric(names, value)
    return family
