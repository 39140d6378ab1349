"""A cluster's database of format 1, which every version must open whole."""

from tests.fixtures import format_1
from tests.interop.cluster.nodes import settled


def test_a_node_serves_all_that_it_holds(postgres, cluster):
    dump = format_1.unpack(".sql", postgres.directory)
    postgres.run("psql", "-Xq", "-vON_ERROR_STOP=1", "-f", str(dump), cluster.url)
    settled(node := cluster.add(), standby=False)
    format_1.check_served(node.address)
