"""Snapshots and retention. The simulation covers how they interleave with everything else."""

from exchanged.engine.commands.consuming import Unsubscribe
from exchanged.engine.commands.topology import DeleteQueue, PurgeQueue
from exchanged.errors import Reason
from exchanged.log.recovery import Replay, finish
from exchanged.state import snapshot
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED
from exchanged.v1.snapshot_pb2 import Mark
from tests.rig import publishing
from tests.sample import YEAR_MS
from tests.wire import message

MIB = 2**20
HOUR_MS = 3_600_000


def churn(rig, batches, *extra):
    """Publishes and settles batches of 100 kB."""
    rig.queue("busy")
    busy = rig.subscribe("busy")
    for _ in range(batches):
        rig.publish(*[message("", "busy", bytes(2000))] * 50, *extra)
        rig.run(100)
        rig.settle(busy, SETTLEMENT_ACKED, rig.receive(busy))
    rig.do(Unsubscribe([busy]))


def stored(rig):
    with rig.store.read() as tables:
        blocks = [block.sequences for block in tables.messages.scan()]
    return sum(sum(each[1::2]) - sum(each[::2]) for each in blocks)


def test_a_snapshot_is_of_the_moment_it_began(rig):
    for name in "abc":
        rig.queue(name)
        rig.bind("amq.fanout", queue=name)
    rig.publish(*[message("amq.fanout"), message("", "a")] * 100)
    then = Replay(rig.store, "/")
    finish(then.steps())
    parts = snapshot.capture(rig.vhost.state, Mark(next_sequence=201), part_work=1)
    rig.do(PurgeQueue("a"))
    rig.do(DeleteQueue("b", False, False))
    rig.queue("b")
    rig.subscribe("c")
    restored = State("/")
    for part in parts:
        snapshot.restore(restored, part)
    assert snapshot.differences(restored, then.state) == []
    assert len(snapshot.differences(restored, rig.vhost.state)) == 4


def test_a_queue_deeper_than_one_image_is_restored_whole(rig):
    rig.queue()
    for _ in range(32):
        rig.publish(*[message(), message(key="nowhere")] * 5000)
    restored = State("/")
    parts = list(snapshot.capture(rig.vhost.state, Mark(next_sequence=320_001), MIB))
    for part in parts:
        snapshot.restore(restored, part)
    assert sum(len(part.queues) for part in parts) > 1
    assert snapshot.differences(restored, rig.vhost.state) == []


def test_start_up_replays_only_the_tail(rig):
    rig.restart(tail_bytes=2000)
    churn(rig, 100)
    replay = Replay(rig.store, "/")
    finish(replay.steps())
    assert replay.tail_bytes < 2000
    assert snapshot.differences(replay.state, rig.vhost.state) == []


def test_history_is_kept_for_its_time_and_then_goes_without_any_traffic(rig):
    churn(rig, 3)
    for _ in range(23):
        rig.run(HOUR_MS)
    assert stored(rig) == 150
    for _ in range(5):
        rig.run(HOUR_MS)
    assert stored(rig) == 0


def test_history_is_kept_up_to_its_size_and_the_file_stops_growing(rig):
    rig.restart(retain_bytes=4 * MIB)
    churn(rig, 100)
    size = rig.store.size
    churn(rig, 200)
    assert 3 * MIB < stored(rig) * 2000 < 4 * MIB
    assert rig.store.size < 1.1 * size


def test_a_live_message_in_every_batch_pins_only_itself(rig):
    rig.restart(retain_bytes=MIB)
    rig.queue("unread")
    rig.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"})
    rig.bind("later", queue="unread")
    delayed = [message("later", "", b"late", {"x-delay": delay}) for delay in (1, YEAR_MS)]
    churn(rig, 300, message("", "unread", b"kept"), *delayed)
    assert rig.store.size < 3 * MIB

    rig.restart()
    rig.run(YEAR_MS)
    unread = rig.subscribe("unread")
    deliveries = rig.receive(unread)
    assert [d.message.body for d in deliveries] == [b"kept", b"late"] * 300 + [b"late"] * 300
    assert all(bool(d.origin) == (d.message.body == b"late") for d in deliveries)
    rig.settle(unread, SETTLEMENT_ACKED, deliveries)
    for _ in range(30):
        rig.run(HOUR_MS)
    assert stored(rig) == 0
    with rig.store.read() as tables:
        assert not list(tables.delays.pins())


def test_a_clock_that_jumps_either_way_loses_and_doubles_nothing(rig):
    rig.queue()
    rig.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"})
    rig.bind("later", queue="q")
    for n, jump in enumerate([-YEAR_MS, 20 * YEAR_MS, -20 * YEAR_MS, 500, -500, 2 * YEAR_MS]):
        rig.publish(message("later", "", b"%d" % n, {"x-delay": 1000}), message(body=b"now"))
        rig.run(jump)
        rig.restart()
    rig.run(30 * YEAR_MS)
    bodies = sorted(d.message.body for d in rig.receive(rig.subscribe()))
    assert bodies == [b"%d" % n for n in range(6)] + [b"now"] * 6


def test_on_a_low_disk_history_gives_way(rig):
    churn(rig, 3)
    rig.restart(min_free=2**62)
    for _ in range(2):
        reply = rig.submit(publishing(message()))
        rig.run(2000)
        assert reply.exception().reason == Reason.DISK_LOW
    assert stored(rig) == 0
