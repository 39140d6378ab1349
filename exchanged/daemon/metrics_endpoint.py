"""Serves /metrics, behind the same TLS and the same users as the API."""

import asyncio
import logging
import socket
import ssl
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CollectorRegistry, make_wsgi_app

from exchanged.access.logins import Credentials
from exchanged.daemon.security import Security
from exchanged.daemon.settings import Address
from exchanged.errors import Reason, Refused, quote
from exchanged.resources import limit_behind

logger = logging.getLogger(__name__)

SCRAPE_TIMEOUT = 30
# Each has a thread. Further ones are closed at once.
_MOST_CONNECTIONS = 64
_PAUSE_AFTER_FAILURE = 0.25
_STATUS = {Reason.UNAUTHENTICATED: "401 Unauthorized", Reason.PERMISSION_DENIED: "403 Forbidden"}


@contextmanager
def metrics_endpoint(
    address: Address, registry: CollectorRegistry, security: Security
) -> Iterator[Address]:
    with _Server(address, security) as server:
        server.set_app(_Guarded(registry, security))
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield Address(address.host, server.server_port)
        finally:
            server.shutdown()


class _Guarded:
    def __init__(self, registry: CollectorRegistry, security: Security) -> None:
        self._metrics = make_wsgi_app(registry)
        self._gate = security.gate
        self._loop = asyncio.get_running_loop()

    def __call__(self, request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        shown = Credentials(request.get("HTTP_AUTHORIZATION"), request["exchanged.certificate"])
        checking = self._check(shown, f"a scrape from {request['REMOTE_ADDR']}")
        try:
            asyncio.run_coroutine_threadsafe(checking, self._loop).result(SCRAPE_TIMEOUT)
        except Refused as refusal:
            headers = [
                ("Content-Type", "text/plain; charset=utf-8"),
                ("WWW-Authenticate", 'Basic realm="exchanged", charset="UTF-8"'),
            ]
            respond(_STATUS.get(refusal.reason, "503 Service Unavailable"), headers)
            return [f"{refusal.detail}\n".encode()]
        body: Iterable[bytes] = self._metrics(request, respond)
        return body

    async def _check(self, shown: Credentials, peer: str) -> None:
        user = await self._gate.log_in(shown, peer)
        if not (user.metrics or user.admin):
            detail = f"user {quote(user.name)} may not read the metrics; that takes metrics = true"
            raise self._gate.denial(Reason.PERMISSION_DENIED, detail, peer)


class _Handler(WSGIRequestHandler):
    def get_environ(self) -> WSGIEnvironment:
        secured = isinstance(self.connection, ssl.SSLSocket)
        fields = (secured and self.connection.getpeercert()) or {}
        subject = [pair for part in fields.get("subject", ()) for pair in part]
        names = [name for kind, name in subject if kind == "commonName"]
        names += [name for _, name in fields.get("subjectAltName", ()) if isinstance(name, str)]
        return super().get_environ() | {"exchanged.certificate": tuple(names)}

    def log_message(self, format: str, *args: Any) -> None:
        """A request's line is a stranger's text."""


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
        """In the connection's own thread, so that a stalled handshake holds up no other."""
        try:
            with suppress(OSError):
                request.settimeout(SCRAPE_TIMEOUT)
                secured = self._tls and self._tls.context.wrap_socket(request, server_side=True)
                with secured or request as connection:
                    super().finish_request(connection, client_address)
        finally:
            self._places.release()
