"""`make test` checks a node's metrics with made-up figures. This checks those of a real node."""

from prometheus_client.parser import text_string_to_metric_families

from tests.harness import wait_until
from tests.interop.cluster.nodes import settled
from tests.release import daemon, record


def test_a_node_has_every_metric_that_was_released(cluster):
    settled(node := cluster.add(), standby=False)
    wait_until(lambda: node.metric("exchanged_cluster_vhost_owner"))
    released = {fact for fact in record.read("metrics") if fact.startswith("exchanged_cluster_")}
    assert released
    served = set(daemon.facts_of(text_string_to_metric_families(node.scrape())))
    assert record.breaks(released, served) == []
