"""A small virtual host with something of every kind in it, and a way to see what one holds."""

from contextlib import closing

from exchanged.engine import commands
from exchanged.log.recovery import Replay, finish
from exchanged.log.store import Store
from exchanged.state import runs, topology
from exchanged.v1 import event_pb2
from exchanged.v1.message_pb2 import Message
from tests.wire import binding, message

YEAR_MS = 365 * 86_400_000


def fill(rig):
    """Leaves snapshots, a trimmed log, thinned blocks, links, holds, returns and a tail."""
    rig.restart(retain_bytes=60_000, step_bytes=20_000)
    rig.exchange("later", "x-delayed-message", {"x-delayed-type": "topic"})
    rig.exchange("hash", "x-consistent-hash", {"alternate-exchange": "amq.fanout"})
    for name in ("unread", "busy", "left", "right", "gone"):
        rig.queue(name)
    rig.bind("later", "#", queue="unread")
    rig.bind("hash", "1", queue="left")
    rig.bind("hash", "2", queue="right")
    rig.bind("amq.headers", "", {"x-match": "any", "n": 1.5}, exchange="hash")
    busy = rig.subscribe("busy")
    for n in range(30):
        rig.publish(
            message("", "unread", b"unread %d" % n),
            *[message("", "busy", bytes(1500))] * 3,
            message("later", "soon", b"soon %d" % n, {"x-delay": 10}),
            message("later", "far", b"far %d" % n, {"x-delay": 9 * YEAR_MS + n}),
            message("amq.headers", str(n), b"hashed %d" % n, {"n": 1.5}),
            message("amq.topic", "unrouted"),
            message("absent"),
        )
        rig.run(20)
        rig.settle(busy, event_pb2.SETTLEMENT_ACKED, rig.receive(busy))
    rig.restart(retain_bytes=200_000)
    rig.bind("amq.direct", "k", queue="gone")
    rig.change(topology.unbind, binding("amq.direct", "k", queue="gone"))
    rig.publish(message("", "gone"), message("", "busy", b"returned"), message("", "busy", b"no"))
    rig.do(commands.purge_queue("gone"))
    rig.do(commands.delete_queue("gone", False, False))
    busy = rig.subscribe("busy")
    returned, rejected = rig.receive(busy)
    rig.settle(busy, event_pb2.SETTLEMENT_REJECTED, [rejected])
    rig.settle(busy, event_pb2.SETTLEMENT_REQUEUED, [returned])
    rig.publish(message("", "unread", b"the last"))


def contents(path, name="/"):
    """The bodies in each queue and each delayed exchange, as a daemon would find them."""
    with closing(Store(path, name)) as store:
        replay = Replay(store, name)
        finish(replay.steps())
        state = replay.state
        found = {
            name: list(runs.each(queue.between(0, state.next_sequence)))
            for name, queue in state.queues.items()
        }
        with store.read() as tables:
            for hold in tables.delays.every_hold():
                held = range(hold.first_sequence, hold.first_sequence + hold.count)
                found.setdefault(hold.exchange, []).extend(held)
            return {
                name: [Message.FromString(tables.messages.message(each)).body for each in sequences]
                for name, sequences in found.items()
            }
