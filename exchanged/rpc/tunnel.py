"""The owner's end of an AMQP connection that another node forwards."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.doors.forwarding import LINGER_SECONDS, drop
from exchanged.errors import Reason, Refused
from exchanged.rpc.calls import Context, decode, read
from exchanged.v1.peer_pb2 import TunnelRequest, TunnelResponse

# Serves AMQP on the socket, to the client whose credentials the caller has passed on.
ServeAmqp = Callable[[socket.socket, Caller], asyncio.Task[None]]

_READ_BYTES = 256 * limits.KIB


async def tunnel(serve: ServeAmqp, context: Context, caller: Caller) -> None:
    """The AMQP door gets one end of a pair of sockets, and serves it like any other."""
    if not caller.credentials.hops:
        raise Refused(Reason.PERMISSION_DENIED, "this call is only for the nodes of a cluster")
    ours, theirs = socket.socketpair()
    serving = serve(theirs, caller)
    reader, writer = await asyncio.open_connection(sock=ours, limit=_READ_BYTES)

    async def inward() -> None:
        with suppress(OSError, RuntimeError):
            while (frame := await read(context)) is not None:
                writer.write(decode(TunnelRequest, frame).data)
                await writer.drain()
            writer.write_eof()

    async def outward() -> None:
        with suppress(OSError):
            while data := await reader.read(_READ_BYTES):
                await context.write(TunnelResponse(data=data).SerializeToString())

    pumps = [asyncio.create_task(pump()) for pump in (inward, outward)]
    try:
        await asyncio.wait([serving, pumps[1]], return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wait([pumps[1]], timeout=LINGER_SECONDS)
        if not pumps[1].done():
            # No status can follow a write that is stuck.
            raise asyncio.CancelledError
    finally:
        for pump in pumps:
            drop(pump)
        writer.transport.abort()
