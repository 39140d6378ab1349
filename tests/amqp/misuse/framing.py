"""Frames that are malformed or out of place, on an open connection with channel 1."""

from tests.amqp.misuse.script import ACCEPTED, MISSING, NEW, WAIT, Q, ask, channel, connection
from tests.amqp.raw import start_ok, tune_ok
from tests.amqp.spec import (
    BODY,
    GREETING,
    HEADER,
    HEARTBEAT,
    METHOD,
    frame,
    header,
    method,
    payload,
    properties,
    publish,
)

PUBLISH = method("basic.publish", key=Q)
PIECE = frame(BODY, 1, b"body")
QOS = payload("basic.qos")
FAIL = [method("basic.get", queue=MISSING), "channel.close"]
REOPEN = [method("channel.close-ok"), ask("channel.open")]


def arguments(inside):
    return method("queue.declare", queue=NEW, arguments=inside)


CASES = {
    "a bad frame end": (connection(501), frame(METHOD, 1, QOS, end=b"\0")),
    "a frame over frame_max": (connection(501), PUBLISH, header(1), frame(BODY, 1, bytes(131_073))),
    "a frame that claims 4 GiB": (connection(501), b"\x01\0\x01\xff\xff\xff\xff"),
    "an unknown frame type": (connection(501), frame(9, 1, b"what")),
    "an unknown frame type on channel 0": (connection(501), frame(9, 0)),
    "the protocol header again": (connection(501), GREETING),
    "an empty method frame": (connection(501), frame(METHOD, 1)),
    "half a method id": (connection(501), frame(METHOD, 1, b"\0\x3c\0")),
    "an unknown class": (connection(501), frame(METHOD, 1, b"\0\x63\0\x0a")),
    "an unknown method": (connection(501), frame(METHOD, 1, b"\0\x3c\0\x63")),
    "arguments cut short": (connection(501, "basic.qos"), frame(METHOD, 1, QOS[:-1])),
    "arguments with bytes to spare": (connection(501, "basic.qos"), frame(METHOD, 1, QOS + b"\0")),
    "a string longer than its frame": (
        connection(501, "basic.get"),
        frame(METHOD, 1, b"\0\x3c\0\x46\0\0\xffq\0"),
    ),
    "a table longer than its frame": (
        connection(501, "queue.declare"),
        frame(METHOD, 1, payload("queue.declare")[:-4] + b"\xff\xff\xff\xff"),
    ),
    "a table with an unknown type": (connection(501, "queue.declare"), arguments(b"\x01a?")),
    "a table with a value cut short": (connection(501, "queue.declare"), arguments(b"\x01aI\0")),
    "a table with a name and no value": (connection(501, "queue.declare"), arguments(b"\x01a")),
    "a heartbeat": (ACCEPTED, frame(HEARTBEAT, 0)),
    "a heartbeat on a channel": (connection(505), frame(HEARTBEAT, 1)),
    "a heartbeat with a payload": (connection(501), frame(HEARTBEAT, 0, b"beat")),
    "a heartbeat inside content": (ACCEPTED, PUBLISH, header(4), frame(HEARTBEAT, 0), PIECE),
    # Channels
    "a second channel.open": (connection(504, "channel.open"), method("channel.open")),
    "channel.open on channel 0": (connection(504, "channel.open"), method("channel.open", 0)),
    "the highest channel": (ACCEPTED, ask("channel.open", 2047)),
    "a channel number over channel_max": (ACCEPTED, ask("channel.open", 65_535)),
    "a method on an unopened channel": (connection(504, "basic.qos"), method("basic.qos", 2), WAIT),
    "a method on channel 0": (connection(504, "basic.qos"), method("basic.qos", 0)),
    "a publish on an unopened channel": (
        connection(504, "basic.publish"),
        publish(Q, channel=2),
        WAIT,
    ),
    "a body on an unopened channel": (connection(505), frame(BODY, 2, b"body")),
    "a header on an unopened channel": (connection(505), header(4, channel=2)),
    "a body on channel 0": (connection(505), frame(BODY, 0, b"body")),
    "close of an unopened channel": (
        connection(504, "channel.close"),
        method("channel.close", 2),
        WAIT,
    ),
    "close-ok of an unopened channel": (
        connection(504, "channel.close-ok"),
        method("channel.close-ok", 2),
        WAIT,
    ),
    "close-ok of an open channel": (
        connection(503, "channel.close-ok"),
        method("channel.close-ok"),
    ),
    "a method on a closed channel": (
        connection(504, "basic.qos"),
        ask("channel.close"),
        method("basic.qos"),
    ),
    "a closed channel opened again": (ACCEPTED, ask("channel.close"), ask("channel.open")),
    "a failed channel opened again": (ACCEPTED, FAIL, REOPEN),
    "methods and content on a failed channel": (
        ACCEPTED,
        [FAIL, method("basic.qos"), publish(Q), method("basic.ack", tag=9), REOPEN],
    ),
    "channel.open before close-ok": (
        connection(504, "channel.open"),
        FAIL,
        method("channel.open"),
        WAIT,
    ),
    "a stray body on a failed channel": (connection(505), FAIL, PIECE, REOPEN),
    "closes of a channel that cross": (ACCEPTED, FAIL, ask("channel.close"), REOPEN),
    "channel.flow on": (ACCEPTED, ask("channel.flow", active=True)),
    "channel.flow off": (connection(540, "channel.flow"), method("channel.flow")),
    "channel.flow-ok unasked": (connection(503, "channel.flow-ok"), method("channel.flow-ok")),
    "access.request": (ACCEPTED, ask("access.request", realm="/data")),
    "a server's method": (connection(503, "basic.qos-ok"), method("basic.qos-ok")),
    "a server's method with content": (
        connection(503, "basic.deliver"),
        [method("basic.deliver"), header(4), PIECE],
    ),
    "cancel-ok unasked": (connection(503, "basic.cancel-ok"), method("basic.cancel-ok")),
    # The connection's own methods
    "a second connection.open": (
        connection(504, "connection.open"),
        method("connection.open", vhost="/"),
    ),
    "start-ok when open": (connection(504, "connection.start-ok"), start_ok()),
    "tune-ok when open": (connection(504, "connection.tune-ok"), tune_ok()),
    "connection.close-ok unasked": (
        connection(504, "connection.close-ok"),
        method("connection.close-ok"),
    ),
    "connection.close on a channel": (
        connection(503, "connection.close"),
        method("connection.close", 1),
    ),
    "connection.blocked from a client": (
        connection(504, "connection.blocked"),
        method("connection.blocked"),
    ),
    # Content
    "a header without a method": (connection(505), header(4)),
    "a body without a method": (connection(505), PIECE),
    "a body without a header": (connection(505, "basic.publish"), PUBLISH, PIECE),
    "a method in place of a header": (connection(505, "basic.publish"), PUBLISH, PUBLISH),
    "a method in place of a body": (connection(505, "basic.publish"), PUBLISH, header(4), PUBLISH),
    "a close in place of a body": (
        connection(505, "basic.publish"),
        [PUBLISH, header(4), method("channel.close")],
    ),
    "two headers": (connection(505, "basic.publish"), PUBLISH, header(4), header(4)),
    "a header of another class": (
        connection(505, "basic.publish"),
        PUBLISH,
        header(4, class_id=50),
    ),
    "a header with a weight": (
        connection(505, "basic.publish"),
        PUBLISH,
        header(4, weight=1),
        PIECE,
    ),
    "a header cut short": (connection(501), PUBLISH, frame(HEADER, 1, b"\0\x3c\0\0")),
    "a body longer than declared": (connection(505, "basic.publish"), PUBLISH, header(3), PIECE),
    "a body after an empty message": (connection(505), PUBLISH, header(0), PIECE),
    "an empty body frame": (ACCEPTED, PUBLISH, header(4), frame(BODY, 1), PIECE),
    "an empty body frame after an empty message": (
        connection(505),
        [PUBLISH, header(0), frame(BODY, 1)],
    ),
    "a body that claims an exabyte": (
        channel(406, "basic.publish"),
        PUBLISH,
        header(1 << 60),
        PIECE,
    ),
    "a header without flags": (connection(501), publish(Q, encoded=b"")),
    "a flag without its property": (connection(501), publish(Q, encoded=b"\x80\0")),
    "properties with bytes to spare": (connection(501), publish(Q, encoded=b"\0\0\0")),
    "a flag that no property has": (ACCEPTED, publish(Q, encoded=b"\0\x02")),
    "a second word of flags": (connection(501), publish(Q, encoded=b"\0\x01\0\0")),
    "headers that do not parse": (
        connection(501),
        publish(Q, encoded=properties(headers=b"\x01a?")),
    ),
}
