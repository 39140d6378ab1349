"""Queue arguments, ttl, requeue_after and leases, on a clock that the test turns.

Every test runs twice: as it is, and with a restart from the store after each step of the clock.
"""

import pytest
from google.protobuf.duration_pb2 import Duration

from exchanged.engine.commands.consuming import (
    CloseSession,
    Peek,
    Pull,
    SettlePulled,
    Subscribe,
    Unsubscribe,
)
from exchanged.engine.commands.resending import Redrive, ReplayMessages, Source
from exchanged.engine.commands.topology import DeclareQueue, DeleteQueue, PurgeQueue
from exchanged.engine.sessions import Session
from exchanged.engine.subscription import Settlement, Subscription
from exchanged.errors import Reason
from exchanged.maintenance.verify import check
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED as ACK
from exchanged.v1.event_pb2 import SETTLEMENT_REJECTED as REJECT
from exchanged.v1.event_pb2 import SETTLEMENT_REQUEUED as REQUEUE
from exchanged.v1.messaging_pb2 import ConsumeResponse
from exchanged.v1.topology_pb2 import Queue
from tests.rig import MS, publishing
from tests.wire import message, table, value

TO_DEAD = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "dead"}


@pytest.fixture(params=["running", "restarting"])
def later(request, rig):
    rig.restart(tail_bytes=100, retain_bytes=0, step_bytes=5000)
    rig.queue("dead")

    def move(milliseconds):
        if request.param == "restarting":
            rig.restart()
        rig.run(milliseconds)

    yield move
    rig.store.close()
    assert check(rig.path, "/") == []


def lettered(text, **fields):
    return [message(body=letter.encode(), **fields) for letter in text]


def ttl(milliseconds):
    return {"ttl": Duration(seconds=milliseconds // 1000, nanos=milliseconds % 1000 * MS)}


def peek(rig, name="q"):
    return list(ConsumeResponse.FromString(rig.do(Peek(name, 10_000, 0))).deliveries)


def text(deliveries):
    return "".join(each.message.body.decode() for each in deliveries)


def deaths(delivery):
    tables = [
        each.table_value.fields for each in delivery.message.headers["x-death"].list_value.values
    ]
    return [
        (t["queue"].string_value, t["reason"].string_value, t["count"].int_value) for t in tables
    ]


def pull(rig, most=1, lease_ms=1000, name="q"):
    pulled = rig.do(Pull(name, most, lease_ms * MS))
    return pulled.lease, list(ConsumeResponse.FromString(pulled.frame).deliveries)


def settle(rig, pulled, how, wait_ms=0, name="q"):
    lease, deliveries = pulled
    return rig.do(SettlePulled(name, lease, {how: [d.sequence for d in deliveries]}, wait_ms * MS))


def test_a_message_expires_on_time_wherever_it_stands(rig, later):
    rig.queue("q", {"x-message-ttl": 1000, **TO_DEAD})
    rig.publish(*lettered("a"), *lettered("b", **ttl(100)), *lettered("c", **ttl(5000)))
    later(99.999)
    rig.publish(*lettered("d"))
    assert text(peek(rig)) == "abcd"
    later(0.001)
    assert (text(peek(rig)), text(peek(rig, "dead"))) == ("acd", "b")
    later(900)
    assert (text(peek(rig)), text(peek(rig, "dead"))) == ("d", "bac")
    later(100)
    assert text(peek(rig, "dead")) == "bacd"


def staggered(text, first_ms=1100, apart_ms=100):
    return [
        message(body=letter.encode(), **ttl(first_ms + n * apart_ms))
        for n, letter in enumerate(text)
    ]


def deadline_rows(rig):
    with rig.store.read() as tables:
        return len(list(tables.deadlines))


def test_ttls_that_share_a_row_each_end_on_time(rig, later):
    rig.queue("q", TO_DEAD)
    rig.publish(*reversed(staggered("abcd")))
    assert deadline_rows(rig) == 1
    later(1000)
    for dead in ("a", "ab", "abc", "abcd"):
        later(99.999)
        assert text(peek(rig, "dead")) == dead[:-1]
        later(0.001)
        assert text(peek(rig, "dead")) == dead
    assert deadline_rows(rig) == 0


def test_a_consumed_message_never_gets_a_row_of_its_own(rig, later):
    rig.queue()
    rig.publish(*staggered("abcdef"))
    settle(rig, pull(rig, 4), ACK)
    later(1000)
    assert deadline_rows(rig) == 2


@pytest.mark.parametrize(("out_until", "left"), [(100, "abc"), (1000, "abc"), (1200, "c")])
def test_a_shared_ttl_that_ends_while_it_is_out_is_not_undone_by_the_clock(rig, out_until, left):
    rig.queue()
    rig.publish(*staggered("abc"))
    pulled = pull(rig, 3, lease_ms=9000)
    rig.run(out_until)
    rig.run(-out_until)
    settle(rig, pulled, REQUEUE)
    assert text(peek(rig)) == left
    rig.run(1300)
    assert not peek(rig)


def test_a_message_may_return_in_the_turn_that_takes_its_shared_row_apart(rig):
    rig.queue()
    rig.publish(*staggered("abc"))
    pulled = pull(rig, 3, lease_ms=9000)
    rig.now += 1150 * MS
    settle(rig, pulled, REQUEUE)
    assert text(peek(rig)) == "bc"


def test_a_queue_delivers_while_its_shared_rows_are_taken_apart(rig):
    rig.queue()
    rig.publish(*staggered("a" * 3000, first_ms=5000, apart_ms=1))
    rig.now += 4000 * MS
    rig.submit(Subscribe(consumer := Subscription("q", 1, 0, lambda: None)))
    rig.turn()
    assert (text(rig.receive(consumer)), deadline_rows(rig) < 1000) == ("a", True)
    rig.run(2500)
    assert len(peek(rig)) == 1499


def test_a_dead_letter_says_how_it_died_as_rabbitmq_does(rig, later):
    rig.queue("q", TO_DEAD)
    rig.bind("amq.topic", "#", queue="q")
    rig.publish(message("amq.topic", "k", b"a", {"mine": 1}, message_id="m", **ttl(1500)))
    published = rig.now
    later(2000)
    (dead,) = peek(rig, "dead")
    death = {"queue": "q", "reason": "expired", "exchange": "amq.topic"}
    headers = {f"x-{when}-death-{k}": v for when in ("first", "last") for k, v in death.items()}
    time = value(None)
    time.time_value.seconds = rig.now // 10**9
    death |= {"count": 1, "time": time, "routing-keys": ["k"], "original-expiration": "1500"}
    headers |= {"mine": 1, "x-death": [death]}
    assert dead.message == message("", "dead", b"a", headers, message_id="m")
    assert (dead.sequence, dead.origin, dead.publish_time.ToNanoseconds()) == (2, 1, published)


@pytest.mark.parametrize("own", [False, True])
def test_a_held_message_does_not_expire_until_it_comes_back(rig, later, own):
    rig.queue("q", TO_DEAD if own else {"x-message-ttl": 100, **TO_DEAD})
    rig.publish(*lettered("ab", **(ttl(100) if own else {})))
    a, b = pull(rig), pull(rig)
    later(500)
    assert (settle(rig, a, ACK), settle(rig, b, REQUEUE)) == (1, 1)
    assert (text(peek(rig)), text(peek(rig, "dead"))) == ("", "b")


def test_a_ttl_that_has_ended_stays_ended_when_the_clock_is_set_back(rig, later):
    rig.queue()
    rig.publish(*lettered("a", **ttl(100)), *lettered("b", **ttl(900)))
    pulled = pull(rig, 2)
    later(500)
    later(-500)
    settle(rig, pulled, REQUEUE)
    assert text(peek(rig)) == "b"


def test_with_a_ttl_of_zero_only_a_waiting_consumer_gets_it(rig):
    rig.queue("q", {"x-message-ttl": 0})
    consumer = rig.subscribe(prefetch=1)
    rig.publish(*lettered("ab"))
    assert (text(rig.receive(consumer)), text(peek(rig))) == ("a", "")


def test_a_flood_of_expiries_delivers_none_of_them(rig):
    rig.queue()
    rig.publish(*(message(**ttl(n)) for n in range(1, 2000)), *lettered("a"))
    rig.restart()
    rig.now += 10**10
    assert text(received := rig.receive(rig.subscribe())) == "a"
    assert len(received) == 1


def test_the_ttl_of_a_delayed_message_starts_in_its_queue(rig, later):
    rig.exchange("e", "x-delayed-message", {"x-delayed-type": "fanout"})
    rig.queue()
    rig.bind("e", queue="q")
    rig.publish(message("e", "", b"a", {"x-delay": 1000}, **ttl(100)))
    later(1000)
    later(99)
    assert text(peek(rig)) == "a"
    later(1)
    assert text(peek(rig)) == ""


@pytest.mark.parametrize("bound", [{"x-max-length": 3}, {"x-max-length-bytes": 3}])
def test_a_bound_drops_the_head_and_counts_only_what_is_ready(rig, later, bound):
    rig.queue("q", bound | TO_DEAD)
    rig.publish(*lettered("ab"))
    pulled = pull(rig)
    rig.publish(*lettered("cdef"))
    later(1)
    assert (text(peek(rig)), text(peek(rig, "dead"))) == ("def", "bc")
    settle(rig, pulled, REQUEUE)
    assert deaths(peek(rig, "dead")[-1]) == [("q", "maxlen", 1)]


@pytest.mark.parametrize("bound", [{"x-max-length": 2}, {"x-max-length-bytes": 2}])
def test_a_full_queue_that_rejects_keeps_the_message_from_every_queue(rig, later, bound):
    rig.queue("q", bound | {"x-overflow": "reject-publish"})
    rig.exchange("e", "x-delayed-message", {"x-delayed-type": "fanout"})
    for name in ("q", "dead"):
        rig.bind("e", queue=name)
    sent = [*lettered("abc", exchange="e"), *lettered("d", exchange="e", headers={"x-delay": 5})]
    assert {n: why.reason for n, why in rig.publish(*sent).refusals.items()} == {
        2: Reason.QUEUE_FULL
    }
    later(5)
    assert text(peek(rig)) == text(peek(rig, "dead")) == "abd"
    pull(rig, 2)
    assert list(rig.publish(*lettered("ef")).refusals) == [1]


def test_what_consumers_take_at_once_needs_no_room(rig):
    rig.queue("q", {"x-max-length": 1, "x-overflow": "reject-publish"})
    rig.subscribe(prefetch=3)
    assert list(rig.publish(*lettered("abcde")).refusals) == [4]


def test_a_message_that_returns_too_often_is_dead_lettered(rig, later):
    rig.queue("q", {"x-delivery-limit": 2, **TO_DEAD})
    rig.publish(*lettered("a"))
    settle(rig, pull(rig), REQUEUE)
    pull(rig)
    later(1000)
    assert [d.returns for d in peek(rig)] == [2]
    settle(rig, pull(rig), REQUEUE, wait_ms=10)
    assert [deaths(d) for d in peek(rig, "dead")] == [[("q", "delivery_limit", 1)]]
    later(10)
    assert not peek(rig)


def test_a_retry_loop_with_a_consumer_in_it_goes_on_and_counts(rig, later):
    rig.queue("q", {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "wait"})
    back = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "q"}
    rig.queue("wait", {"x-message-ttl": 10, **back})
    rig.publish(*lettered("a"))
    for _ in range(3):
        settle(rig, pull(rig), REJECT)
        later(10)
    (delivery,) = peek(rig)
    assert (deaths(delivery), delivery.origin) == (
        [("wait", "expired", 3), ("q", "rejected", 3)],
        1,
    )


@pytest.mark.parametrize("rule", [{"x-message-ttl": 0}, {"x-max-length": 0}])
@pytest.mark.parametrize("delay", [0, 5])
def test_a_cycle_without_a_consumer_ends(rig, later, rule, delay):
    rig.exchange("e", "x-delayed-message", {"x-delayed-type": "fanout"})
    for name in "pqr":
        rig.queue(name, {"x-dead-letter-exchange": "e", **rule})
        rig.bind("e", queue=name)
    rig.publish(message(headers={"x-delay": delay}))
    for _ in range(4):
        later(5)
    state = rig.vhost.state
    assert (sum(map(len, state.queues.values())), state.held["e"]) == (0, 0)


def test_a_dead_letter_is_delayed_again_and_keeps_its_origin(rig, later):
    rig.exchange("e", "x-delayed-message", {"x-delayed-type": "fanout"})
    rig.queue("q", {"x-dead-letter-exchange": "e"})
    rig.bind("e", queue="q")
    rig.publish(message("e", headers={"x-delay": 100}))
    later(100)
    settle(rig, pull(rig), REJECT)
    later(99)
    assert not peek(rig)
    later(1)
    assert [(d.sequence, d.origin) for d in peek(rig)] == [(4, 1)]


@pytest.mark.parametrize("forged", ["text", [1, {"queue": 5, "count": "many"}], [{}]])
def test_nothing_in_a_message_stops_its_dead_lettering(rig, forged):
    rig.exchange("e", "x-delayed-message", {"x-delayed-type": "fanout"})
    rig.queue("dead")
    rig.bind("e", queue="dead")
    rig.queue("q", {"x-dead-letter-exchange": "e", "x-max-length": 0})
    rig.publish(message(headers={"x-death": forged, "x-delay": "soon"}))
    assert deaths(peek(rig, "dead")[0])[0] == ("q", "maxlen", 1)


def test_dead_letters_beyond_one_turn_survive_a_restart(rig):
    rig.queue("dead")
    rig.queue("q", {"x-message-ttl": 10, **TO_DEAD})
    rig.publish(*(message(body=b"%d," % n) for n in range(5000)))
    rig.restart()
    rig.now += 10 * MS
    rig.turn()
    assert rig.vhost.state.queues["q"].pending_dead_letters
    rig.restart()
    rig.run()
    assert text(peek(rig, "dead")) == "".join(f"{n}," for n in range(5000))


def test_requeue_after_hides_a_message_and_returns_it_to_its_place(rig, later):
    rig.queue()
    rig.publish(*lettered("abc"))
    consumer = rig.subscribe(prefetch=1)
    rig.settle(consumer, REQUEUE, rig.receive(consumer), wait_ms=100)
    assert text(rig.receive(consumer)) == "b"
    rig.do(Unsubscribe([consumer]))
    later(99)
    assert text(peek(rig)) == "bc"
    later(1)
    assert [(d.redelivered, d.returns) for d in peek(rig)] == [(True, 1), (True, 1), (False, 0)]


def test_a_waiting_message_expires_and_is_purged_like_a_ready_one(rig, later):
    rig.queue("q", TO_DEAD)
    rig.publish(*lettered("a", **ttl(50)), *lettered("b"))
    settle(rig, pull(rig, 2), REQUEUE, wait_ms=100)
    later(50)
    assert (text(peek(rig, "dead")), rig.do(PurgeQueue("q"))) == ("a", 1)
    later(50)
    assert not peek(rig)


def test_a_lease_holds_until_its_end_and_no_longer(rig, later):
    rig.queue()
    rig.publish(*lettered("abc"))
    lease, (a, b) = pull(rig, 2)
    later(999)
    assert (text(peek(rig)), settle(rig, (lease, [a]), ACK)) == ("c", 1)
    later(1)
    again = pull(rig)
    assert (text(again[1]), again[1][0].returns) == ("b", 1)
    assert (settle(rig, (lease, [b]), ACK), settle(rig, again, ACK)) == (0, 1)


def test_a_single_active_consumer_hands_over_in_order(rig):
    rig.queue("q", {"x-single-active-consumer": True})
    rig.publish(*lettered("abcd"))
    pulled = pull(rig)
    first, second = rig.subscribe(prefetch=2), rig.subscribe()
    assert not first.has_unsent
    settle(rig, pulled, ACK)
    assert (text(rig.receive(first)), text(rig.receive(second)), pull(rig)[1]) == ("bc", "", [])
    rig.do(Unsubscribe([first]))
    assert text(rig.receive(second)) == "bcd"


def test_an_unused_queue_is_deleted(rig):
    queues = rig.vhost.state.queues
    consumer = []
    for use in (
        lambda: rig.queue("q", {"x-expires": 100}),
        lambda: rig.queue("q", {"x-expires": 100.0}),
        lambda: pull(rig),
        lambda: (consumer.append(rig.subscribe()), rig.run(1000)),
        lambda: rig.do(Unsubscribe([consumer[0]])),
    ):
        use()
        rig.run(99)
        assert "q" in queues
    rig.publish(message())
    rig.run(1)
    assert "q" not in queues


def test_a_restart_counts_as_a_use(rig):
    rig.queue("q", {"x-expires": 100})
    rig.restart()
    rig.run(5000)
    assert "q" in rig.vhost.state.queues
    rig.run(100)
    assert "q" not in rig.vhost.state.queues


def test_a_redrive_gives_back_the_old_address_and_leaves_the_rest(rig, later):
    rig.queue("q", TO_DEAD)
    rig.bind("amq.topic", "#", queue="q")
    rig.publish(message("amq.topic", "k", b"a"), message("", "dead", b"b"))
    settle(rig, pull(rig), REJECT)
    done = rig.do(Redrive("dead", 0, 99, 99, dry_run=False))
    later(1)
    assert (done.moved, done.skipped, text(peek(rig, "dead"))) == (1, 1, "b")
    assert [(d.message.exchange, d.message.routing_key, d.origin) for d in peek(rig)] == [
        ("amq.topic", "k", 1)
    ]


def test_a_command_sees_the_messages_of_its_own_turn(rig):
    rig.queue("q", {"x-max-length-bytes": 10})
    rig.submit(publishing(*lettered("ab")))
    assert text(pull(rig, 5)[1]) == "ab"


def via(name):
    return {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": name}


@pytest.mark.parametrize("delay", [0, 5])
def test_deaths_from_before_the_last_publish_end_no_cycle(rig, later, delay):
    rig.exchange("e", "x-delayed-message", {"x-delayed-type": "direct"})
    rig.queue("first", {"x-message-ttl": 10, **via("second"), "x-dead-letter-exchange": "e"})
    rig.queue("second", {"x-message-ttl": 10, **via("q")})
    rig.queue("q")
    rig.bind("e", "second", queue="second")
    headers = {"x-delay": delay}
    for count in (1, 2, 3):
        rig.publish(message("", "first", b"a", headers))
        for _ in range(3):
            later(10)
        _, (delivery,) = pulled = pull(rig)
        settle(rig, pulled, ACK)
        assert deaths(delivery) == [("second", "expired", count), ("first", "expired", count)]
        headers = dict(delivery.message.headers)


def test_deaths_from_before_a_replay_end_no_cycle(rig, later):
    rig.queue("first", {"x-message-ttl": 10, **via("second")})
    rig.queue("second", {"x-message-ttl": 10, **TO_DEAD})
    rig.publish(message("", "first", b"a"))
    later(10)
    later(10)
    (dead,) = peek(rig, "dead")
    rig.do(ReplayMessages([Source(dead.sequence, "", False)], "first", dry_run=False))
    later(10)
    later(10)
    assert text(peek(rig, "dead")) == "aa"


def test_a_publishers_x_death_does_not_choose_the_address_of_a_redriven_message(rig):
    rig.queue("dead")
    rig.queue("q", TO_DEAD)
    forged = {"queue": "q", "reason": "rejected", "exchange": "other", "routing-keys": ["other"]}
    rig.publish(message(headers={"x-death": [forged]}))
    settle(rig, pull(rig), REJECT)
    rig.do(Redrive("dead", 0, 99, 99, dry_run=False))
    assert [(d.message.exchange, d.message.routing_key) for d in peek(rig)] == [("", "q")]


def test_a_delivery_limit_of_minus_one_is_no_limit(rig):
    rig.queue("q", {"x-delivery-limit": -1})
    rig.publish(message())
    for _ in range(30):
        settle(rig, pull(rig), REQUEUE)
    assert [d.returns for d in peek(rig)] == [30]


def flood(rig, name="flooded", count=6000):
    """Each with a deadline of its own, and all of them due in ten seconds."""
    rig.queue("dead")
    rig.queue(name, TO_DEAD)
    rig.publish(*(message("", name, **ttl(1000 + n)) for n in range(count)))


def in_the_flood(rig, turns=2):
    rig.now += 10_000 * MS
    for _ in range(turns):
        rig.turn()
    assert rig.vhost.state.queues["flooded"].ready_count > 1000


@pytest.mark.parametrize("own", [False, True])
def test_a_flood_of_expiries_stops_no_other_queues_deliveries(rig, own):
    flood(rig)
    rig.queue("q", {} if own else {"x-message-ttl": 20_000})
    consumer = rig.subscribe()
    rig.submit(publishing(*lettered("a", **(ttl(20_000) if own else {}))))
    in_the_flood(rig, turns=1)
    assert text(rig.receive(consumer)) == "a"


@pytest.mark.parametrize("timer", ["own ttl", "queue ttl", "requeue_after", "lease"])
def test_a_flood_of_expiries_holds_up_no_other_queues_timers(rig, timer):
    flood(rig)
    rig.queue()
    rig.queue("wait", via("q") | ({"x-message-ttl": 9000} if timer == "queue ttl" else {}))
    if timer.endswith("ttl"):
        rig.publish(message("", "wait", b"a", **(ttl(9000) if timer == "own ttl" else {})))
    else:
        rig.publish(*lettered("a"))
        pulled = pull(rig, lease_ms=9000)
        if timer == "requeue_after":
            settle(rig, pulled, REQUEUE, wait_ms=9000)
    consumer = rig.subscribe()
    in_the_flood(rig)
    assert text(rig.receive(consumer)) == "a"


def test_one_queues_dead_letters_hold_up_no_others(rig):
    for name in ("dead", "other"):
        rig.queue(name)
    rig.queue("flooded", {"x-message-ttl": 10, **TO_DEAD})
    rig.queue("q", {"x-message-ttl": 20, **via("other")})
    rig.publish(*[message("", "flooded")] * 9000, message())
    rig.restart()
    for _ in range(2):
        rig.now += 10 * MS
        rig.turn()
    queues = rig.vhost.state.queues
    assert (len(queues["other"]), bool(queues["flooded"].pending_dead_letters)) == (1, True)


@pytest.mark.parametrize("death", ["own ttl", "queue ttl", "overflow", "rejection"])
@pytest.mark.parametrize("end", ["delete", "purge", "last consumer", "owner", "start", "x-expires"])
def test_what_died_before_its_queue_goes_is_dead_lettered(rig, death, end):
    count, session = 1500, Session()
    rig.restart(step_messages=16)
    rig.queue("dead")
    arguments = TO_DEAD | {
        "queue ttl": {"x-message-ttl": 5000},
        "overflow": {"x-max-length": 0},
    }.get(death, {})
    if end == "x-expires":
        arguments["x-expires"] = 5000
    flags = {"last consumer": "auto_delete", "owner": "exclusive", "start": "transient"}
    queue = Queue(
        name="q", arguments=table(arguments), **{flags[end]: True} if end in flags else {}
    )
    rig.do(DeclareQueue(queue, session=session))
    consumer = Subscription("q", count if death == "rejection" else 1, 0, lambda: None)
    messages = [message(**(ttl(1 + n) if death == "own ttl" else {})) for n in range(count)]
    if death != "overflow":
        rig.publish(*messages)
    rig.do(Subscribe(consumer, session))
    received = [each.sequence for each in rig.receive(consumer)]
    rig.vhost.consumers.settle([Settlement(consumer, REJECT, received)])
    if death == "overflow":
        rig.submit(publishing(*messages))
    rig.now += 5000 * MS
    replies = [rig.submit(Unsubscribe([consumer]))]
    if end in ("start", "x-expires"):
        rig.turn()
        rig.restart()
        rig.turn()
        rig.now += 5000 * MS
    elif end != "last consumer":
        command = {
            "delete": DeleteQueue("q", False, False),
            "purge": PurgeQueue("q"),
            "owner": CloseSession(session),
        }[end]
        replies.append(rig.submit(command))
    rig.run()
    queues = rig.vhost.state.queues
    assert [reply.exception(timeout=0) for reply in replies] == [None] * len(replies)
    assert (len(queues["dead"]), "q" in queues) == (count, end == "purge")
