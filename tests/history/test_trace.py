import pytest

from tests.history.past import DELAYED_FANOUT, HOUR_MS, dead_letters_to, kind
from tests.wire import message, refused


def told(trace):
    return [(kind(entry), entry.sequence) for entry in trace.entries]


def places(trace):
    return [(each.sequence, each.state, each.queue or each.exchange) for each in trace.now]


def test_a_story_is_the_same_from_each_of_its_sequences_and_its_id(wire, past):
    wire.exchange("later", *DELAYED_FANOUT)
    wire.queue("dead")
    wire.queue("copy")
    wire.queue("q", dead_letters_to("dead"))
    wire.bind("later", queue="q")
    wire.publish(message(key="other"), message("later", "k", b"b", {"x-delay": 1}, message_id="m"))
    past.settle("reject")
    past.wait_for("dead", 1)
    past.redrive("dead")
    past.settle("ack")
    past.replay(reached_queue="dead", to_queue="copy")

    trace = past.trace(2)
    assert [(kind(e), e.sequence, e.source) for e in trace.entries] == [
        ("published", 2, 0),
        ("released", 3, 2),
        ("delivered", 3, 0),
        ("rejected", 3, 0),
        ("dead_lettered", 4, 3),
        ("redriven", 5, 4),
        ("delivered", 5, 0),
        ("acked", 5, 0),
        ("replayed", 6, 4),
    ]
    assert places(trace) == [(6, "ready", "copy")]
    assert (trace.entries[0].message.message_id, trace.entries[0].message.body) == ("m", b"")
    assert not trace.HasField("incomplete_before")
    assert [past.trace(sequence) for sequence in (3, 4, 5, 6)] == [trace] * 4
    assert past.trace(message_id="m") == trace


def test_every_sequence_is_found_among_records_without_one(wire, past):
    wire.queue()
    for batch in range(1, 8):
        wire.fill(batch)
        for number in range(batch * 5 % 7):
            wire.queue(f"{batch}-{number}")
    for sequence in range(1, 29):
        assert told(past.trace(sequence)) == [("published", sequence)]


def test_a_purge_or_delete_is_told_only_if_it_took_the_message(wire, past):
    wire.queue()
    wire.fill(3)
    past.settle("ack")
    past.call("Pull", queue="q", max_messages=1)
    wire.call("PurgeQueue", name="q")
    assert places(past.trace(2)) == [(2, "unacked", "q")]
    wire.call("DeleteQueue", name="q")
    assert [[name for name, _ in told(past.trace(each))] for each in (1, 2, 3)] == [
        ["published", "delivered", "acked"],
        ["published", "delivered", "queue_deleted"],
        ["published", "queue_purged"],
    ]
    assert places(past.trace(2)) == []


def test_a_delay_is_followed_to_its_end(wire, past):
    wire.exchange("later", *DELAYED_FANOUT)
    held = message("later", headers={"x-delay": HOUR_MS})
    wire.publish(held, held, held)
    past.call("CancelDelayed", exchange="later", sequence=1)
    past.call("RescheduleDelayed", exchange="later", sequence=2, delay={"seconds": 7200})
    trace = past.trace(2)
    assert places(trace) == [(2, "delayed", "later")]
    assert trace.now[0].due_time == trace.entries[1].due_time != trace.entries[0].due_time
    past.call("CancelDelayed", exchange="later", all=True)
    wire.publish(held)
    wire.call("DeleteExchange", name="later")
    assert [[name for name, _ in told(past.trace(each))] for each in (1, 2, 3, 4)] == [
        ["published", "cancelled"],
        ["published", "rescheduled", "cancelled"],
        ["published", "cancelled"],
        ["published", "exchange_deleted"],
    ]


def test_a_duplicate_belongs_to_the_story_of_the_first_publish(wire, past):
    for _ in range(2):
        wire.publish(message(idempotency_key="k"))
    assert told(past.trace(1)) == told(past.trace(2)) == [("published", 1), ("published", 2)]


def test_an_id_finds_every_message_that_has_it_and_no_other(wire, past):
    lookalike = message(message_id="m").SerializeToString()
    wire.publish(
        message(message_id="m"),
        message(message_id="mm"),
        message(body=lookalike),
        message(message_id="m"),
    )
    assert told(past.trace(message_id="m")) == [("published", 1), ("published", 4)]


def test_too_long_a_story_is_cut_short(wire, past):
    wire.publish(*[message(message_id="m")] * 6000)
    trace = past.trace(message_id="m")
    assert trace.truncated
    assert [entry.sequence for entry in trace.entries] == list(range(1, 5001))


@pytest.mark.parametrize(
    ("which", "code", "reason"),
    [
        ({"sequence": 0}, "NOT_FOUND", "MESSAGE_NOT_FOUND"),
        ({"sequence": 2}, "NOT_FOUND", "MESSAGE_NOT_FOUND"),
        ({"message_id": "other"}, "NOT_FOUND", "MESSAGE_NOT_FOUND"),
        ({"message_id": ""}, "INVALID_ARGUMENT", "MALFORMED_REQUEST"),
        ({}, "INVALID_ARGUMENT", "MALFORMED_REQUEST"),
    ],
)
def test_what_names_no_message_is_refused(wire, past, which, code, reason):
    wire.publish(message(message_id="m"))
    with refused(code, reason):
        past.trace(**which)


def test_a_story_says_when_a_dead_letter_cycle_has_ended_it(wire, past):
    wire.queue("q", {"x-max-length": 0, **dead_letters_to("back")})
    wire.queue("back", {"x-max-length": 0, **dead_letters_to("q")})
    wire.fill(1)
    passes = [entry for entry in past.trace(1).entries if entry.outcome]
    assert [(e.queues, e.cycle_queues) for e in passes] == [
        (["q"], []),
        (["back"], []),
        ([], ["q"]),
    ]
