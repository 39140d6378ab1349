"""Serves /metrics, behind the same TLS and the same users as the API."""

import gzip
import logging
import socket
import ssl
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from socketserver import ThreadingMixIn
from typing import Any
from urllib.parse import parse_qs
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import make_wsgi_app
from prometheus_client.exposition import choose_encoder, gzip_accepted

from exchanged.access.logins import Credentials
from exchanged.daemon.collectors import SCRAPE_TIMEOUT, Collectors
from exchanged.daemon.security import Security
from exchanged.daemon.settings import Address
from exchanged.doors.certificates import names_from_ssl
from exchanged.errors import Reason, Refused, quote
from exchanged.resources import limit_behind

logger = logging.getLogger(__name__)

# Each connection has a thread. Any more are closed at once.
_MOST_CONNECTIONS = 64
_PAUSE_AFTER_FAILURE = 0.25
_STATUS = {Reason.UNAUTHENTICATED: "401 Unauthorized", Reason.PERMISSION_DENIED: "403 Forbidden"}


@contextmanager
def metrics_endpoint(
    address: Address, collectors: Collectors, security: Security
) -> Iterator[Address]:
    with _Server(address, security) as server:
        server.set_app(_Guarded(collectors, security))
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield Address(address.host, server.server_port)
        finally:
            server.shutdown()


class _Guarded:
    def __init__(self, collectors: Collectors, security: Security) -> None:
        self._collectors = collectors
        self._other_requests = make_wsgi_app(collectors.registry)
        self._gate = security.gate

    def __call__(self, request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        shown = Credentials(request.get("HTTP_AUTHORIZATION"), request["exchanged.certificate"])
        checking = self._check(shown, f"a scrape from {request['REMOTE_ADDR']}")
        try:
            self._collectors.on_the_loop(checking)
        except Refused as refusal:
            headers = [
                ("Content-Type", "text/plain; charset=utf-8"),
                ("WWW-Authenticate", 'Basic realm="exchanged", charset="UTF-8"'),
            ]
            respond(_STATUS.get(refusal.reason, "503 Service Unavailable"), headers)
            return [f"{refusal.detail}\n".encode()]
        if _wants_the_whole_page(request):
            return self._page(request, respond)
        body: Iterable[bytes] = self._other_requests(request, respond)
        return body

    def _page(self, request: WSGIEnvironment, respond: StartResponse) -> list[bytes]:
        encoder, content_type = choose_encoder(request.get("HTTP_ACCEPT", ""))
        headers = [("Content-Type", content_type)]
        # Joining and compressing both release the GIL.
        page = b"".join(self._collectors.encode(encoder))
        if gzip_accepted(request.get("HTTP_ACCEPT_ENCODING", "")):
            page = gzip.compress(page, compresslevel=1)
            headers.append(("Content-Encoding", "gzip"))
        respond("200 OK", headers)
        return [page]

    async def _check(self, shown: Credentials, peer: str) -> None:
        user = await self._gate.log_in(shown, peer)
        if not (user.metrics or user.admin):
            detail = f"user {quote(user.name)} may not read the metrics; that takes metrics = true"
            raise self._gate.denial(Reason.PERMISSION_DENIED, detail, peer)


def _wants_the_whole_page(request: WSGIEnvironment) -> bool:
    return (
        request["REQUEST_METHOD"] == "GET"
        and request["PATH_INFO"] != "/favicon.ico"
        and "name[]" not in parse_qs(request.get("QUERY_STRING", ""))
    )


class _Handler(WSGIRequestHandler):
    def get_environ(self) -> WSGIEnvironment:
        secured = isinstance(self.connection, ssl.SSLSocket)
        names = names_from_ssl(secured and self.connection.getpeercert())
        return super().get_environ() | {"exchanged.certificate": names}

    def log_message(self, format: str, *args: Any) -> None:
        """Logs nothing, since the request line is untrusted text."""


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def __init__(self, address: Address, security: Security) -> None:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)[0]
        self.address_family = found[0]
        self._tls = security.tls
        self._places = threading.Semaphore(_MOST_CONNECTIONS)
        self._lacks_threads = False
        super().__init__((str(found[4][0]), address.port), _Handler)

    def get_request(self) -> tuple[socket.socket, Any]:
        try:
            return super().get_request()
        except OSError:
            # Out of open files, the connection stays in the backlog, and the server would spin.
            time.sleep(_PAUSE_AFTER_FAILURE)
            raise

    def process_request(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request(request, client_address)
        except RuntimeError as error:
            self._places.release()
            self.shutdown_request(request)
            if not self._lacks_threads:
                logger.error("cannot serve the metrics: %s", limit_behind(error) or error)
            self._lacks_threads = True
        else:
            self._lacks_threads = False

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Runs in the connection's own thread, so a stalled handshake delays no other scrape."""
        try:
            with suppress(OSError):
                request.settimeout(SCRAPE_TIMEOUT)
                secured = self._tls and self._tls.context.wrap_socket(request, server_side=True)
                with secured or request as connection:
                    super().finish_request(connection, client_address)
        finally:
            self._places.release()
