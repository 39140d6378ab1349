"""The daemon's address, and the gRPC channel that leads there."""

import ipaddress
import re

import grpc

_ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[\w:.%]+\]):(?P<port>[0-9]{1,5})", re.ASCII)

_OPTIONS = {
    "grpc.max_receive_message_length": -1,
    # A daemon that goes silent is noticed only with all three.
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


class Address:
    def __init__(self, text: str) -> None:
        match = _ADDRESS.fullmatch(text)
        if not match or not 0 < int(match["port"]) < 2**16:
            raise ValueError(f"the server must be HOST:PORT, such as 127.0.0.1:7672, not {text!r}")
        self._text = text
        self._host = match["host"].strip("[]").lower()

    def __str__(self) -> str:
        return self._text

    def open_channel(self) -> grpc.aio.Channel:
        options = _OPTIONS | {"grpc.enable_http_proxy": int(not self._is_loopback())}
        return grpc.aio.insecure_channel(f"dns:///{self._text}", list(options.items()))

    def _is_loopback(self) -> bool:
        try:
            address = ipaddress.ip_address(self._host)
        except ValueError:
            return self._host.removesuffix(".").rpartition(".")[2] == "localhost"
        return address.is_loopback or address.is_unspecified
