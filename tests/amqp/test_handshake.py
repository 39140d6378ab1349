import socket
from importlib.metadata import version

import pytest
from pamqp.decode import field_table

from tests.amqp import spec
from tests.amqp.misuse.handshake import CASES
from tests.amqp.misuse.script import play_from_start
from tests.amqp.raw import Peer, start_ok, tune_ok
from tests.amqp.spec import GREETING, HEARTBEAT, frame, method, publish
from tests.harness import wait_until


@pytest.fixture
def bare(daemon):
    with Peer(daemon.amqp_address) as connected:
        yield connected


@pytest.mark.parametrize("name", CASES)
def test_a_handshake_ends_as_the_table_says(daemon, name):
    outcome, *steps = CASES[name]
    assert play_from_start(daemon.amqp_address, steps) == outcome


def test_the_server_says_what_it_is_and_can_do(bare):
    bare.send(GREETING)
    start = bare.expect("connection.start")
    assert (start.major, start.minor, start.locales) == (0, 9, b"en_US")
    assert set(start.mechanisms.split()) == {b"PLAIN", b"AMQPLAIN"}
    _, said = field_table(spec.long(start.properties))
    assert said["product"] == "exchanged"
    assert (said["version"], said["exchanged_version"]) == ("4.2.0", version("exchanged"))
    assert {name for name, able in said["capabilities"].items() if able} >= {
        "authentication_failure_close",
        "basic.nack",
        "connection.blocked",
        "consumer_cancel_notify",
        "direct_reply_to",
        "exchange_exchange_bindings",
        "per_consumer_qos",
        "publisher_confirms",
    }


def test_the_server_offers_rabbitmqs_limits(bare):
    bare.send(GREETING, start_ok())
    tune = bare.until("connection.tune")[-1]
    assert (tune.channel_max, tune.frame_max, tune.heartbeat) == (2047, 131_072, 60)


def test_a_handshake_may_come_a_byte_at_a_time(bare):
    for byte in GREETING + start_ok() + tune_ok() + method("connection.open", vhost="/"):
        bare.send(bytes([byte]))
    assert len(bare.until("connection.open-ok")) == 3


def test_a_close_is_answered_and_ends_the_stream(peer):
    peer.call("connection.close", code=200)
    peer.socket.shutdown(socket.SHUT_WR)
    assert peer.wait_for_drop() == b""


def test_closes_that_cross_both_end(peer):
    peer.send(method("basic.qos", size=1))
    assert peer.expect("connection.close").code == 540
    peer.call("connection.close", code=200)
    peer.send(method("connection.close-ok"))
    assert peer.wait_for_drop() == b""


def test_a_failed_connection_ignores_all_but_close_ok(peer, open_peer):
    peer.send(method("basic.qos", size=1))
    peer.expect("connection.close")
    peer.send(publish("q"), method("channel.open", 2), method("connection.close-ok"))
    assert peer.wait_for_drop() == b""
    assert open_peer().count("q") == 0


def test_a_reply_text_names_its_code_and_fits_a_short_string(peer):
    peer.send(method("basic.get", queue="é" * 127))
    text = peer.expect("channel.close").text
    assert text.startswith("NOT_FOUND - ")
    assert "é" * 50 in text
    assert text.isprintable(), "it was cut inside a character"


def test_only_the_client_that_misses_its_heartbeats_is_dropped(peer, open_peer):
    peer.send(publish("q"))
    assert peer.count("q") == 1
    beating, silent = open_peer(heartbeat=1), open_peer(heartbeat=1)
    silent.call("basic.get", queue="q")

    def message_is_back():
        beating.send(frame(HEARTBEAT, 0))
        return peer.count("q")

    wait_until(message_is_back)
    assert beating.call("basic.get", queue="q").redelivered
    assert silent.wait_for_drop().startswith(frame(HEARTBEAT, 0))
