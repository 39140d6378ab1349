"""Two nodes: one owns everything, and the other forwards."""

import functools
import itertools
from contextlib import ExitStack

import grpc

from exchanged.v1 import cluster_pb2, cluster_pb2_grpc
from tests.harness import wait_until
from tests.interop.cluster.nodes import status
from tests.wire import TIMEOUT, Wire

_numbers = itertools.count(1)


def answered(call):
    """Its result, once it is not UNAVAILABLE."""

    def attempt():
        try:
            return [call()]
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNAVAILABLE:
                raise
        return None

    return wait_until(attempt)[0]


def drain(wire, node, undo=False):
    request = cluster_pb2.DrainRequest(node=node.address, undo=undo)
    stub = cluster_pb2_grpc.ClusterServiceStub(wire.channel)
    answered(lambda: stub.Drain(request, timeout=TIMEOUT))


class Pair:
    def __init__(self, cluster, **admin):
        """`admin` has the arguments of a `Wire` that may do everything."""
        self.owner, self.entry = cluster.add(), cluster.add()
        self.wires = ExitStack()
        self._admin = admin
        with Wire(self.owner.address, **admin) as wire:
            drain(wire, self.entry)

    def await_calm(self):
        """Returns the epoch of "/", which rises if the owner loses its lease."""

        def calm():
            vhosts = answered(lambda: status(self.entry, **self._admin)).vhosts
            return all(each.owner == self.owner.address for each in vhosts) and vhosts[0].epoch

        return wait_until(calm)

    def wire(self, node, vhost, **security):
        return self.wires.enter_context(Wire(node.address, vhost, **(security or self._admin)))

    def new_vhost(self, name=None):
        """With the queue "q". Returns an admin's wires to the owner and to the other."""
        name = name or f"pair-{next(_numbers)}"
        direct, forwarded = self.wire(self.owner, name), self.wire(self.entry, name)
        answered(lambda: direct.call("DeclareVhost", name=name))
        answered(forwarded.queue)
        return direct, forwarded


def despite_a_lost_lease(test):
    """A busy machine can cost a node its lease. Only then does the test get a second go."""

    @functools.wraps(test)
    def run(pair, **others):
        epoch = pair.await_calm()
        try:
            with pair.wires:
                return test(pair, **others)
        except Exception as error:
            if pair.await_calm() == epoch and "database is not available" not in str(error):
                raise
        with pair.wires:
            return test(pair, **others)

    return run
