from google.protobuf.timestamp_pb2 import Timestamp

from tests.history.past import now
from tests.wire import refused


def topology(wire, at):
    exchanges = [each.exchange.name for each in wire.call("ListExchanges", at_time=at).exchanges]
    return (
        [name for name in exchanges if name and not name.startswith("amq.")],
        [each.queue.name for each in wire.call("ListQueues", at_time=at).queues],
        [each.key for each in wire.call("ListBindings", at_time=at).bindings],
    )


def test_the_lists_show_what_stood_at_each_time(wire, past):
    wire.exchange("e", "topic")
    wire.queue()
    wire.bind("e", "k", queue="q")
    wire.call("DeleteQueue", name="q")
    assert [topology(wire, entry.time) for entry in past.log()] == [
        (["e"], [], []),
        (["e"], ["q"], []),
        (["e"], ["q"], ["k"]),
        (["e"], [], []),
    ]
    assert topology(wire, Timestamp(seconds=-62_135_596_800)) == ([], [], [])
    assert topology(wire, Timestamp(seconds=253_402_300_799)) == (["e"], [], [])


def test_the_past_comes_in_pages_without_stats(wire):
    for name in "abc":
        wire.queue(name)
    wire.fill(1, "a")
    then = now()
    wire.call("DeleteQueue", name="c")
    first = wire.call("ListQueues", at_time=then, page_size=2)
    second = wire.call("ListQueues", at_time=then, page_token=first.next_page_token)
    entries = [*first.queues, *second.queues]
    assert [(e.queue.name, e.HasField("stats")) for e in entries] == [(n, False) for n in "abc"]


def test_a_new_virtual_host_has_none_of_its_namesakes_past(wire):
    for name in ("old", "new"):
        wire.call("DeleteVhost", name=wire.vhost)
        wire.call("DeclareVhost", name=wire.vhost)
        wire.queue(name)
        assert topology(wire, now()) == ([], [name], [])


def test_what_is_no_time_is_refused(wire):
    with refused("INVALID_ARGUMENT", "MALFORMED_REQUEST"):
        wire.call("ListQueues", at_time={"seconds": 2**62})
