"""Exclusive consumers, a stream's own queue, and generated names."""

import pytest

from exchanged.v1.messaging_pb2 import (
    OUTCOME_UNROUTED,
    ConsumeRequest,
    OwnQueue,
    PeekRequest,
    PullRequest,
    Settle,
    Subscribe,
)
from exchanged.v1.topology_pb2 import Queue
from tests.harness import wait_until
from tests.wire import TIMEOUT, Stream, Wire, binding, message, refused, table

DEAD = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "dead"}


def own(*bindings, arguments=None):
    return OwnQueue(bindings=bindings, arguments=table(arguments))


def names(wire):
    return [entry.queue.name for entry in wire.call("ListQueues").queues]


def test_a_generated_name_is_new_each_time_and_only_stands_in_for_an_empty_one(wire):
    first, second, given = (
        wire.call("DeclareQueue", queue=Queue(name=name), generate_name=True).name
        for name in ("", "", "q")
    )
    assert (first[:8], given) == ("amq.gen-", "q")
    assert names(wire) == sorted([first, second, "q"])
    wire.fill(1, first)
    assert len(wire.drain(first)) == 1


@pytest.mark.parametrize("name", ["", "amq.gen-mine"])
def test_a_client_cannot_choose_such_a_name(wire, name):
    with refused("INVALID_ARGUMENT", "RESERVED_NAME"):
        wire.queue(name)


def test_a_call_cannot_own_a_queue(wire):
    with refused("INVALID_ARGUMENT", "INVALID_ARGUMENT") as error:
        wire.call("DeclareQueue", queue=Queue(name="q", exclusive=True))
    assert "own_queue" in error.text
    assert names(wire) == []


@pytest.mark.parametrize(("first", "second"), [(True, False), (False, True), (True, True)])
def test_an_exclusive_consumer_shares_with_nobody_until_the_other_has_left(wire, first, second):
    wire.queue()
    earlier = wire.consume(exclusive=first)
    with refused("FAILED_PRECONDITION", "EXCLUSIVE_CONSUMER"):
        wire.consume(exclusive=second)
    wire.fill(1)
    earlier.take(1)
    earlier.finish()
    assert wire.consume(exclusive=second).take(1)[0].redelivered


def test_an_own_queue_is_named_and_bound_by_the_first_response_and_gone_by_the_last(wire):
    wire.queue("elsewhere")
    bindings = binding("amq.topic", "a.*"), binding("amq.direct", "b", queue="elsewhere")
    stream = Stream(wire.messaging.Consume)
    stream.send(ConsumeRequest(subscribe=Subscribe(vhost=wire.vhost, own_queue=own(*bindings))))
    name = stream.receive().queue
    assert name.startswith("amq.gen-")
    made = wire.call("GetQueue", name=name).queue
    assert made == Queue(name=name, transient=True, auto_delete=True, exclusive=True)
    assert [each.queue for each in wire.call("ListBindings").bindings] == [name] * 2

    wire.publish(message("amq.topic", "a.b"))
    response = stream.receive()
    assert (response.queue, response.deliveries[0].message.routing_key) == ("", "a.b")
    stream.finish()
    assert names(wire) == ["elsewhere"]
    assert wire.publish(message("amq.topic", "a.b")).outcomes == [OUTCOME_UNROUTED]


def test_an_own_queue_goes_however_its_stream_ends(wire, daemon):
    wire.consume(own_queue=own()).cancel()
    wait_until(lambda: not names(wire))

    with Wire(daemon.address, wire.vhost) as other:
        other.consume(own_queue=own())
    wait_until(lambda: not names(wire))

    broken = wire.consume(own_queue=own())
    broken.send(ConsumeRequest())
    with refused("INVALID_ARGUMENT", "MALFORMED_REQUEST"):
        broken.receive()
    wait_until(lambda: not names(wire))


@pytest.mark.parametrize(
    "use",
    [
        lambda wire: wire.queue(),
        lambda wire: wire.consume(),
        lambda wire: wire.consume(own_queue=own()),
        lambda wire: wire.messaging.Pull(PullRequest(vhost=wire.vhost, queue="q"), timeout=TIMEOUT),
    ],
    ids=["declare", "consume", "own", "pull"],
)
def test_an_own_queue_is_locked_against_others(wire, use):
    owner = wire.consume(own_queue=own())
    with refused("FAILED_PRECONDITION", "QUEUE_LOCKED"):
        use(wire)
    wire.fill(1)
    assert len(owner.take(1)) == 1


def test_an_own_queue_stays_open_to_an_operator(wire):
    owner = wire.consume(own_queue=own(), prefetch=1)
    wire.bind("amq.fanout", queue="q")
    wire.publish(*[message("amq.fanout")] * 3)
    owner.take(1)
    assert wire.stats() == (2, 1, 1)
    peek = PeekRequest(vhost=wire.vhost, queue="q", max_messages=5)
    assert len(wire.messaging.Peek(peek, timeout=TIMEOUT).deliveries) == 2
    assert wire.call("PurgeQueue", name="q").dropped == 2
    assert wire.call("DeleteQueue", name="q").dropped == 1
    with refused("NOT_FOUND", "QUEUE_NOT_FOUND"):
        owner.receive()
    wire.queue()
    wire.fill(1)
    assert len(wire.drain()) == 1


def test_an_ordinary_queue_cannot_be_taken_over(wire):
    wire.queue()
    wire.fill(1)
    with refused("FAILED_PRECONDITION", "QUEUE_LOCKED"):
        wire.consume(own_queue=own(binding("amq.fanout")))
    assert (wire.stats(), len(wire.call("ListBindings").bindings)) == ((1, 0, 0), 0)


@pytest.mark.parametrize(
    ("name", "wanted", "code", "reason"),
    [
        ("", own(binding("amq.fanout"), binding("no")), "NOT_FOUND", "EXCHANGE_NOT_FOUND"),
        ("", own(binding("amq.fanout"), binding("")), "INVALID_ARGUMENT", "INVALID_BINDING"),
        ("", own(binding("amq.topic", "k" * 256)), "INVALID_ARGUMENT", "NAME_TOO_LONG"),
        ("", own(*[binding("amq.topic")] * 10_001), "INVALID_ARGUMENT", "TOO_MANY_MESSAGES"),
        ("", own(arguments={"x-odd": 1}), "INVALID_ARGUMENT", "UNKNOWN_ARGUMENT"),
        ("amq.gen-mine", own(), "INVALID_ARGUMENT", "RESERVED_NAME"),
    ],
)
def test_a_refused_own_queue_leaves_nothing_behind(wire, name, wanted, code, reason):
    with refused(code, reason):
        wire.consume(name, own_queue=wanted)
    assert (names(wire), len(wire.call("ListBindings").bindings)) == ([], 0)


def test_own_queues_count_against_the_limits(start_daemon):
    daemon = start_daemon("--max-queues", "1", "--max-bindings", "2")
    bindings = [binding("amq.topic", key) for key in "abc"]
    with Wire(daemon.address) as wire:
        with refused("RESOURCE_EXHAUSTED", "TOO_MANY_BINDINGS"):
            wire.consume("", own_queue=own(*bindings))
        first = wire.consume("", own_queue=own(*bindings[:2]))
        with refused("RESOURCE_EXHAUSTED", "TOO_MANY_QUEUES"):
            wire.consume("", own_queue=own())
        with refused("RESOURCE_EXHAUSTED", "TOO_MANY_QUEUES"):
            wire.call("DeclareQueue", generate_name=True)
        first.finish()
        wire.consume("", own_queue=own(*bindings[1:])).finish()


@pytest.mark.parametrize("kind", ["own", "auto-delete"])
def test_a_reject_just_before_its_queue_goes_is_still_dead_lettered(wire, kind):
    wire.queue("dead")
    if kind == "own":
        consumer = wire.consume(own_queue=own(arguments=DEAD), prefetch=5000)
    else:
        wire.call("DeclareQueue", queue=Queue(name="q", arguments=table(DEAD), auto_delete=True))
        consumer = wire.consume(prefetch=5000)
    # More than a turn dead-letters unasked.
    sequences = wire.fill(3001)
    consumer.take(3001)
    consumer.send(ConsumeRequest(settle=Settle(reject=sequences[:-1])))
    consumer.finish()
    assert (names(wire), wire.stats("dead")) == (["dead"], (3000, 0, 0))


def test_a_refused_own_queue_costs_nobody_else_anything(wire):
    wire.queue()
    bystander = wire.consume()
    with refused("FAILED_PRECONDITION", "EXCLUSIVE_CONSUMER"):
        wire.consume(
            "", exclusive=True, own_queue=own(arguments={"x-single-active-consumer": True})
        )
    wire.fill(1)
    assert (len(bystander.take(1)), names(wire)) == (1, ["q"])
