"""Accepts AMQP connections, and lets each in or turns it out."""

import asyncio
import errno
import logging
import socket
import ssl
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import Any

from exchanged import limits
from exchanged.access.gate import Caller, Gate
from exchanged.access.logins import Credentials
from exchanged.amqp import frames, handshake, tunnel
from exchanged.amqp.connection import Connection
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.link import READ_BYTES, Link, patience
from exchanged.amqp.methods import Method
from exchanged.amqp.visit import Door, Visit
from exchanged.engine.broker import Broker
from exchanged.engine.driver import Driver
from exchanged.errors import Reason, Refused
from exchanged.rpc.peers import Peers

logger = logging.getLogger(__name__)

# For TLS, and as long again from there to connection.open.
_HANDSHAKE_SECONDS = 10
_GRACE_SECONDS = 1.0


class AmqpServer:
    def __init__(
        self,
        broker: Broker,
        gate: Gate,
        peers: Peers,
        body_limit: int,
        tls: Callable[[], ssl.SSLContext | None],
    ) -> None:
        """`tls` is asked for each connection."""
        self._broker = broker
        self._gate = gate
        self._peers = peers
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
                # The daemon itself reports a lack of open files, once for all its ports.
                if error.errno not in (errno.EMFILE, errno.ENFILE):
                    logger.warning("AMQP: cannot accept a connection: %s", error)
                await asyncio.sleep(1)
                continue
            if len(self._serving) >= limits.CONNECTIONS:
                accepted.close()
                continue
            self._begin(accepted, f"{where[0]}:{where[1]}", None)

    def serve_tunnel(self, end: socket.socket, caller: Caller) -> asyncio.Task[None]:
        """For a client of another node, which has done TLS."""
        return self._begin(end, caller.peer, caller.credentials)

    def _begin(
        self, accepted: socket.socket, peer: str, vouched: Credentials | None
    ) -> asyncio.Task[None]:
        task = asyncio.create_task(self._serve(accepted, peer, vouched))
        self._serving.add(task)
        task.add_done_callback(self._serving.remove)
        return task

    async def _serve(self, accepted: socket.socket, peer: str, vouched: Credentials | None) -> None:
        try:
            reader, writer = await _streams(accepted, None if vouched else self._tls())
        except OSError:
            accepted.close()
            return
        link = Link(reader, writer)
        shown = vouched or Credentials(certificate=_names(writer.get_extra_info("peercert")))
        try:
            with suppress(EOFError, OSError):
                await self._converse(link, reader, shown, peer)
            await link.close()
        finally:
            link.abort()

    async def _converse(
        self, link: Link, reader: asyncio.StreamReader, shown: Credentials, peer: str
    ) -> None:
        is_open, names = False, shown.certificate
        try:
            async with AsyncExitStack() as stack:
                async with patience(_HANDSHAKE_SECONDS):
                    if await reader.readexactly(len(frames.PROTOCOL)) not in handshake.PROTOCOLS:
                        link.write(frames.PROTOCOL)
                        return
                    hello = await handshake.greet(link, names if self._gate.knows(names) else ())
                    credentials = hello.credentials._replace(hops=shown.hops)
                    admission = self._gate.admit(credentials, peer, is_stream=True)
                    caller = await stack.enter_async_context(admission)
                    channel_max = await handshake.tune(link)
                    vhost = await handshake.wanted_vhost(link)
                place = await self._find(vhost, caller)
                is_open = True
                if isinstance(place, Driver):
                    visit = Visit(self._door, link, hello, caller, place)
                    await Connection(visit, channel_max).serve()
                    return
            # The owner holds it to its rights from here on.
            await tunnel.forward(link, self._peers, place, caller)
        except Fault as fault:
            logger.debug("AMQP: closed %s: %s", peer, fault)
            await link.turn_out(fault)
        except Refused as refusal:
            why = Fault.of(refusal)
            if is_open and not why.ends_connection:
                # Its user has lost a right.
                why.code = Code.CONNECTION_FORCED
            await link.turn_out(why)

    async def _find(self, name: str, caller: Caller) -> Driver | str:
        """Its driver, or the address of its owner."""
        try:
            if not name:
                raise Refused(Reason.VHOST_NOT_FOUND, 'no virtual host is named; the usual is "/"')
            caller.enter(name)
            return await self._peers.owner(name, caller) or self._broker.vhost(name)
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
