"""An AMQP client that sends whatever bytes it is given, and is strict about what comes back."""

import socket
import struct

from tests.amqp import spec
from tests.amqp.spec import method

CAPABILITIES = {
    "authentication_failure_close": True,
    "basic.nack": True,
    "connection.blocked": True,
    "consumer_cancel_notify": True,
    "publisher_confirms": True,
}
_WITH_CONTENT = {"basic.deliver", "basic.get-ok", "basic.return"}


def start_ok(mechanism="PLAIN", response=b"\0guest\0guest", **fields):
    usual = {"properties": {"capabilities": CAPABILITIES}, "locale": "en_US"}
    return method("connection.start-ok", mechanism=mechanism, response=response, **usual | fields)


def tune_ok(channel_max=2047, frame_max=131_072, heartbeat=0):
    return method(
        "connection.tune-ok", channel_max=channel_max, frame_max=frame_max, heartbeat=heartbeat
    )


class Dropped(Exception):
    """The server has closed the socket."""


class Peer:
    def __init__(self, address, timeout=60, receive_buffer=None):
        host, port = address.rsplit(":", 1)
        self.socket = socket.socket()
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if receive_buffer:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        self.socket.settimeout(timeout)
        self.socket.connect((host, int(port)))
        self.frame_max = 131_072
        self._received = bytearray()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def open(self, vhost="/", **tuning):
        """The whole handshake, and channel 1."""
        self.send(spec.GREETING)
        self.expect("connection.start")
        self.send(start_ok())
        self.expect("connection.tune")
        self.send(tune_ok(**tuning))
        self.frame_max = tuning.get("frame_max", self.frame_max)
        self.call("connection.open", vhost=vhost)
        self.call("channel.open")
        return self

    def send(self, *frames):
        try:
            self.socket.sendall(b"".join(frames))
        except ConnectionError as error:
            raise Dropped from error

    def peek(self, count):
        while len(self._received) < count:
            try:
                data = self.socket.recv(1 << 18)
            except ConnectionError as error:
                raise Dropped from error
            if not data:
                raise Dropped
            self._received += data
        return bytes(self._received[:count])

    def read(self, count):
        data = self.peek(count)
        del self._received[:count]
        return data

    def frame(self):
        """Its type, channel and payload."""
        kind, channel, size = struct.unpack(">BHI", self.peek(7))
        assert size + 8 <= self.frame_max, f"a frame of {size + 8} bytes"
        data = self.read(size + 8)
        assert data[-1] == 0xCE
        return kind, channel, data[7:-1]

    def _frame_of(self, wanted):
        while (found := self.frame())[0] == spec.HEARTBEAT:
            pass
        assert found[0] == wanted, found
        return found[1:]

    def receive(self):
        """The next method, with its `channel`, and `properties` and `body` if it has content."""
        channel, data = self._frame_of(spec.METHOD)
        reply = spec.decode(data)
        reply.channel = channel
        if reply.name in _WITH_CONTENT:
            on, data = self._frame_of(spec.HEADER)
            class_id, weight, size = struct.unpack_from(">HHQ", data)
            assert (on, class_id, weight) == (channel, 60, 0)
            body = bytearray()
            while len(body) < size:
                on, piece = self._frame_of(spec.BODY)
                assert on == channel
                body += piece
            assert len(body) == size
            reply.properties, reply.body = data[12:], bytes(body)
        return reply

    def expect(self, name):
        reply = self.receive()
        assert reply.name == name, reply
        return reply

    def until(self, name):
        """All that comes, up to and with the first method of this name."""
        replies = [self.receive()]
        while replies[-1].name != name:
            replies.append(self.receive())
        return replies

    def call(self, name, /, channel=None, **fields):
        self.send(method(name, channel, **fields))
        return self.expect(name + "-ok")

    def drain(self, queue, channel=1):
        """Takes all that is ready in the queue."""
        messages = []
        while True:
            self.send(method("basic.get", channel, queue=queue, no_ack=True))
            if (reply := self.receive()).name == "basic.get-empty":
                return messages
            assert reply.name == "basic.get-ok", reply
            messages.append(reply)

    def count(self, queue, channel=1):
        return self.call("queue.declare", channel, queue=queue, passive=True).messages

    def wait_for_drop(self):
        """Reads to the end of the stream, and returns what was left in it."""
        try:
            while True:
                self.peek(len(self._received) + 1)
        except Dropped:
            return self.read(len(self._received))
