"""A daemon's address, and how to open a gRPC channel to it."""

import ipaddress
import re
from collections.abc import Iterable
from typing import Any, cast

import grpc

from exchanged.client._security import Identity, Security, resolve

_ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[\w:.%]+\]):(?P<port>[0-9]{1,5})", re.ASCII)
_CLOSED = re.compile(r"socket closed|connection reset|broken pipe|end of tcp stream", re.IGNORECASE)
_WRONG_NAME = re.compile(r"not in peer certificate|hostname verification", re.IGNORECASE)

_OPTIONS = {
    "grpc.max_receive_message_length": -1,
    # gRPC detects an unresponsive daemon only if all three of these are set.
    "grpc.keepalive_time_ms": 20_000,
    "grpc.keepalive_timeout_ms": 10_000,
    "grpc.http2.ping_timeout_ms": 10_000,
    "grpc.http2.max_pings_without_data": 0,
    # By default gRPC waits from one second up to two minutes before it connects again, and
    # shares that wait among all channels to one address.
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 1_000,
    "grpc.use_local_subchannel_pool": 1,
}
# With several addresses, the client gives up on an unresponsive node before that node's lease ends.
_FAILOVER_OPTIONS = {
    "grpc.keepalive_time_ms": 1_000,
    "grpc.keepalive_timeout_ms": 3_000,
    "grpc.http2.ping_timeout_ms": 3_000,
    # Despite its name, this is the time limit for connecting.
    "grpc.min_reconnect_backoff_ms": 2_000,
    "grpc.max_reconnect_backoff_ms": 500,
    # This also stops gRPC from reconnecting to a node that the client no longer uses.
    "grpc.client_idle_timeout_ms": 60_000,
}


def read_addresses(server: str | Iterable[str], security: Security) -> "list[Address]":
    """Parses one or more addresses, and drops duplicates."""
    texts = [server] if isinstance(server, str) else list(server)
    if not all(isinstance(text, str) for text in texts):
        raise TypeError("the server must be HOST:PORT, or a list of those")
    if not texts:
        raise ValueError("the list of servers is empty")
    identity = resolve(security)
    parts = (part.strip() for text in texts for part in text.split(","))
    return [Address(part, identity) for part in dict.fromkeys(parts)]


class Address:
    def __init__(self, text: str, identity: Identity) -> None:
        match = _ADDRESS.fullmatch(text)
        if not match or not 0 < int(match["port"]) < 2**16:
            raise ValueError(f"the server must be HOST:PORT, such as 127.0.0.1:7672, not {text!r}")
        self._text = text
        self._host = match["host"].strip("[]").lower()
        self._identity = identity
        if identity.needs_loopback and not self._is_loopback():
            raise ValueError(
                "a secret is not sent beyond loopback without TLS: give a CA file or turn TLS on, "
                "or on a trusted network set EXCHANGED_ALLOW_PLAINTEXT_SECRET=1"
            )

    def __str__(self) -> str:
        return self._text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Address) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def beside(self, text: str) -> "Address":
        """Returns another node's address, with this one's credentials and TLS settings."""
        return Address(text, self._identity)

    def open_channel(self, *, can_fail_over: bool) -> grpc.aio.Channel:
        direct = self._is_loopback() or self._host.removesuffix(".").endswith(".localhost")
        target = f"dns:///{self._text}"
        options: list[tuple[str, int | str]] = [
            *(_OPTIONS | _FAILOVER_OPTIONS if can_fail_over else _OPTIONS).items()
        ]
        options.append(("grpc.enable_http_proxy", int(not direct)))
        if tls := self._identity.tls:
            if tls.server_name:
                options.append(("grpc.ssl_target_name_override", tls.server_name))
            channel = grpc.aio.secure_channel(target, tls.credentials, options)
        else:
            channel = grpc.aio.insecure_channel(target, options)
        if authorization := self._identity.authorization:
            return cast(grpc.aio.Channel, _Authorized(channel, authorization))
        return channel

    def diagnose_tls(self, detail: str) -> str | None:
        """Explains gRPC's text for a failed connection, if it points to a TLS problem."""
        if "failed to connect" not in detail:
            return None
        tls = self._identity.tls
        if not tls:
            advice = "it closed the connection; if it uses TLS, give its CA file or turn TLS on"
            return advice if _CLOSED.search(detail) else None
        if "WRONG_VERSION_NUMBER" in detail:
            return "it does not speak TLS, and this client does"
        if _WRONG_NAME.search(detail):
            name = tls.server_name or self._host
            return f"the TLS handshake failed: its certificate is not for the name {name!r}"
        if "CERTIFICATE_VERIFY_FAILED" in detail:
            why = detail.partition("VERIFY_FAILED: ")[2].partition(":")[0] or "not verified"
            return f"the TLS handshake failed: its certificate is not trusted ({why}); check the CA"
        if _CLOSED.search(detail) or "handshake" in detail.lower():
            wish = "not accept this" if tls.has_certificate else "require a"
            return f"it broke off the TLS handshake; it may {wish} client certificate, or lack TLS"
        return None

    def _is_loopback(self) -> bool:
        """Names under .localhost do not count, because some resolvers look them up remotely."""
        try:
            address = ipaddress.ip_address(self._host)
        except ValueError:
            return self._host.removesuffix(".") == "localhost"
        return address.is_loopback or address.is_unspecified


class _Authorized:
    """A channel whose calls carry the credentials.

    gRPC's own call credentials need TLS, and its interceptors cost time on each frame of a stream.
    """

    def __init__(self, channel: grpc.aio.Channel, authorization: str) -> None:
        self._channel = channel
        self._metadata = (("authorization", authorization),)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._channel, name)
        if name not in ("unary_unary", "unary_stream", "stream_unary", "stream_stream"):
            return member

        def method(*args: Any, **kwargs: Any) -> Any:
            call = member(*args, **kwargs)
            return lambda *request: call(*request, metadata=self._metadata)

        return method
