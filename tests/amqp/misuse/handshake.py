"""What may go wrong before a connection is open. Each case starts on a bare socket."""

from tests.amqp.misuse.script import ACCEPTED, GREETED, MISSING, Q, ask, connection
from tests.amqp.raw import start_ok, tune_ok
from tests.amqp.spec import BODY, GREETING, HEARTBEAT, METHOD, frame, method, publish, table

STARTED = [GREETING, "connection.start"]
LOGGED_IN = [*STARTED, start_ok(), "connection.tune"]
TUNED = [*LOGGED_IN, tune_ok()]
OPEN = ask("connection.open", vhost="/")
REST = [OPEN, ask("channel.open")]
AMQPLAIN = table({"LOGIN": "guest", "PASSWORD": "guest"})[4:]


class Early(str):
    """An outcome before tuning is over, where RabbitMQ drops the socket and gives no reason."""


def early(code, cause=None):
    return Early(connection(code, cause))


def login(*how, **fields):
    return [STARTED, start_ok(*how, **fields), "connection.tune", tune_ok(), REST]


def tuning(**values):
    return [LOGGED_IN, tune_ok(**values), REST]


CASES = {
    "the usual handshake": (ACCEPTED, login()),
    "an HTTP request": (GREETED, b"GET / HTTP/1.1\r\n\r\n"),
    "the header of AMQP 0-10": (GREETED, b"AMQP\x01\x01\x00\x0a"),
    "the header of AMQP 1.0": (GREETED, b"AMQP\x00\x01\x00\x00"),
    "the header of AMQP 1.0 with SASL": (GREETED, b"AMQP\x03\x01\x00\x00"),
    "the header of AMQP 0-9": (ACCEPTED, b"AMQP\x01\x01\x00\x09", login()[0][1:], login()[1:]),
    "the header twice": (early(501), STARTED, GREETING),
    "a handshake sent all at once": (
        ACCEPTED,
        GREETING + start_ok() + tune_ok() + OPEN[0] + method("channel.open"),
        ["connection.start", "connection.tune", "connection.open-ok", "channel.open-ok"],
    ),
    "AMQPLAIN": (ACCEPTED, login("AMQPLAIN", AMQPLAIN)),
    "AMQPLAIN without a password": (early(501), login("AMQPLAIN", table({"LOGIN": "guest"})[4:])),
    "AMQPLAIN that is no table": (early(501), login("AMQPLAIN", b"\xff\xff")),
    "PLAIN with an identity": (ACCEPTED, login("PLAIN", b"guest\0guest\0guest")),
    "PLAIN without its separators": (early(501), login("PLAIN", b"guest")),
    "an unknown mechanism": (early(503, "connection.start-ok"), login("GUESS")),
    "EXTERNAL without a certificate": (early(503, "connection.start-ok"), login("EXTERNAL", b"")),
    "an unknown locale": (ACCEPTED, login(locale="xx_XX")),
    "no client properties": (ACCEPTED, login(properties={})),
    "capabilities that are no table": (ACCEPTED, login(properties={"capabilities": 7})),
    "client properties that do not parse": (
        early(501, "connection.start-ok"),
        login(properties=b"\x01a?"),
    ),
    "start-ok on a channel": (early(505), login(channel=1)),
    "start-ok twice": (early(504, "connection.start-ok"), LOGGED_IN, start_ok()),
    "secure-ok unasked": (
        early(504, "connection.secure-ok"),
        STARTED,
        method("connection.secure-ok"),
        "connection.tune",
    ),
    "tune-ok before start-ok": (early(504, "connection.tune-ok"), STARTED, tune_ok(), REST),
    "open before start-ok": (early(504, "connection.open"), STARTED, REST),
    "open before tune-ok": (early(504, "connection.open"), LOGGED_IN, REST),
    "tune-ok twice": (connection(504, "connection.tune-ok"), TUNED, tune_ok(), REST),
    "the least frame_max": (ACCEPTED, tuning(frame_max=4096)),
    "frame_max under the least": (early(530, "connection.tune-ok"), tuning(frame_max=4095)),
    "frame_max over the offer": (early(530, "connection.tune-ok"), tuning(frame_max=131_073)),
    "frame_max without limit": (early(530, "connection.tune-ok"), tuning(frame_max=0)),
    "channel_max over the offer": (early(530, "connection.tune-ok"), tuning(channel_max=2048)),
    "channel_max without limit": (early(530, "connection.tune-ok"), tuning(channel_max=0)),
    "a heartbeat over the offer": (ACCEPTED, tuning(heartbeat=65_535)),
    "more channels than agreed": (
        connection(530, "channel.open"),
        tuning(channel_max=1),
        method("channel.open", 2),
    ),
    "a frame over the agreed frame_max": (
        connection(501),
        tuning(frame_max=8192),
        publish(MISSING, bytes(9000)),
    ),
    "a payload of the agreed frame_max": (
        ACCEPTED,
        tuning(frame_max=8192),
        publish(MISSING, bytes(8192)),
    ),
    "a payload one over the agreed frame_max": (
        connection(501),
        tuning(frame_max=8192),
        publish(MISSING, bytes(8193)),
    ),
    "a large start-ok": (ACCEPTED, login(properties={"padding": "x" * 3000})),
    "too large a start-ok": (early(501), login(properties={"padding": "x" * 20_000})),
    "a missing virtual host": (
        connection(530, "connection.open"),
        TUNED,
        ask("connection.open", vhost=MISSING),
    ),
    "an empty virtual host": (connection(530, "connection.open"), TUNED, ask("connection.open")),
    "a virtual host that is not UTF-8": (
        connection(501, "connection.open"),
        TUNED,
        ask("connection.open", vhost=b"\xff"),
    ),
    "a channel before start-ok": (early(505), STARTED, ask("channel.open")),
    "a channel before open": (connection(505), TUNED, ask("channel.open")),
    "a publish before open": (connection(505), TUNED, publish(Q)),
    "a body before start-ok": (early(505), STARTED, frame(BODY, 0, b"body")),
    "an unknown method before open": (early(501), TUNED, frame(METHOD, 0, b"\0\x0a\0\x63")),
    "a bad frame end before open": (early(501), STARTED, start_ok()[:-1] + b"\0"),
    "a heartbeat before start-ok": (ACCEPTED, STARTED, frame(HEARTBEAT, 0), login()[1:]),
    "a heartbeat before open": (ACCEPTED, TUNED, frame(HEARTBEAT, 0), REST),
    "close before start-ok": (early(504, "connection.close"), STARTED, ask("connection.close")),
    "close before tune-ok": (early(504, "connection.close"), LOGGED_IN, ask("connection.close")),
    "close before open": (connection(504, "connection.close"), TUNED, ask("connection.close")),
}
