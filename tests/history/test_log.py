import pytest
from google.protobuf.timestamp_pb2 import Timestamp

from tests.history.past import DELAYED_FANOUT, HOUR_MS, dead_letters_to, kind, kinds, now, outcome
from tests.wire import message, refused

MIB = 1 << 20


def test_a_new_virtual_host_has_an_empty_history(past):
    history = past.call("GetHistory")
    assert (history.first_position, history.last_position) == (1, 0)
    assert (history.first_sequence, history.next_sequence) == (1, 1)
    assert not history.HasField("since_time")
    assert [(len(r.entries), r.next_position) for r in past.call("ReadLog")] == [(0, 1)]


def test_changes_of_topology_are_told_in_order(wire, past):
    wire.exchange("e", "topic")
    wire.queue()
    wire.bind("e", "a.*", queue="q")
    wire.unbind("e", "a.*", queue="q")
    wire.call("DeleteQueue", name="q")
    wire.call("DeleteExchange", name="e")
    log = past.log()
    assert [(e.position, kind(e), e.exchange, e.queue, e.binding.key) for e in log] == [
        (1, "exchange_declared", "e", "", ""),
        (2, "queue_declared", "", "q", ""),
        (3, "bound", "", "", "a.*"),
        (4, "unbound", "", "", "a.*"),
        (5, "queue_deleted", "", "q", ""),
        (6, "exchange_deleted", "e", "", ""),
    ]
    assert (log[0].declared_exchange.type, log[1].declared_queue.name) == ("topic", "q")


def test_each_message_of_a_batch_has_its_own_outcome(wire, past):
    wire.queue()
    wire.exchange("later", *DELAYED_FANOUT)
    stream = wire.publish_stream()
    stream.send(
        wire.frame(
            message(body=b"one", idempotency_key="k"),
            message("amq.topic", "lost"),
            message("later", headers={"x-delay": HOUR_MS}),
            message("missing"),
            message(idempotency_key="k"),
            message(),
        )
    )
    stream.finish()
    log = past.log(kinds=kinds("published"))
    assert [(e.sequence, outcome(e), e.exchange, e.queues, e.holders, e.source) for e in log] == [
        (1, "routed", "", ["q"], [], 0),
        (2, "unrouted", "amq.topic", [], [], 0),
        (3, "delayed", "later", [], ["later"], 0),
        (4, "refused", "", [], [], 0),
        (5, "duplicate", "", [], [], 1),
        (6, "routed", "", ["q"], [], 0),
    ]
    assert [e.sequence for e in log if e.HasField("message")] == [1, 2, 3, 6]
    assert log[2].due_time.ToNanoseconds() - log[2].time.ToNanoseconds() == HOUR_MS * 10**6
    assert log[0].message.body == b""
    assert past.log(kinds=kinds("published"), bodies=True)[0].message.body == b"one"


def test_what_happens_in_a_queue_is_told_with_its_cause(wire, past):
    wire.queue("dead")
    wire.queue("q", {"x-max-length": 1, **dead_letters_to("dead")})
    wire.fill(1)
    past.settle("requeue", requeue_after={"nanos": 1_000_000})
    past.wait_for("q", 1)
    wire.fill(1)
    past.wait_for("dead", 1)
    past.settle("ack")
    assert [(kind(e), e.sequence, e.cause) for e in past.log(queue="q")[1:]] == [
        ("published", 1, ""),
        ("delivered", 1, ""),
        ("returned", 1, "requeued"),
        ("woken", 1, ""),
        ("published", 2, ""),
        ("dropped", 1, "maxlen"),
        ("dead_lettered", 3, "maxlen"),
        ("delivered", 2, ""),
        ("acked", 2, ""),
    ]


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({"exchange": "e"}, ["exchange_declared 0", "bound 0", "published 1", "published 2"]),
        ({"exchange": ""}, ["published 3"]),
        ({"queue": "a"}, ["queue_declared 0", "bound 0", "published 1", "queue_purged 0"]),
        ({"queue": ""}, []),
        ({"outcomes": ["OUTCOME_UNROUTED"]}, ["published 2"]),
        ({"kinds": kinds("bound", "queue_purged")}, ["bound 0", "queue_purged 0"]),
        ({"exchange": "e", "outcomes": ["OUTCOME_ROUTED"]}, ["published 1"]),
        ({"position": 6}, ["queue_purged 0"]),
        ({"position": 2**64 - 1}, []),
        ({"end": True}, []),
    ],
)
def test_an_entry_must_pass_every_filter(wire, past, filters, expected):
    wire.exchange("e", "direct")
    wire.queue("a")
    wire.queue("b")
    wire.bind("e", "a", queue="a")
    wire.publish(message("e", "a"), message("e", "b"), message("", "b"))
    wire.call("PurgeQueue", name="a")
    assert [f"{kind(e)} {e.sequence}" for e in past.log(**filters)] == expected


def test_a_period_includes_its_start_and_not_its_end(wire, past):
    for _ in range(9):
        wire.publish(message())
    times = [entry.time for entry in past.log()]
    for start in range(9):
        for end in range(start, 9):
            found = past.log(since_time=times[start], until_time=times[end])
            assert [entry.sequence - 1 for entry in found] == list(range(start, end))
    first, last = Timestamp(seconds=-62_135_596_800), Timestamp(seconds=253_402_300_799)
    assert len(past.log(since_time=first, until_time=last)) == 9
    assert past.log(since_time=last) == past.log(until_time=first) == []


@pytest.mark.parametrize(
    "fields",
    [
        {"since_time": {"seconds": 2**63 - 1}},
        {"until_time": {"seconds": -(2**63)}},
        {"since_time": {"nanos": -1}},
        {"kinds": [99]},
        {"outcomes": [0]},
    ],
)
def test_a_senseless_request_is_refused(past, fields):
    with refused("INVALID_ARGUMENT", "MALFORMED_REQUEST"):
        past.log(**fields)


def test_a_large_record_is_spread_over_small_responses(wire, past):
    sizes = [*[300_000] * 9, 3_900_000, *[10] * 5000]
    wire.publish(*(message(body=bytes(size)) for size in sizes))
    # The channel refuses a response above 4 MiB.
    responses = list(past.call("ReadLog", bodies=True))
    assert [len(e.message.body) for r in responses for e in r.entries] == sizes
    assert [r.next_position for r in responses] == [1] * (len(responses) - 1) + [2]


def test_a_follower_gets_what_comes_until_its_virtual_host_goes(wire, past):
    wire.queue()
    call = past.call("ReadLog", end=True, follow=True)
    assert (first := next(call)).next_position == 2
    assert not first.entries
    for sequence in (1, 2, 3):
        wire.publish(message())
        assert [entry.sequence for entry in next(call).entries] == [sequence]
    wire.call("DeleteVhost", name=wire.vhost)
    with refused("NOT_FOUND", "VHOST_NOT_FOUND"):
        next(call)


def test_a_follower_ends_at_its_time_though_nothing_happens(wire, past):
    wire.queue()
    soon = Timestamp()
    soon.FromNanoseconds(now().ToNanoseconds() + 200_000_000)
    assert [kind(e) for e in past.log(follow=True, until_time=soon)] == ["queue_declared"]


def test_a_follower_waits_for_a_start_that_is_still_to_come(wire, past):
    call = past.call("ReadLog", position=2, follow=True)
    next(call)
    wire.publish(message())
    wire.publish(message())
    assert [entry.position for entry in next(call).entries] == [2]
    call.cancel()
