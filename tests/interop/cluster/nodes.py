"""Real nodes on a database of their own."""

import itertools
import signal

from exchanged.v1 import cluster_pb2, cluster_pb2_grpc
from tests.harness import Daemon, wait_until
from tests.wire import TIMEOUT, Wire

_numbers = itertools.count(1)


def new_database(postgres):
    name = f"cluster_{next(_numbers)}"
    postgres.sql(f"CREATE DATABASE {name}")
    return name


class Cluster:
    def __init__(self, url, directory, *flags):
        self.url = url
        self.nodes = []
        self._directory = directory
        self._flags = flags

    def add(self, *flags, url=None, wait=True):
        """Starts a node. It is a `Daemon`, which `start` brings back on the same addresses."""
        flags = ("--cluster", url or self.url, *self._flags, *flags)
        self.nodes.append(node := Daemon(self._directory / f"node-{len(self.nodes)}", *flags))
        if wait:
            return node.start()
        node.launch()
        return node

    def node(self, address):
        return next(each for each in self.nodes if each.address == address)

    def close(self):
        for node in self.nodes:
            node.kill()
        for node in self.nodes:
            assert "Traceback" not in node.log, node.log


def status(node, **security):
    with Wire(node.address, **security) as wire:
        stub = cluster_pb2_grpc.ClusterServiceStub(wire.channel)
        return stub.GetCluster(cluster_pb2.GetClusterRequest(), timeout=TIMEOUT)


def settled(node, vhost="/", standby=True, **security):
    """Waits until `node` sees an owner and a ready standby, and nothing about to move."""

    def entry():
        vhosts = status(node, **security).vhosts
        found = next(each for each in vhosts if each.name == vhost)
        is_calm = not any(each.moving for each in vhosts)
        return is_calm and (found.standby_ready or not standby) and found

    return wait_until(entry)


def freeze(node):
    node.process.send_signal(signal.SIGSTOP)


def thaw(node):
    node.process.send_signal(signal.SIGCONT)
