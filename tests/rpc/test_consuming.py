import signal
import subprocess
import sys

import pytest

from exchanged.v1 import messaging_pb2 as api
from tests.harness import ROOT, wait_until
from tests.wire import Stream, Wire, message, refused


@pytest.fixture(autouse=True)
def _queue(wire):
    wire.queue()


def marks(deliveries):
    return [(int(d.message.body), d.redelivered, d.returns) for d in deliveries]


@pytest.mark.parametrize(("prefetch", "held"), [(1, 1), (7, 7), (0, 100), (65_535, 150)])
def test_a_consumer_holds_no_more_than_its_prefetch(wire, prefetch, held):
    wire.fill(150)
    consumer = wire.consume(prefetch=prefetch)
    consumer.take(held)
    assert wire.stats() == (150 - held, held, 1)


def test_a_consumer_with_a_limit_draws_no_more(wire):
    wire.fill(5)
    consumer = wire.consume(prefetch=2, limit=3)
    consumer.settle(ack=consumer.take(2))
    consumer.settle(ack=consumer.take(1))
    wait_until(lambda: wire.stats() == (2, 0, 1))
    assert consumer.finish() == []


def test_a_larger_prefetch_is_refused(wire):
    with refused("INVALID_ARGUMENT", "PREFETCH_TOO_LARGE"):
        wire.consume(prefetch=65_536)


def test_ack_and_reject_remove_and_requeue_restores_the_old_place(wire):
    wire.fill(6)
    consumer = wire.consume(prefetch=3)
    a, b, c = consumer.take(3)
    consumer.settle(ack=[a], requeue=[b], reject=[c])
    again = consumer.take(3)
    assert marks(again) == [(1, True, 1), (3, False, 0), (4, False, 0)]
    consumer.settle(requeue=again[:1])
    assert marks(consumer.take(1)) == [(1, True, 2)]
    consumer.finish()
    assert marks(wire.drain()) == [(1, True, 3), (3, True, 1), (4, True, 1), (5, False, 0)]


def test_settling_what_the_stream_does_not_hold_is_ignored(wire):
    sequences = wire.fill(3)
    first, second = wire.consume(prefetch=1), wire.consume(prefetch=1)
    first.take(1)
    second.take(1)
    second.settle(ack=[sequences[0], sequences[2], 0, 2**64 - 1])
    second.finish()
    assert wire.stats() == (2, 1, 1)


def test_a_sequence_that_is_both_acked_and_requeued_is_kept(wire):
    sequences = wire.fill(1)
    consumer = wire.consume()
    consumer.take(1)
    consumer.settle(ack=sequences * 2, requeue=sequences * 2)
    assert marks(consumer.take(1)) == [(0, True, 1)]


@pytest.mark.parametrize("batch", [1, 2, 4, 12])
def test_consumers_share_in_turn(wire, batch):
    consumers = [wire.consume() for _ in range(3)]
    sequences = [each for _ in range(12 // batch) for each in wire.fill(batch)]
    shares = [[d.sequence for d in consumer.take(4)] for consumer in consumers]
    assert all(share == sorted(share) for share in shares)
    assert sorted(each for share in shares for each in share) == sequences


def test_a_consumer_that_never_reads_holds_up_nobody(wire):
    stuck = wire.consume(prefetch=40)
    wire.publish(*[message(body=bytes(2**20))] * 40)
    wire.fill(500)
    assert marks(wire.drain()) == [(n, False, 0) for n in range(500)]
    stuck.cancel()
    wait_until(lambda: wire.stats() == (40, 0, 0))


def test_frames_fit_a_client_with_default_limits(wire):
    sizes = [3 * 2**20, 2**20, 3 * 2**20, *[50_000] * 200, 4 * 2**20 - 1000]
    wire.publish(*(message(body=bytes(size)) for size in sizes))
    consumer = wire.consume(prefetch=1000)
    consumer.settle(requeue=consumer.take(len(sizes)))
    assert [len(d.message.body) for d in consumer.take(len(sizes))] == sizes


def test_a_cancelled_consumer_s_messages_go_to_the_next(wire):
    wire.fill(2)
    leaving = wire.consume()
    leaving.take(2)
    staying = wire.consume()
    leaving.cancel()
    assert marks(staying.take(2)) == [(0, True, 1), (1, True, 1)]


def test_a_silent_consumer_s_messages_go_to_the_next(start_daemon):
    daemon = start_daemon("--heartbeat", "1s")
    program = "import sys; from tests.wire import Wire; c = Wire(sys.argv[1]).consume(); input()"
    with Wire(daemon.address) as wire:
        wire.queue()
        wire.fill(2)
        command = [sys.executable, "-c", program, daemon.address]
        with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE) as frozen:
            try:
                wait_until(lambda: wire.stats() == (0, 2, 1))
                frozen.send_signal(signal.SIGSTOP)
                assert marks(wire.consume().take(2)) == [(0, True, 1), (1, True, 1)]
            finally:
                frozen.kill()


@pytest.mark.parametrize("actions", [[], ["settle"], ["subscribe", "subscribe"], ["subscribe", ""]])
def test_a_stream_is_one_subscribe_and_then_settles(wire, actions):
    wire.fill(1)
    requests = {
        "subscribe": api.ConsumeRequest(subscribe=api.Subscribe(vhost=wire.vhost, queue="q")),
        "settle": api.ConsumeRequest(settle=api.Settle(ack=[1])),
        "": api.ConsumeRequest(),
    }
    stream = Stream(wire.messaging.Consume)
    for action in actions:
        stream.send(requests[action])
    with refused("INVALID_ARGUMENT", "MALFORMED_REQUEST"):
        stream.finish()
    assert wire.stats() == (1, 0, 0)


def test_a_lone_ack_reaches_the_disk_with_no_other_call_to_carry_it(wire, daemon):
    wire.fill(1)
    consumer = wire.consume()
    consumer.settle(ack=consumer.take(1))
    wait_until(lambda: daemon.metric("exchanged_settlements_total", vhost=wire.vhost) == 1)
    consumer.finish()
