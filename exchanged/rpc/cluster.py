"""ClusterService, and the owner's end of a forwarded AMQP connection."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.access.users import Right
from exchanged.engine.broker import DEFAULT_VHOST, Broker
from exchanged.errors import Reason, Refused
from exchanged.rpc.status import Context, decode
from exchanged.rpc.streams import drop, read
from exchanged.v1 import cluster_pb2 as api
from exchanged.v1.peer_pb2 import TunnelRequest, TunnelResponse

# Serves AMQP on the socket, to whom the caller's credentials vouch for.
ServeAmqp = Callable[[socket.socket, Caller], asyncio.Task[None]]

_READ_BYTES = 256 * limits.KIB
# For the last bytes of a connection that has ended.
LINGER_SECONDS = 3


class ClusterService:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker

    async def Locate(self, request: api.LocateRequest, caller: Caller) -> api.LocateResponse:
        caller.enter(request.vhost or DEFAULT_VHOST)
        self._broker.check_open()
        return api.LocateResponse(
            owner=await self._broker.owner_of(request.vhost, afresh=True) or ""
        )

    async def GetCluster(
        self, request: api.GetClusterRequest, caller: Caller
    ) -> api.GetClusterResponse:
        whole, may = await self._broker.cluster(), caller.user.may_somewhere
        vhosts = [each for each in whole.vhosts if any(may(right, each.name) for right in Right)]
        return api.GetClusterResponse(node=whole.node, nodes=whole.nodes, vhosts=vhosts)

    async def Drain(self, request: api.DrainRequest, caller: Caller) -> api.DrainResponse:
        await self._broker.drain(request.node, request.undo)
        return api.DrainResponse()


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
