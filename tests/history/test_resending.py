import pytest

from tests.harness import wait_until
from tests.history.past import DELAYED_FANOUT, dead_letters_to, kind, kinds, now
from tests.wire import message, refused


def bodies(wire, queue="q"):
    return [delivery.message.body for delivery in wire.drain(queue)]


def counts(totals):
    return totals.chosen, totals.routed, totals.unrouted, totals.delayed, totals.refused


def test_unrouted_messages_go_through_todays_bindings(wire, past):
    wire.queue()
    wire.bind("amq.topic", "order.kept", queue="q")
    keys = ["order.lost", "order.kept", "spam", "order.gone"]
    wire.publish(*(message("amq.topic", key, key.encode()) for key in keys))
    wire.bind("amq.topic", "order.*", queue="q")
    end = past.call("GetHistory").last_position

    assert counts(past.replay(outcomes=["OUTCOME_UNROUTED"], dry_run=True)) == (3, 2, 1, 0, 0)
    assert past.call("GetHistory").last_position == end
    assert counts(past.replay(outcomes=["OUTCOME_UNROUTED"])) == (3, 2, 1, 0, 0)
    assert bodies(wire) == [b"order.kept", b"order.lost", b"order.gone"]
    replayed = past.log(kinds=kinds("replayed"))
    assert [(entry.source, entry.sequence) for entry in replayed] == [(1, 5), (3, 6), (4, 7)]


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({}, b"0123"),
        ({"exchange": "amq.topic"}, b"012"),
        ({"exchange": ""}, b"3"),
        ({"pattern": "a.#"}, b"013"),
        ({"pattern": ""}, b"2"),
        ({"reached_queue": "a"}, b"03"),
        ({"outcomes": ["OUTCOME_ROUTED"], "exchange": "amq.topic"}, b"0"),
        ({"exchange": "none"}, b""),
    ],
)
def test_a_message_must_pass_every_filter(wire, past, filters, expected):
    wire.queue()
    wire.queue("a")
    wire.bind("amq.topic", "a.b", queue="a")
    addresses = [("amq.topic", "a.b"), ("amq.topic", "a.c"), ("amq.topic", ""), ("", "a")]
    wire.publish(*(message(*each, b"%d" % n) for n, each in enumerate(addresses)))
    assert past.replay(to_queue="q", **filters).chosen == len(expected)
    assert b"".join(bodies(wire)) == expected


def test_a_period_is_replayed(wire, past):
    wire.queue("copy")
    times = []
    for body in (b"a", b"b", b"c"):
        times.append(now())
        wire.publish(message(body=body))
    past.replay(since_time=times[1], until_time=times[2], to_queue="copy")
    assert bodies(wire, "copy") == [b"b"]


def test_a_long_replay_shows_progress_and_never_takes_its_own_output(wire, past):
    wire.queue()
    for _ in range(5):
        wire.fill(700)
    for round_ in (2, 3):
        responses = list(past.call("Replay"))
        assert len(responses) > 3
        assert [r.done for r in responses] == sorted(r.done for r in responses)
        assert (responses[-1].chosen, responses[-1].done) == (3500, responses[-1].total)
        assert wire.stats()[0] == 3500 * round_


def test_a_story_with_several_passes_is_replayed_once(wire, past):
    wire.queue("dead")
    wire.queue("copy")
    wire.queue("q", dead_letters_to("dead"))
    wire.fill(2)
    past.settle("reject", count=2)
    past.wait_for("dead", 2)
    assert past.replay(to_queue="copy").chosen == 2
    assert bodies(wire, "copy") == [b"0", b"1"]


def test_a_message_that_was_unrouted_when_due_is_not_delayed_again(wire, past):
    wire.queue()
    wire.exchange("later", *DELAYED_FANOUT)
    wire.publish(message("later", body=b"late", headers={"x-delay": 1}))
    wait_until(lambda: past.log(kinds=kinds("released")))
    wire.bind("later", queue="q")
    assert counts(past.replay()) == (1, 1, 0, 0, 0)
    assert bodies(wire) == [b"late"]


def test_a_message_whose_exchange_is_gone_is_counted_as_refused(wire, past):
    wire.exchange("e", "fanout")
    wire.publish(message("e"), message("amq.fanout"))
    wire.call("DeleteExchange", name="e")
    totals = past.replay()
    assert counts(totals) == (2, 0, 1, 0, 1)
    assert 'no exchange "e"' in totals.refusal


def test_a_senseless_replay_or_redrive_is_refused(past):
    with refused("NOT_FOUND", "QUEUE_NOT_FOUND"):
        past.replay(to_queue="missing")
    with refused("INVALID_ARGUMENT", "MALFORMED_REQUEST"):
        past.replay(outcomes=["OUTCOME_DELAYED"])
    with refused("INVALID_ARGUMENT", "NAME_TOO_LONG"):
        past.replay(pattern="#." * 200)
    with refused("NOT_FOUND", "QUEUE_NOT_FOUND"):
        past.redrive("missing")


def test_a_redrive_moves_dead_letters_and_leaves_the_rest(wire, past):
    wire.queue("dead")
    wire.queue("q", dead_letters_to("dead"))
    assert (past.redrive("dead").moved, past.redrive("dead").total) == (0, 0)
    wire.fill(1, "dead")
    wire.fill(2500)
    past.settle("reject", count=2500)
    past.wait_for("dead", 2501)

    paper = past.redrive("dead", dry_run=True)
    assert (paper.moved, paper.skipped, paper.total, wire.stats()[0]) == (2500, 1, 2501, 0)
    assert paper.refusal
    assert past.redrive("dead", limit=1200).moved == wire.stats()[0] == 1200
    assert past.redrive("dead").moved == 1300
    assert bodies(wire) == [b"%d" % n for n in range(2500)]
    assert wire.stats("dead")[0] == 1
    (first, *_) = past.log(kinds=kinds("redriven"))
    assert (kind(first), first.queue, first.queues) == ("redriven", "dead", ["q"])
