"""A small virtual host with something of every kind in it, and a way to see what one holds."""

from contextlib import closing

from exchanged.engine.commands.consuming import Pull, SettlePulled
from exchanged.engine.commands.delays import CancelDelayed, RescheduleDelayed
from exchanged.engine.commands.resending import Redrive, ReplayMessages, Source
from exchanged.engine.commands.topology import DeleteQueue, PurgeQueue, Unbind
from exchanged.log.recovery import Replay, finish
from exchanged.log.store import Store
from exchanged.state import runs
from exchanged.v1 import event_pb2
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import ConsumeResponse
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
    rig.do(Unbind(binding("amq.direct", "k", queue="gone")))
    rig.publish(message("", "gone"), message("", "busy", b"returned"), message("", "busy", b"no"))
    rig.do(PurgeQueue("gone"))
    rig.do(DeleteQueue("gone", False, False))
    busy = rig.subscribe("busy")
    returned, rejected = rig.receive(busy)
    rig.settle(busy, event_pb2.SETTLEMENT_REJECTED, [rejected])
    rig.settle(busy, event_pb2.SETTLEMENT_REQUEUED, [returned])
    _use_the_lifecycle(rig)
    rig.publish(message("", "unread", b"the last"))


def _use_the_lifecycle(rig):
    """Twice, with a snapshot between, so that each feature is in a snapshot and in the tail."""
    dead = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "dead"}
    rig.queue("dead")
    rig.queue("ruled", {"x-max-length-bytes": 60, "x-message-ttl": 9 * YEAR_MS, **dead})
    for tail_bytes in (1, 2**20):
        rig.restart(tail_bytes=tail_bytes)
        tag, year = b"%07d" % tail_bytes, {"seconds": YEAR_MS // 1000}
        sent = [message("", "ruled", b"%d-%s" % (n, tag), ttl=year) for n in range(9)]
        rig.publish(*sent, *[message("", "dead", tag, idempotency_key=tag.decode())] * 2)
        pulled = rig.do(Pull("ruled", 4, 3600 * 10**9))
        first, *_ = sequences = [
            d.sequence for d in ConsumeResponse.FromString(pulled.frame).deliveries
        ]
        for how, sequence, wait in (
            (event_pb2.SETTLEMENT_REJECTED, first, 0),
            (event_pb2.SETTLEMENT_REQUEUED, sequences[1], 10**6),
            (event_pb2.SETTLEMENT_REQUEUED, sequences[2], 10**15),
        ):
            rig.do(SettlePulled("ruled", pulled.lease, {how: [sequence]}, wait))
        rig.run(1)
        rig.do(ReplayMessages([Source(first, "", False)], "dead", dry_run=False))
        rig.do(Redrive("dead", 0, 10**6, 1, dry_run=False))
        far = {"x-delay": 9 * YEAR_MS}
        rig.publish(*(message("later", "", tag + x.encode(), far, message_id=x) for x in "abc"))
        rig.do(CancelDelayed("later", "b"))
        rig.do(RescheduleDelayed("later", "c", 8 * YEAR_MS * 10**6, from_now=True))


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
