"""The real machine on a real store, with the test as its driver and its clock."""

from concurrent.futures import Future
from dataclasses import replace
from functools import partial

from exchanged import limits
from exchanged.engine import commands
from exchanged.engine.config import VhostConfig
from exchanged.engine.meters import Meters
from exchanged.engine.subscription import Subscription
from exchanged.engine.virtual_host import Command, VirtualHost
from exchanged.log.recovery import Replay
from exchanged.log.store import Store
from exchanged.state import topology
from exchanged.state.batch import check_batch
from exchanged.v1 import topology_pb2
from exchanged.v1.messaging_pb2 import ConsumeResponse
from tests.wire import binding, table

MS = 10**6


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
        self.vhost = VirtualHost(self.store, replay, self.config, Meters())

    def submit(self, run):
        reply = Future()
        self.vhost.submit(Command(run, 1, reply))
        return reply

    def turn(self):
        turn = self.vhost.decide(self.now)
        if turn.commit.changes_anything:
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

    def change(self, decide, *args):
        self.do(commands.change(lambda state: decide(state, *args)))

    def exchange(self, name, kind, arguments=None):
        declared = topology_pb2.Exchange(name=name, type=kind, arguments=table(arguments))
        self.change(topology.declare_exchange, declared)

    def queue(self, name="q", arguments=None):
        self.do(commands.declare_queue(topology_pb2.Queue(name=name, arguments=table(arguments))))

    def bind(self, *args, **kwargs):
        self.change(topology.bind, binding(*args, **kwargs))

    def publish(self, *messages):
        return self.do(publishing(*messages))

    def subscribe(self, name="q", prefetch=limits.PREFETCH):
        subscription = Subscription(name, prefetch, limit=0, wake=lambda: None)
        self.do(commands.subscribe(subscription))
        return subscription

    def settle(self, subscription, how, deliveries, wait_ms=0):
        self.vhost.consumers.settle(
            subscription, how, [each.sequence for each in deliveries], wait_ms * MS
        )
        self.run()

    def receive(self, subscription):
        deliveries = []
        with self.store.read() as tables:
            for frame in iter(partial(subscription.next_frame, tables.messages), b""):
                deliveries += ConsumeResponse.FromString(frame).deliveries
        return deliveries


def publishing(*messages):
    encoded = [each.SerializeToString() for each in messages]
    return commands.publish(check_batch(encoded, limits.DEFAULT_BODY_BYTES), all_or_nothing=False)
