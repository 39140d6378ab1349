"""History across a crash, and once retention has dropped some of it."""

import pytest

from tests.harness import wait_until
from tests.history.past import DELAYED_FANOUT, HOUR_MS, Past, dead_letters_to, kind, kinds, now
from tests.wire import Wire, message, refused


@pytest.fixture
def short(start_daemon):
    daemon = start_daemon("--retain-bytes", "2MiB")
    with Wire(daemon.address) as wire:
        yield daemon, wire, Past(wire)
    assert "Traceback" not in daemon.log, daemon.log


def test_history_and_a_replay_outlast_a_crash(short):
    daemon, wire, past = short
    wire.publish(message("amq.direct", "k", b"lost", message_id="m"))
    before = now()
    wire.queue()
    wire.bind("amq.direct", "k", queue="q")
    past.replay()
    seen = past.log(bodies=True), past.trace(message_id="m")
    daemon.crash_and_restart()
    assert (past.log(bodies=True), past.trace(message_id="m")) == seen
    assert not wire.call("ListQueues", at_time=before).queues
    assert [(d.origin, d.message.body) for d in wire.drain()] == [(1, b"lost")]


def test_asking_for_what_was_dropped_tells_how_far_history_reaches(short):
    daemon, wire, past = short
    wire.queue()
    wire.bind("amq.direct", "k", queue="q")
    wire.publish(message("amq.topic"))
    then = now()
    past.outlive()
    daemon.crash_and_restart()
    for ask in (
        lambda: past.log(position=1),
        lambda: past.log(since_time=then),
        lambda: past.log(until_time=then),
        lambda: past.trace(1),
        lambda: past.replay(since_time=then),
        lambda: wire.call("ListBindings", at_time=then),
    ):
        with refused("OUT_OF_RANGE", "HISTORY_DROPPED") as error:
            ask()
        assert "history reaches back to 2" in error.text


def test_all_that_history_is_said_to_have_can_be_had(short):
    daemon, wire, past = short
    wire.queue()
    wire.bind("amq.direct", "k", queue="q")
    past.outlive()
    wire.call("DeleteQueue", name="q")
    # With room to spare, history stands still.
    daemon.flags = ()
    daemon.crash_and_restart()
    history = past.call("GetHistory")
    since = history.since_time
    log = past.log()
    assert log == past.log(since_time=since) == past.log(position=history.first_position)
    assert (log[0].position, log[0].sequence) == (history.first_position, history.first_sequence)
    assert [each.key for each in wire.call("ListBindings", at_time=since).bindings] == ["k"]
    assert not past.trace(history.first_sequence).HasField("incomplete_before")
    chosen = past.replay(since_time=since, dry_run=True).chosen
    assert chosen == history.next_sequence - history.first_sequence


def test_a_story_that_began_before_history_is_told_from_there(short):
    _, wire, past = short
    wire.exchange("later", *DELAYED_FANOUT)
    wire.queue("dead")
    wire.queue("idle")
    wire.queue("purged")
    wire.queue("q", dead_letters_to("dead"))
    wire.publish(
        message(message_id="rejected"),
        message(key="idle", message_id="idle"),
        message(key="purged"),
        message("later", headers={"x-delay": HOUR_MS}),
    )
    past.outlive()
    wire.call("PurgeQueue", name="purged")
    past.settle("reject")
    past.wait_for("dead", 1)
    (letter,) = past.log(position=past.call("GetHistory").last_position - 3, queue="dead")

    def story(*args, **kwargs):
        trace = past.trace(*args, **kwargs)
        assert trace.HasField("incomplete_before")
        return [kind(entry) for entry in trace.entries], [each.state for each in trace.now]

    rejected = ["delivered", "rejected", "dead_lettered"], ["ready"]
    assert story(1) == story(letter.sequence) == story(message_id="rejected") == rejected
    assert story(2) == story(message_id="idle") == ([], ["ready"])
    assert story(3) == (["queue_purged"], [])
    assert story(4) == ([], ["delayed"])


def test_a_reader_that_stalls_holds_nothing_up_and_learns_what_it_missed(short):
    daemon, wire, past = short
    with Wire(daemon.address, options=[("grpc.http2.bdp_probe", 0)]) as other:
        call = Past(other).call("ReadLog", follow=True, bodies=True, kinds=kinds("published"))
        next(call)
        for _ in range(48):
            wire.publish(message(body=bytes(512 * 1024)))
        past.outlive()
        sequences = []
        with refused("OUT_OF_RANGE", "HISTORY_DROPPED"):
            for response in call:
                sequences += [entry.sequence for entry in response.entries]
    assert sequences == list(range(1, len(sequences) + 1))


def test_a_follower_is_told_when_the_daemon_stops(short):
    daemon, _, past = short
    call = past.call("ReadLog", follow=True)
    next(call)
    assert daemon.stop() == 0
    with refused("UNAVAILABLE", "STOPPING"):
        next(call)


def test_a_replay_of_a_full_history_does_not_push_out_its_own_input(start_daemon):
    daemon = start_daemon("--retain-bytes", "12MiB")
    with Wire(daemon.address) as wire:
        past = Past(wire)
        for _ in range(23):
            wire.publish(*[message("amq.fanout", body=bytes(10_000))] * 50)
        wire.queue()
        assert past.call("GetHistory").first_sequence == 1
        assert past.replay(to_queue="q").routed == wire.stats()[0] == 23 * 50
        wait_until(lambda: past.call("GetHistory").first_sequence > 1)
