"""One AMQP connection, frame by frame. Unlike a client library, it sends whatever it is given."""

import socket
import struct
from operator import attrgetter

from pika import spec

from tests.interop.differential.commands import Command
from tests.interop.differential.content import Content, decode_properties, encode_properties

FRAME_MAX = 8192
"""The least that RabbitMQ agrees to."""
SILENCE_SECONDS = 30
METHOD, HEADER, BODY = 1, 2, 3
CLOSES = ("Channel.Close", "Connection.Close")
UNASKED = ("Basic.Deliver", "Basic.Return", "Basic.Ack", "Basic.Nack", "Basic.Cancel")
CAPABILITIES = {"consumer_cancel_notify": True, "basic.nack": True, "publisher_confirms": True}


class Link:
    def __init__(self, address):
        host, port = address.rsplit(":", 1)
        self._socket = socket.create_connection((host, int(port)), SILENCE_SECONDS)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._input = self._socket.makefile("rb")
        self.channels = {0}
        """Those that are open. None is once the connection has closed."""
        self.heard = []
        """Every (channel, command) that `reply` has not returned."""

        self._socket.sendall(b"AMQP\0\0\x09\x01")
        self.reply(0)
        login = {"client_properties": {"capabilities": CAPABILITIES}, "response": "\0guest\0guest"}
        self.call(0, Command("Connection.StartOk", login))
        self.send(0, Command("Connection.TuneOk", {"channel_max": 99, "frame_max": FRAME_MAX}))
        assert self.call(0, Command("Connection.Open")).name == "Connection.OpenOk"

    def open(self, channel):
        if channel not in self.channels:
            self.channels.add(channel)
            assert self.call(channel, Command("Channel.Open")).name == "Channel.OpenOk"

    def drop(self):
        self.channels.clear()
        self._input.close()
        self._socket.close()

    def call(self, channel, command):
        self.send(channel, command)
        return self.reply(channel)

    def send(self, channel, *commands):
        self._socket.sendall(
            b"".join(
                struct.pack(">BHI", kind, channel, len(payload)) + payload + b"\xce"
                for command in commands
                for kind, payload in _frames(command)
            )
        )

    def reply(self, channel):
        """Reads up to the channel's next answer, or the close that takes its place."""
        while True:
            number, command = self.receive()
            if not self.channels or (number == channel and command.name not in UNASKED):
                return command
            self.heard.append((number, command))

    def receive(self):
        channel, payload = self._read(METHOD)
        method = spec.methods[int.from_bytes(payload[:4])]().decode(payload, 4)
        content = self._read_content() if spec.has_content(method.INDEX) else None
        if method.NAME in CLOSES:
            self.send(channel, Command(f"{method.NAME}Ok"))
        if method.NAME.startswith("Channel.Close"):
            self.channels.discard(channel)
        elif method.NAME.startswith("Connection.Close"):
            self.drop()
        return channel, Command(method.NAME, vars(method), content)

    def _read_content(self):
        _, header = self._read(HEADER)
        body = b""
        while len(body) < int.from_bytes(header[4:12]):
            body += self._read(BODY)[1]
        return Content(decode_properties(header[12:]), body)

    def _read(self, expected):
        if len(start := self._input.read(7)) < 7:
            raise ConnectionError("the broker hung up without a word")
        kind, channel, size = struct.unpack(">BHI", start)
        payload = self._input.read(size + 1)
        assert (kind, payload[size:]) == (expected, b"\xce"), "a frame is out of place"
        assert size + 8 <= FRAME_MAX, "a frame is larger than was agreed"
        return channel, payload[:size]


def _frames(command):
    method = attrgetter(command.name)(spec)(**command.fields)
    yield METHOD, method.INDEX.to_bytes(4) + b"".join(method.encode())
    if command.content:
        properties, body = command.content
        yield HEADER, struct.pack(">HHQ", 60, 0, len(body)) + encode_properties(properties)
        for start in range(0, len(body), FRAME_MAX - 8):
            yield BODY, body[start : start + FRAME_MAX - 8]
