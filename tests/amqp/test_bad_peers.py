"""Whatever a peer does, it costs its own connection at most."""

import itertools
import random
import select
import socket
import struct
from contextlib import ExitStack, suppress

import pytest

from tests.amqp import spec
from tests.amqp.raw import Dropped, Peer, start_ok, tune_ok
from tests.amqp.spec import BODY, GREETING, frame, header, method, properties, publish
from tests.harness import Daemon, wait_until

MIB = 1 << 20
STALLS = {
    "nothing": b"",
    "half a header": GREETING[:4],
    "a header": GREETING,
    "half a start-ok": GREETING + start_ok()[:20],
    "a start-ok": GREETING + start_ok(),
    "a tune-ok": GREETING + start_ok() + tune_ok(),
}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    own = Daemon(tmp_path_factory.mktemp("bad-peers"))
    try:
        yield own.start()
        assert own.stop() == 0
    finally:
        own.kill()


@pytest.fixture(scope="module", autouse=True)
def stalled(daemon):
    """They stall from the first test on, so that the last has little left to wait."""
    with ExitStack() as stack:
        peers = {name: stack.enter_context(Peer(daemon.amqp_address)) for name in [*STALLS, "end"]}
        for name, sent in STALLS.items():
            peers[name].send(sent)
        peers["end"].open().send(method("basic.qos", size=1))
        yield peers


@pytest.fixture(autouse=True)
def bystander(daemon, open_peer):
    """Connected before the test, and served after it, while the bad peer is still there."""
    good = open_peer()
    good.call("queue.declare", queue="bystander")
    yield good
    good.send(publish("bystander", b"still served"))
    assert good.call("basic.get", queue="bystander").body == b"still served"
    assert "Traceback" not in daemon.log, daemon.log


def flood(peer, pieces):
    """Sends without reading. Says whether the daemon stopped taking them before they ran out."""
    peer.socket.settimeout(0.5)
    try:
        for piece in pieces:
            peer.send(piece)
    except (TimeoutError, Dropped):
        return True
    finally:
        peer.socket.settimeout(60)
    return False


def repeated(frames, mebibytes):
    return itertools.repeat(frames * (MIB // len(frames) or 1), mebibytes)


def refusal(peer):
    reply = peer.receive()
    return reply.name, getattr(reply, "code", None)


def deep(opening, depth):
    """The inside of a table that nests so deep, built without recursion."""
    step = len(opening) + 4
    levels = (opening + struct.pack(">I", step * left) for left in reversed(range(depth)))
    return (b"" if opening.endswith(b"F") else b"\0") + b"".join(levels)


@pytest.mark.parametrize("opening", [b"\0F", b"A"], ids=["tables", "arrays"])
@pytest.mark.parametrize("depth", [18, 20_000])
@pytest.mark.parametrize(
    "carry",
    [
        lambda table: publish("q", encoded=properties(headers=table)),
        lambda table: method("queue.declare", queue="deep", arguments=table),
        lambda table: method("queue.bind", queue="q", exchange="amq.headers", arguments=table),
    ],
    ids=["headers", "a queue's arguments", "a binding's arguments"],
)
def test_deep_nesting_is_refused(peer, bystander, carry, depth, opening):
    peer.send(carry(deep(opening, depth)), method("basic.qos"))
    assert refusal(peer) == ("channel.close", 406)
    assert bystander.count("q") == 0


def test_deep_nesting_before_login_ends_the_connection(daemon):
    for login in (start_ok(properties=deep(b"A", 700)), start_ok("AMQPLAIN", deep(b"A", 700))):
        with Peer(daemon.amqp_address) as bad:
            bad.send(GREETING, login)
            bad.expect("connection.start")
            assert refusal(bad)[0] == "connection.close"


@pytest.mark.parametrize("seed", range(5))
def test_noise_ends_the_connection(peer, seed):
    peer.send(random.Random(seed).randbytes(20_000))
    assert refusal(peer) == ("connection.close", 501)


def test_a_body_over_the_limit_costs_only_its_channel(peer):
    peer.send(publish("q", bytes(16 * MIB + 1)))
    assert refusal(peer) == ("channel.close", 406)
    peer.send(method("channel.close-ok"))
    peer.call("channel.open")
    assert peer.count("q") == 0


@pytest.mark.parametrize("no_ack", [True, False], ids=["no-ack", "unlimited prefetch"])
def test_a_consumer_that_never_reads_leaves_the_queue_to_others(peer, open_peer, no_ack):
    deaf = open_peer()
    deaf.call("basic.consume", queue="q", no_ack=no_ack)
    peer.send(publish("q", bytes(MIB // 64)) * 2500)
    assert 500 < peer.count("q") <= 1500
    deaf.socket.close()
    wait_until(lambda: peer.count("q") >= (1501 if no_ack else 2500))


def test_gets_that_are_never_read_stop_being_served(peer, bystander):
    peer.send(publish("q", bytes(MIB // 4)) * 200)
    assert peer.count("q") == 200
    assert flood(peer, repeated(method("basic.get", queue="q", no_ack=True), 64))
    assert 0 < bystander.count("q") < 200


@pytest.mark.parametrize(
    "request_",
    [
        publish("nowhere", bytes(60_000), mandatory=True),
        method("queue.declare", queue="q" * 255),
        method("basic.cancel", consumer="c" * 255),
    ],
    ids=["returns", "declare-oks", "cancel-oks"],
)
def test_a_peer_that_never_reads_its_answers_stops_being_read(peer, request_):
    assert flood(peer, repeated(request_, 128))


def test_direct_replies_that_are_never_read_wait_in_the_store(peer, open_peer, wire):
    deaf = open_peer()
    deaf.call("basic.consume", queue="amq.rabbitmq.reply-to", no_ack=True)
    deaf.send(publish("q", encoded=properties(reply_to="amq.rabbitmq.reply-to")))
    key = wait_until(lambda: peer.drain("q"))[0].properties[3:]
    peer.send(publish(key, bytes(MIB // 4)) * 200)
    peer.count("q")
    ready, unacked, _ = wire.stats(key.decode())
    assert ready + unacked > 100


def test_unfinished_bodies_on_many_channels_end_the_connection(peer):
    channels = range(2, 34)
    for channel in channels:
        peer.call("channel.open", channel)
    with suppress(Dropped):
        for channel in channels:
            peer.send(method("basic.publish", channel, key="q"), header(9 * MIB, channel=channel))
            peer.send(frame(BODY, channel, bytes(MIB // 16)) * 128)
        peer.send(method("basic.qos"))
    assert refusal(peer) == ("connection.close", 506)


@pytest.mark.parametrize(
    ("message", "mebibytes"),
    [(publish("q", bytes(MIB)), 128), (publish("q", b""), 16)],
    ids=["large messages", "empty messages"],
)
def test_an_endless_transaction_is_refused_and_stores_nothing(peer, bystander, message, mebibytes):
    peer.call("tx.select")
    for piece in repeated(message, mebibytes):
        peer.send(piece)
        if select.select([peer.socket], [], [], 0)[0]:
            break
    peer.send(method("basic.qos"))
    assert refusal(peer) == ("connection.close", 506)
    assert bystander.count("q") == 0


def test_of_many_with_unfinished_bodies_the_first_is_turned_out(open_peer):
    hoarders = [open_peer() for _ in range(9)]
    piece = bytes(MIB // 16)
    for hoarder, channel in itertools.product(hoarders, range(2, 6)):
        hoarder.call("channel.open", channel)
        hoarder.send(method("basic.publish", channel, key="q"), header(16 * MIB, channel=channel))
        hoarder.send(frame(BODY, channel, piece) * 240)
    assert refusal(hoarders[0]) == ("connection.close", 506)
    hoarders[-1].send(frame(BODY, 2, piece) * 16)
    hoarders[-1].call("basic.qos", 2)


def test_others_are_served_in_the_middle_of_a_flood_of_costly_methods(peer, bystander):
    peer.send(publish("q", b"") * 5000)
    peer.call("basic.consume", queue="q")
    for _ in range(5000):
        peer.expect("basic.deliver")
    peer.call("tx.select")
    costly = method("basic.ack", multiple=True) + method("tx.rollback")
    peer.send(costly * 5000, method("queue.delete", queue="q"))
    peer.expect("tx.rollback-ok")
    assert bystander.call("queue.declare", queue="q", passive=True).consumers == 1


def test_a_reset_gives_back_what_the_peer_held(peer, bystander):
    peer.send(publish("q") * 10)
    peer.call("basic.consume", queue="q", exclusive=True)
    peer.expect("basic.deliver")
    peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    peer.socket.close()
    wait_until(lambda: bystander.count("q") == 10)
    assert bystander.call("queue.declare", queue="q", passive=True).consumers == 0


@pytest.mark.parametrize("name", STALLS)
def test_a_handshake_that_stalls_is_dropped(stalled, name):
    assert spec.payload("connection.open-ok") not in stalled[name].wait_for_drop()


def test_a_peer_that_never_answers_a_close_is_dropped(stalled):
    assert refusal(stalled["end"]) == ("connection.close", 540)
    assert stalled["end"].wait_for_drop() == b""
