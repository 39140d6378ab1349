"""The image's health check: exits with 0 if the daemon in this container says SERVING.

It speaks HTTP/2 itself, since gRPC's client insists on verifying a certificate whose issuer and
names the image cannot know. Nothing secret is sent.
"""

import os
import socket
import ssl
import sys
from urllib.parse import urlsplit

from grpc_health.v1.health_pb2 import HealthCheckResponse
from h2.connection import H2Connection
from h2.events import DataReceived, StreamEnded
from h2.exceptions import H2Error

_TIMEOUT = 10
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}
# A flag and a length precede each gRPC message. The request is empty, so this is all that is sent.
_PREFIX = bytes(5)


def _connect(listen: str) -> socket.socket:
    """Tries TLS first and then plaintext, since this script cannot tell whether TLS is on."""
    url = urlsplit(f"//{listen}")
    if not url.hostname or not url.port:
        raise ValueError("EXCHANGED_LISTEN must be HOST:PORT, with a port other than 0")
    address = _LOOPBACK.get(url.hostname, url.hostname), url.port
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    if certificate := os.environ.get("EXCHANGED_CERT"):
        try:
            context.load_cert_chain(certificate, os.environ.get("EXCHANGED_KEY"))
        except OSError as error:
            raise ValueError(f"cannot use EXCHANGED_CERT and EXCHANGED_KEY: {error}") from error
    try:
        return context.wrap_socket(socket.create_connection(address, _TIMEOUT))
    except (ssl.SSLError, ConnectionResetError):
        return socket.create_connection(address, _TIMEOUT)


def _ask(link: socket.socket) -> str:
    http = H2Connection()
    http.initiate_connection()
    headers = {
        ":method": "POST",
        ":scheme": "https" if isinstance(link, ssl.SSLSocket) else "http",
        ":authority": "localhost",
        ":path": "/grpc.health.v1.Health/Check",
        "content-type": "application/grpc",
        "te": "trailers",
    }
    http.send_headers(1, list(headers.items()))
    http.send_data(1, _PREFIX, end_stream=True)
    answer = b""
    while True:
        link.sendall(http.data_to_send())
        if not (received := link.recv(4096)):
            raise ConnectionError("it hung up")
        for event in http.receive_data(received):
            if isinstance(event, DataReceived):
                answer += event.data
            elif isinstance(event, StreamEnded):
                status = HealthCheckResponse.FromString(answer[len(_PREFIX) :]).status
                return str(HealthCheckResponse.ServingStatus.Name(status))


def main() -> int:
    listen = os.environ.get("EXCHANGED_LISTEN", "")
    hint = ""
    try:
        with _connect(listen) as link:
            if isinstance(link, ssl.SSLSocket):
                hint = "; mutual TLS needs a valid EXCHANGED_CERT and EXCHANGED_KEY"
            status = _ask(link)
    except (OSError, ValueError, H2Error) as error:
        status = f"no answer from {listen}: {error}{hint}"
    print(status)
    return 0 if status == "SERVING" else 1


if __name__ == "__main__":
    sys.exit(main())
