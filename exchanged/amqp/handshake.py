"""The steps from the protocol header to connection.open."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from exchanged import limits
from exchanged.access.logins import Credentials
from exchanged.amqp import frames, methods, tables
from exchanged.amqp.connection import Transport
from exchanged.amqp.errors import AmqpError, Code
from exchanged.amqp.methods import Method
from exchanged.errors import quote
from exchanged.v1.message_pb2 import Value, ValueTable

# The accepted protocol headers: 0-9-1, and 0-9, which is the same in all that is implemented here.
_PROTOCOLS = (frames.PROTOCOL, b"AMQP\x01\x01\0\x09")
_CHANNEL_MAX = 2047
_FRAME_MIN = 4 * limits.KIB
_FRAME_MAX = 128 * limits.KIB
# RabbitMQ's default. Clients that send heartbeats only between callbacks rely on this much time.
_HEARTBEAT_SECONDS = 60
_CAPABILITIES = (
    *("publisher_confirms", "exchange_exchange_bindings", "basic.nack", "consumer_cancel_notify"),
    *("connection.blocked", "authentication_failure_close", "per_consumer_qos", "direct_reply_to"),
)
_PROPERTIES = {
    "product": Value(string_value="exchanged"),
    # The RabbitMQ version that is imitated. Some clients refuse to work with an older version.
    "version": Value(string_value="4.2.0"),
    "exchanged_version": Value(string_value=version("exchanged")),
    "platform": Value(string_value="Python"),
    "capabilities": Value(
        table_value=ValueTable(fields=dict.fromkeys(_CAPABILITIES, Value(bool_value=True)))
    ),
}
_SERVER = tables.encode(_PROPERTIES)


@dataclass(frozen=True)
class Hello:
    """The credentials and client properties from connection.start-ok."""

    credentials: Credentials
    name: str
    properties: Mapping[str, Value]

    def can(self, capability: str) -> bool:
        capabilities = self.properties.get("capabilities", Value()).table_value.fields
        return capabilities.get(capability, Value()).bool_value

    @property
    def product(self) -> str:
        return self.properties.get("product", Value()).string_value


async def speaks_our_protocol(transport: Transport) -> bool:
    """Reads the protocol header. If it is not supported, replies with the supported one."""
    while transport.frames.unread < len(frames.PROTOCOL):
        await transport.receive()
    if not (is_ours := transport.frames.take(len(frames.PROTOCOL)) in _PROTOCOLS):
        transport.write(frames.PROTOCOL)
    return is_ours


async def greet(transport: Transport, certificate: tuple[str, ...]) -> Hello:
    """Exchanges connection.start. `certificate` has the names that EXTERNAL could log in with."""
    mechanisms = ["PLAIN", "AMQPLAIN", *["EXTERNAL"] * bool(certificate)]
    transport.send(0, Method.CONNECTION_START, 0, 9, _SERVER, " ".join(mechanisms), "en_US")
    properties, chosen, response, _ = await _expect(transport, Method.CONNECTION_START_OK)
    if (mechanism := tables.text(chosen)) not in mechanisms:
        detail = f"the mechanism {quote(mechanism, 40)} is not one of {', '.join(mechanisms)}"
        raise AmqpError(Code.COMMAND_INVALID, detail, Method.CONNECTION_START_OK)
    if mechanism == "EXTERNAL":
        return Hello(Credentials(certificate=certificate), certificate[0], properties)
    name, secret = (_plain if mechanism == "PLAIN" else _amqplain)(response)
    authorization = "Basic " + base64.b64encode(name + b":" + secret).decode()
    return Hello(Credentials(authorization), tables.text(name), properties)


def _plain(response: bytes) -> list[bytes]:
    if len(parts := response.split(b"\0")) != 3:
        raise AmqpError(
            Code.FRAME_ERROR, "the response is not a user and a secret, as PLAIN has them"
        )
    return parts[1:]


def _amqplain(response: bytes) -> list[bytes]:
    fields = ValueTable().fields
    tables.decode(response, fields)
    if "LOGIN" not in fields or "PASSWORD" not in fields:
        raise AmqpError(Code.FRAME_ERROR, "the response lacks LOGIN or PASSWORD")
    return [fields[name].string_value.encode() for name in ("LOGIN", "PASSWORD")]


async def tune(transport: Transport) -> int:
    """Negotiates the transport's limits, and returns the highest channel number allowed."""
    transport.send(0, Method.CONNECTION_TUNE, _CHANNEL_MAX, _FRAME_MAX, _HEARTBEAT_SECONDS)
    channel_max, frame_max, heartbeat = await _expect(transport, Method.CONNECTION_TUNE_OK)
    for name, asked, least, most in (
        ("channel_max", channel_max, 1, _CHANNEL_MAX),
        ("frame_max", frame_max, _FRAME_MIN, _FRAME_MAX),
    ):
        if not least <= asked <= most:
            detail = f"{name} is {asked}, but must be from {least} to {most}"
            raise AmqpError(Code.NOT_ALLOWED, detail, Method.CONNECTION_TUNE_OK)
    transport.frames.frame_max, transport.heartbeat = frame_max, heartbeat
    return int(channel_max)


async def wanted_vhost(transport: Transport) -> str:
    return str((await _expect(transport, Method.CONNECTION_OPEN))[0])


async def _expect(transport: Transport, wanted: Method) -> Sequence[Any]:
    while True:
        for kind, channel, payload in transport.frames:
            if (kind, channel, payload) == (frames.HEARTBEAT, 0, b""):
                continue
            if kind != frames.METHOD or channel:
                raise frames.unexpected(kind, channel)
            if (method := methods.method_of(payload)) is not wanted:
                raise AmqpError(
                    Code.CHANNEL_ERROR, f"{method.title} came for {wanted.title}", method
                )
            transport.handshake.append(frames.frame(kind, channel, payload))
            return methods.decode(method, payload)
        await transport.receive()
