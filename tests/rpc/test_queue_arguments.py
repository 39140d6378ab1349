"""What the door adds to tests/engine/test_lifecycle.py: checks, the real clock, and kills."""

import pytest

from exchanged.v1 import messaging_pb2 as api
from tests.harness import wait_until
from tests.wire import Wire, message, refused


def call(wire, method, **fields):
    request = getattr(api, f"{method}Request")(vhost=wire.vhost, queue="q", **fields)
    return getattr(wire.messaging, method)(request, timeout=60, wait_for_ready=True)


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("x-message-ttl", -1),
        ("x-message-ttl", "5000"),
        ("x-message-ttl", 2**62),
        ("x-max-length", 1.5),
        ("x-max-length-bytes", True),
        ("x-delivery-limit", float("inf")),
        ("x-expires", 0),
        ("x-overflow", "reject-publish-dlx"),
        ("x-dead-letter-exchange", None),
        ("x-dead-letter-routing-key", "without an exchange"),
        ("x-single-active-consumer", 1),
    ],
)
def test_a_wrong_argument_is_named(wire, name, wrong):
    with refused("INVALID_ARGUMENT", "INVALID_ARGUMENT") as error:
        wire.queue("q", {name: wrong})
    assert name in error.text


def test_declaring_with_other_arguments_shows_both(wire):
    wire.queue("q", {"x-max-length": 5})
    with refused("ALREADY_EXISTS", "QUEUE_MISMATCH") as error:
        wire.queue("q", {"x-max-length": 6})
    assert "x-max-length=5" in error.text
    assert "x-max-length=6" in error.text
    assert wire.call("GetQueue", name="q").queue.arguments["x-max-length"].int_value == 5


@pytest.mark.parametrize("seconds", [-1, 2**62])
def test_a_duration_out_of_range_is_refused(wire, seconds):
    wire.queue()
    duration = {"seconds": seconds}
    for attempt in (
        lambda: wire.publish(message(ttl=duration)),
        lambda: call(wire, "Pull", lease=duration),
        lambda: call(wire, "SettlePulled", settle={"requeue_after": duration}),
    ):
        with refused("INVALID_ARGUMENT", "INVALID_DURATION"):
            attempt()


def test_a_full_queue_refuses_a_whole_publish(wire):
    wire.queue("q", {"x-max-length": 1, "x-overflow": "reject-publish"})
    with refused("RESOURCE_EXHAUSTED", "QUEUE_FULL"):
        wire.fill(2)
    assert wire.stats() == (0, 0, 0)


def test_an_idle_daemon_expires_dead_letters_and_wakes(daemon, wire):
    wire.queue("q")
    wire.queue("short", {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "q"})
    wire.queue("lossy", {"x-message-ttl": 1, "x-dead-letter-exchange": "absent"})
    wire.publish(message("", "short", ttl={"nanos": 10**7}), message("", "lossy"))
    consumer = wire.consume()
    (dead,) = consumer.take(1)
    settle = api.Settle(requeue=[dead.sequence], requeue_after={"nanos": 10**8})
    consumer.send(api.ConsumeRequest(settle=settle))
    assert consumer.take(1)[0].returns == 1

    def metric(name, **labels):
        return daemon.metric(f"exchanged_{name}_total", vhost=wire.vhost, **labels)

    wait_until(lambda: metric("dead_letters", queue="lossy", outcome="unrouted") == 1)
    assert (metric("drops", cause="expired"), metric("dead_letters", outcome="routed")) == (2, 1)


def test_a_lease_and_a_pause_outlast_a_kill(start_daemon):
    daemon = start_daemon()
    with Wire(daemon.address) as wire:
        wire.queue()
        wire.fill(5)
        pulled = call(wire, "Pull", max_messages=3, lease={"seconds": 3600})
        pause = {"requeue": [1], "requeue_after": {"seconds": 3600}}
        call(wire, "SettlePulled", lease_id=pulled.lease_id, settle=pause)
        daemon.crash_and_restart()
        stats = wire.call("GetQueue", name="q").stats
        assert (stats.ready, stats.unacked, stats.waiting) == (2, 2, 1)
        late = call(wire, "SettlePulled", lease_id=pulled.lease_id, settle={"ack": [1, 2, 3, 4]})
        assert late.settled == 2
        assert call(wire, "Pull").lease_id > pulled.lease_id


def test_a_peek_takes_nothing_and_large_messages_come_a_frame_at_a_time(wire):
    wire.queue()
    assert call(wire, "Pull") == api.PullResponse()
    wire.publish(*[message(body=bytes(2**20))] * 5)
    peeked = call(wire, "Peek", max_messages=5, after_sequence=1)
    assert [d.sequence for d in peeked.deliveries] == [2, 3]
    pulled = call(wire, "Pull", max_messages=5)
    assert [(d.sequence, d.redelivered) for d in pulled.deliveries] == [(1, False), (2, False)]
    assert wire.stats() == (3, 2, 0)
