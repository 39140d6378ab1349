"""A real virtual host on a real store, with the test as its driver and its clock."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

from exchanged import limits
from exchanged.engine.commands import Command
from exchanged.engine.commands.consuming import Subscribe
from exchanged.engine.commands.publishing import Publish
from exchanged.engine.commands.topology import Bind, DeclareExchange, DeclareQueue
from exchanged.engine.config import VhostConfig
from exchanged.engine.meters import Meters
from exchanged.engine.subscription import Settlement, Subscription
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Refused
from exchanged.log.recovery import Replay
from exchanged.log.store import Store
from exchanged.v1 import topology_pb2
from exchanged.v1.messaging_pb2 import ConsumeResponse
from tests.wire import binding, table

MS = 10**6


class Run(Command):
    """Lets a test look into a turn."""

    function: Callable

    def execute(self, vhost):
        return self.function(vhost)


class Rig:
    def __init__(self, path):
        self.path = path
        self.config = VhostConfig()
        self.now = 1_700_000_000_000 * MS
        self.store = Store(path, "/", create=not (path / "data.mdb").exists())
        self.restart()

    def restart(self, **config):
        self.config = replace(self.config, **config)
        self.store.close()
        self.store = Store(self.path, "/")
        replay = Replay(self.store, "/")
        list(replay.steps())
        self.vhost = VirtualHost(replay, self.config, Meters(), resumed=False)

    def submit(self, command, lane=None):
        def reply(result):
            (future.set_exception if isinstance(result, Refused) else future.set_result)(result)

        future = Future()
        self.vhost.submit(command, reply, lane)
        return future

    def turn(self):
        turn = self.vhost.decide(self.now)
        if turn.commit.size or not turn.commit.fits_a_frame:
            self.store.append(turn.commit)
        self.vhost.committed(turn, self.now)

    def run(self, milliseconds=0):
        self.now += round(milliseconds * MS)
        while self.vhost.has_work(self.now):
            self.turn()

    def do(self, run):
        reply = self.submit(run)
        self.run()
        return reply.result(timeout=0)

    def exchange(self, name, kind, arguments=None):
        declared = topology_pb2.Exchange(name=name, type=kind, arguments=table(arguments))
        self.do(DeclareExchange(declared))

    def queue(self, name="q", arguments=None):
        self.do(DeclareQueue(topology_pb2.Queue(name=name, arguments=table(arguments))))

    def bind(self, *args, **kwargs):
        self.do(Bind(binding(*args, **kwargs)))

    def publish(self, *messages):
        return self.do(publishing(*messages))

    def subscribe(self, name="q", prefetch=limits.PREFETCH):
        subscription = Subscription(name, prefetch, limit=0, wake=lambda: None)
        self.do(Subscribe(subscription))
        return subscription

    def settle(self, subscription, how, deliveries, wait_ms=0):
        sequences = [each.sequence for each in deliveries]
        self.vhost.consumers.settle([Settlement(subscription, how, sequences, wait_ms * MS)])
        self.run()

    def receive(self, subscription):
        deliveries = []
        with self.store.read() as tables:
            for frame in iter(partial(subscription.next_frame, tables.messages), b""):
                deliveries += ConsumeResponse.FromString(frame).deliveries
        return deliveries


def publishing(*messages):
    return Publish([each.SerializeToString() for each in messages])
