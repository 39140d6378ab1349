"""Accepts AMQP connections, takes them through the handshake, and serves or forwards them."""

import asyncio
import errno
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.access.logins import Credentials
from exchanged.amqp import handshake, tunnel
from exchanged.amqp.connection import Connection, SharedLimits, Transport
from exchanged.amqp.errors import AmqpError, Code
from exchanged.amqp.methods import Method
from exchanged.doors.certificates import names_from_ssl
from exchanged.doors.connections import ClientConnection, Doors
from exchanged.engine.driver import Driver
from exchanged.errors import Reason, Refused

logger = logging.getLogger(__name__)

# The time allowed for the TLS handshake, and again from there to connection.open.
_HANDSHAKE_SECONDS = 10
_GRACE_SECONDS = 1.0


class AmqpServer:
    def __init__(self, doors: Doors, tls: Callable[[], ssl.SSLContext | None]) -> None:
        """`tls` is asked for each connection."""
        self._doors = doors
        self._shared = SharedLimits()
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
        """Serves a client that another node forwards. That node has terminated TLS."""
        return self._begin(end, caller.peer, caller.credentials)

    def _begin(
        self, accepted: socket.socket, peer: str, forwarded: Credentials | None
    ) -> asyncio.Task[None]:
        task = asyncio.create_task(self._serve(accepted, peer, forwarded))
        self._serving.add(task)
        task.add_done_callback(self._serving.remove)
        return task

    async def _serve(self, accepted: socket.socket, peer: str, shown: Credentials | None) -> None:
        tls, transport = None if shown else self._tls(), Transport(self._shared.pacer)
        try:
            # This eventually notices a vanished client that has heartbeats off.
            accepted.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            link, _ = await asyncio.get_running_loop().connect_accepted_socket(
                lambda: transport,
                accepted,
                ssl=tls,
                ssl_handshake_timeout=_HANDSHAKE_SECONDS if tls else None,
            )
        except OSError:
            accepted.close()
            return
        shown = shown or Credentials(certificate=names_from_ssl(link.get_extra_info("peercert")))
        try:
            with suppress(EOFError, OSError):
                await self._converse(transport, shown, peer)
            await transport.close()
        finally:
            link.abort()

    async def _converse(self, transport: Transport, shown: Credentials, peer: str) -> None:
        is_open, names, gate = False, shown.certificate, self._doors.gate
        try:
            async with AsyncExitStack() as stack:
                async with _handshake_timeout():
                    if not await handshake.speaks_our_protocol(transport):
                        return
                    hello = await handshake.greet(transport, names if gate.knows(names) else ())
                    credentials = hello.credentials._replace(hops=shown.hops)
                    caller = await stack.enter_async_context(gate.admit(credentials, peer, True))
                    channel_max = await handshake.tune(transport)
                    vhost = await handshake.wanted_vhost(transport)
                place = await self._find(vhost, caller)
                is_open = True
                if isinstance(place, Driver):
                    client = stack.enter_context(
                        ClientConnection(self._doors, "amqp", caller, vhost)
                    )
                    connection = Connection(
                        client, transport, hello, place, self._shared, channel_max
                    )
                    was_closed = await connection.serve()
            if not isinstance(place, Driver):
                # From here on, the owner checks the user's rights.
                await tunnel.forward(transport, self._doors.peers, place, caller)
            elif was_closed:
                await transport.say_goodbye(None)
        except AmqpError as error:
            logger.debug("AMQP: closed %s: %s", peer, error)
            await transport.say_goodbye(error)
        except Refused as refusal:
            why = AmqpError.of(refusal)
            if is_open and not why.ends_connection:
                # Its user has lost a right.
                why.code = Code.CONNECTION_FORCED
            await transport.say_goodbye(why)

    async def _find(self, name: str, caller: Caller) -> Driver | str:
        """The virtual host's driver, or the address of its owner."""
        try:
            if not name:
                raise Refused(Reason.VHOST_NOT_FOUND, 'no virtual host is named; the usual is "/"')
            caller.enter(name)
            return await self._doors.peers.owner(name, caller) or self._doors.broker.vhost(name)
        except Refused as refusal:
            if refusal.reason not in (Reason.VHOST_NOT_FOUND, Reason.PERMISSION_DENIED):
                raise
            raise AmqpError(Code.NOT_ALLOWED, refusal.detail, Method.CONNECTION_OPEN) from None


@asynccontextmanager
async def _handshake_timeout() -> AsyncIterator[None]:
    """After a pause of the daemon, timers fire before sockets are read. So the last second of the
    wait begins only when the loop runs again."""
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(None) as timeout:
        timer = loop.call_later(_HANDSHAKE_SECONDS - 1, lambda: timeout.reschedule(loop.time() + 1))
        try:
            yield
        finally:
            timer.cancel()
