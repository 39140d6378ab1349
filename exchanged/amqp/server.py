"""Accepts AMQP connections, and lets each in or turns it out."""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import Any

from exchanged import limits
from exchanged.access.gate import Caller, Gate
from exchanged.amqp import frames, handshake
from exchanged.amqp.connection import Connection
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.link import READ_BYTES, Link
from exchanged.amqp.methods import Method
from exchanged.amqp.visit import Door, Visit
from exchanged.engine.broker import Broker
from exchanged.engine.driver import Driver
from exchanged.errors import Reason, Refused

logger = logging.getLogger(__name__)

# For TLS, and as long again from there to connection.open.
_HANDSHAKE_SECONDS = 10
_GRACE_SECONDS = 1.0


class AmqpServer:
    def __init__(
        self, broker: Broker, gate: Gate, body_limit: int, tls: Callable[[], ssl.SSLContext | None]
    ) -> None:
        """`tls` is asked for each connection."""
        self._broker = broker
        self._gate = gate
        self._door = Door(body_limit)
        self._tls = tls
        self._accepting: list[asyncio.Task[None]] = []
        self._serving: set[asyncio.Task[None]] = set()

    @property
    def connections(self) -> int:
        return len(self._serving)

    def start(self, listeners: list[socket.socket]) -> None:
        self._accepting = [asyncio.create_task(self._accept(each)) for each in listeners]

    async def stop(self) -> None:
        """Call it once the broker has stopped, which ends the connections."""
        for task in self._accepting:
            task.cancel()
        if self._serving:
            await asyncio.wait(self._serving, timeout=_GRACE_SECONDS)
        for task in self._serving:
            task.cancel()
        await asyncio.gather(*self._accepting, *self._serving, return_exceptions=True)

    async def _accept(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while True:
            try:
                accepted, where = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:
                logger.warning("AMQP: cannot accept a connection: %s", error)
                await asyncio.sleep(1)
                continue
            if len(self._serving) >= limits.CONNECTIONS:
                accepted.close()
                continue
            task = asyncio.create_task(self._serve(accepted, f"{where[0]}:{where[1]}"))
            self._serving.add(task)
            task.add_done_callback(self._serving.remove)

    async def _serve(self, accepted: socket.socket, peer: str) -> None:
        try:
            reader, writer = await _streams(accepted, self._tls())
        except OSError:
            accepted.close()
            return
        link = Link(reader, writer)
        try:
            with suppress(EOFError, OSError):
                await self._converse(link, reader, _names(writer.get_extra_info("peercert")), peer)
            await link.close()
        finally:
            link.abort()

    async def _converse(
        self, link: Link, reader: asyncio.StreamReader, names: tuple[str, ...], peer: str
    ) -> None:
        is_open = False
        try:
            async with AsyncExitStack() as stack:
                async with asyncio.timeout(_HANDSHAKE_SECONDS):
                    if await reader.readexactly(len(frames.PROTOCOL)) not in handshake.PROTOCOLS:
                        link.write(frames.PROTOCOL)
                        return
                    hello = await handshake.greet(link, names if self._gate.knows(names) else ())
                    admission = self._gate.admit(hello.credentials, peer, is_stream=True)
                    caller = await stack.enter_async_context(admission)
                    channel_max = await handshake.tune(link)
                    driver = self._vhost(await handshake.wanted_vhost(link), caller)
                is_open = True
                visit = Visit(self._door, link, hello, caller, driver)
                await Connection(visit, channel_max).serve()
        except Fault as fault:
            logger.debug("AMQP: closed %s: %s", peer, fault)
            await link.turn_out(fault)
        except Refused as refusal:
            why = Fault.of(refusal)
            if is_open and not why.ends_connection:
                # Its user has lost a right.
                why.code = Code.CONNECTION_FORCED
            await link.turn_out(why)

    def _vhost(self, name: str, caller: Caller) -> Driver:
        try:
            if not name:
                raise Refused(Reason.VHOST_NOT_FOUND, 'no virtual host is named; the usual is "/"')
            caller.enter(name)
            return self._broker.vhost(name)
        except Refused as refusal:
            if refusal.reason not in (Reason.VHOST_NOT_FOUND, Reason.PERMISSION_DENIED):
                raise
            raise Fault(Code.NOT_ALLOWED, refusal.detail, Method.CONNECTION_OPEN) from None


async def _streams(
    accepted: socket.socket, tls: ssl.SSLContext | None
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    # This finds a peer that has gone and has no heartbeats, if slowly.
    accepted.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader(READ_BYTES)
    protocol = asyncio.StreamReaderProtocol(reader)
    transport, _ = await loop.connect_accepted_socket(
        lambda: protocol,
        accepted,
        ssl=tls,
        ssl_handshake_timeout=_HANDSHAKE_SECONDS if tls else None,
    )
    return reader, asyncio.StreamWriter(transport, protocol, reader, loop)


def _names(certificate: Any) -> tuple[str, ...]:
    """Those of a client certificate that TLS has verified, the common name first."""
    if not certificate:
        return ()
    subject = (pair for part in certificate.get("subject", ()) for pair in part)
    common = [value for key, value in subject if key == "commonName"]
    return (*common, *(str(value) for _, value in certificate.get("subjectAltName", ())))
