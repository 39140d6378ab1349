"""A client may send without waiting. All happens as if it had waited after each frame."""

import random
import select
import socket

import pytest

from tests.amqp.spec import BODY, frame, header, method, properties, publish
from tests.harness import wait_until

FAILURES = {
    "a missing exchange": publish("q", b"lost", exchange="missing"),
    "an internal exchange": publish("q", b"lost", exchange="inner"),
    "a bad expiration": publish("q", b"lost", properties(expiration="soon")),
    "another's user_id": publish("q", b"lost", properties(user_id="someone")),
    "a missing queue": method("queue.declare", queue="missing", passive=True),
    "a failure that nobody waits for": method(
        "queue.bind", queue="q", exchange="missing", no_wait=True
    ),
    "an unknown tag": method("basic.ack", tag=99),
}


def bodies(messages):
    return [message.body for message in messages]


def numbered(count):
    return [b"%d" % number for number in range(count)]


def reopen(peer):
    """Waits for channel 1 to fail, and returns what came before that."""
    *before, _ = peer.until("channel.close")
    peer.send(method("channel.close-ok"))
    peer.call("channel.open")
    return before


def confirmed(replies):
    """The numbers that these acks cover. None may be covered twice."""
    numbers = []
    for ack in replies:
        assert ack.name == "basic.ack"
        assert ack.tag not in numbers
        earlier = range(1, ack.tag) if ack.multiple else ()
        numbers += [*sorted(set(earlier) - set(numbers)), ack.tag]
    return sorted(numbers)


@pytest.fixture(params=FAILURES)
def failure(request, peer):
    peer.call("exchange.declare", exchange="inner", type="fanout", internal=True)
    return FAILURES[request.param]


def test_publishes_count_before_a_failure_and_not_after(peer, failure):
    peer.call("confirm.select")
    peer.send(publish("q", b"1"), publish("q", b"2"), failure, publish("q", b"after"))
    assert set(confirmed(reopen(peer))) <= {1, 2}
    assert bodies(peer.drain("q")) == [b"1", b"2"]


def test_acks_count_before_a_failure_and_not_after(peer, failure):
    peer.send(publish("q", b"1"), publish("q", b"2"))
    first, second = (peer.call("basic.get", queue="q").tag for _ in range(2))
    peer.send(method("basic.ack", tag=first), failure, method("basic.ack", tag=second))
    assert reopen(peer) == []
    assert [(m.body, m.redelivered) for m in wait_until(lambda: peer.drain("q"))] == [(b"2", True)]


def test_methods_count_before_a_failure_and_not_after(peer, failure):
    before = method("queue.declare", queue="before")
    peer.send(before, failure, method("queue.delete", queue="before"))
    assert [reply.name for reply in reopen(peer)] == ["queue.declare-ok"]
    assert peer.count("before") == 0


def test_a_failure_leaves_other_channels_alone(peer, failure):
    peer.call("channel.open", 2)
    peer.send(publish("q", b"1", channel=2), failure, publish("q", b"2", channel=2))
    assert peer.expect("channel.close").channel == 1
    assert bodies(peer.drain("q", channel=2)) == [b"1", b"2"]


def test_a_failure_rolls_a_transaction_back(peer, failure):
    peer.call("tx.select")
    peer.send(publish("q"), failure, method("tx.commit"))
    assert reopen(peer) == []
    assert peer.drain("q") == []


def test_nothing_counts_after_a_failure_of_the_connection(peer, open_peer):
    peer.send(publish("q", b"1"), publish("q", immediate=True), publish("q", b"after"))
    assert peer.expect("connection.close").code == 540
    peer.send(method("connection.close-ok"))
    peer.wait_for_drop()
    other = open_peer()
    assert bodies(wait_until(lambda: other.drain("q"))) == [b"1"]


def test_of_two_acks_of_one_tag_in_one_read_the_first_counts_and_the_second_fails(peer):
    peer.send(publish("q", b"1"), publish("q", b"2"))
    first, second = (peer.call("basic.get", queue="q").tag for _ in range(2))
    again = method("basic.ack", tag=first)
    peer.send(again, again, method("basic.ack", tag=second), publish("q", b"after"))
    assert reopen(peer) == []
    assert bodies(wait_until(lambda: peer.drain("q"))) == [b"2"]


def test_a_get_sees_the_publish_before_it_and_not_the_one_after(peer):
    get = method("basic.get", queue="q", no_ack=True)
    peer.send(*(get + publish("q", body) + get for body in numbered(20)))
    for body in numbered(20):
        peer.expect("basic.get-empty")
        assert peer.expect("basic.get-ok").body == body


def test_a_get_sees_the_requeue_before_it(peer):
    get = method("basic.get", queue="q")
    peer.send(publish("q", b"1"), publish("q", b"2"), get)
    peer.send(method("basic.reject", tag=1, requeue=True), get)
    got = [peer.expect("basic.get-ok") for _ in range(2)]
    assert [(m.tag, m.body, m.redelivered) for m in got] == [(1, b"1", False), (2, b"1", True)]


def test_publishes_follow_the_bindings_of_their_moment(peer):
    link = {"queue": "q", "exchange": "amq.fanout"}
    one, two, three = (publish("", body, exchange="amq.fanout") for body in (b"1", b"2", b"3"))
    peer.send(one, method("queue.bind", no_wait=True, **link), two)
    peer.send(method("queue.unbind", **link), three)
    peer.expect("queue.unbind-ok")
    assert bodies(peer.drain("q")) == [b"2"]


def test_a_purge_takes_what_was_published_before_it(peer):
    peer.send(publish("q") * 3, method("queue.purge", queue="q"), publish("q", b"kept"))
    assert peer.expect("queue.purge-ok").messages == 3
    assert bodies(peer.drain("q")) == [b"kept"]


def test_deliveries_come_between_consume_ok_and_cancel_ok(peer):
    peer.send(
        publish("q") * 50,
        method("basic.consume", queue="q", consumer="c", no_ack=True),
        publish("q") * 50,
        method("basic.cancel", consumer="c"),
    )
    peer.expect("basic.consume-ok")
    *delivered, _ = peer.until("basic.cancel-ok")
    assert [delivery.tag for delivery in delivered] == list(range(1, len(delivered) + 1))
    assert len(peer.drain("q")) == 100 - len(delivered)


def test_each_publish_is_confirmed_once_and_after_its_return(peer):
    peer.call("confirm.select")
    keys = ["q", "nowhere", "q"] * 30
    peer.send(*(publish(key, b"%d" % n, mandatory=True) for n, key in enumerate(keys, 1)))
    acks, returned = [], []
    while len(confirmed(acks)) < len(keys):
        if (reply := peer.receive()).name == "basic.return":
            assert int(reply.body) not in confirmed(acks)
            returned.append((reply.code, reply.key, int(reply.body)))
        else:
            acks.append(reply)
    assert confirmed(acks) == list(range(1, 91))
    assert returned == [(312, "nowhere", number) for number in range(2, 91, 3)]


def test_a_channel_used_again_hears_nothing_of_its_past(peer):
    peer.call("confirm.select")
    peer.call("basic.consume", queue="q")
    peer.send(publish("q") * 20, method("channel.close"))
    peer.until("channel.close-ok")
    peer.call("channel.open")
    wait_until(lambda: peer.count("q") == 20)
    assert [message.tag for message in peer.drain("q")] == list(range(1, 21))


def test_the_frames_of_several_channels_may_interleave(peer):
    waiting = {}
    for channel in range(2, 7):
        peer.call("channel.open", channel)
        name = peer.call("queue.declare", channel, queue=f"q{channel}").queue
        waiting[channel] = [
            each
            for body in numbered(10)
            for each in (
                method("basic.publish", channel, key=name),
                header(len(name + "-") + len(body), channel=channel),
                frame(BODY, channel, name.encode()),
                frame(BODY, channel, b"-" + body),
            )
        ]
    turns = [channel for channel, frames in waiting.items() for _ in frames]
    random.Random(1).shuffle(turns)
    peer.send(*(waiting[channel].pop(0) for channel in turns))
    for channel in waiting:
        expected = [b"q%d-%s" % (channel, body) for body in numbered(10)]
        assert bodies(peer.drain(f"q{channel}", channel)) == expected


def test_a_body_may_be_cut_into_frames_at_any_byte(peer):
    body = b"\xce\x03\x00\x01\x00\x00\x00\x01\xce\xce"
    peer.send(*(publish("q", body, piece=size) for size in range(1, len(body) + 1)))
    assert bodies(peer.drain("q")) == [body] * len(body)


def test_a_read_may_end_at_any_byte(peer):
    whole = publish("q", b"\xce\x01\xce", properties(headers={"a": 1}), piece=2)
    peer.call("channel.open", 2)
    for cut in range(1, len(whole)):
        # The answer shows that the server has read the first part by itself.
        peer.send(method("basic.qos", 2), whole[:cut])
        peer.expect("basic.qos-ok")
        peer.send(whole[cut:])
    assert bodies(peer.drain("q")) == [b"\xce\x01\xce"] * (len(whole) - 1)


@pytest.mark.parametrize("size", [0, 1, 4087, 4088, 4089, 8176, 300_000])
def test_bodies_are_cut_to_the_readers_frame_max(peer, open_peer, size):
    body = random.Random(size).randbytes(size)
    peer.send(publish("q", body) * 2)
    assert peer.count("q") == 2
    small = open_peer(frame_max=4096)
    assert small.call("basic.get", queue="q").body == body
    small.call("basic.consume", queue="q")
    assert small.expect("basic.deliver").body == body
    small.send(publish("nowhere", body, piece=4088, mandatory=True))
    assert small.expect("basic.return").body == body


ENDINGS = {
    "channel.close": lambda peer: peer.call("channel.close"),
    "connection.close": lambda peer: peer.call("connection.close"),
    "a closed socket": lambda peer: peer.socket.close(),
    "a half-closed socket": lambda peer: peer.socket.shutdown(socket.SHUT_WR),
    "half a message": lambda peer: (peer.send(publish("q")[:-3]), peer.socket.close()),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_what_was_sent_before_the_end_counts(peer, open_peer, ending):
    leaver = open_peer()
    leaver.send(publish("q", b"acked"))
    leaver.call("basic.get", queue="q")
    sent = [publish("q", body) for body in numbered(50)]
    leaver.send(*sent[:25], method("basic.ack", tag=1), *sent[25:])
    ENDINGS[ending](leaver)
    wait_until(lambda: peer.count("q") >= 50)
    assert bodies(peer.drain("q")) == numbered(50)


def test_frames_after_a_connection_close_are_discarded(peer, open_peer):
    """amqplib lets its connection.close overtake the frames of its last publishes."""
    leaver = open_peer()
    leaver.send(publish("q", b"kept"), method("connection.close"))
    select.select([leaver.socket], [], [], 60)
    for _ in range(50):
        leaver.send(publish("q", bytes(100_000)))
    leaver.expect("connection.close-ok")
    assert bodies(peer.drain("q")) == [b"kept"]


@pytest.mark.parametrize("prefetch", [1, 4])
def test_queues_take_turns_under_a_channels_prefetch(peer, prefetch):
    peer.send(method("basic.qos", count=prefetch, shared=True))
    for name in "abc":
        peer.send(method("queue.declare", queue=name, no_wait=True), publish(name) * 100)
        peer.send(method("basic.consume", queue=name, no_wait=True))
    peer.send(method("channel.flow", active=True))
    held = [each for each in peer.until("channel.flow-ok") if each.name == "basic.deliver"]
    keys = []
    for _ in range(90):
        delivery = held.pop(0) if held else peer.expect("basic.deliver")
        keys.append(delivery.key)
        peer.send(method("basic.ack", tag=delivery.tag))
    assert min(map(keys.count, "abc")) >= 20, keys


def test_a_delivery_mode_of_zero_is_accepted_and_kept(peer):
    peer.send(publish("q", b"", encoded := properties(delivery_mode=0)))
    assert [each.properties for each in peer.drain("q")] == [encoded]


def test_properties_beyond_the_readers_frame_max_go_out_whole_with_a_warning(
    daemon, vhost, peer, open_peer
):
    peer.send(publish("q", b"body", encoded := properties(headers={"long": "x" * 5000})))
    assert peer.count("q") == 1
    small = open_peer(frame_max=4096)
    small.frame_max = 8192
    assert small.call("basic.get", queue="q").properties == encoded
    assert (
        f'message 1 of queue "q" in virtual host "{vhost}" has {len(encoded)} bytes' in daemon.log
    )
