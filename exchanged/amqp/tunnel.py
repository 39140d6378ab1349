"""Forwards a connection to the node that owns its virtual host.

The owner is sent the client's handshake again, and logs the client in by itself. From then on this
node only passes bytes along.
"""

import asyncio
from contextlib import suppress

from exchanged.access.gate import Caller
from exchanged.amqp import frames
from exchanged.amqp.connection import Transport
from exchanged.doors.forwarding import LINGER_SECONDS, TUNNEL, Peers, Upstream, drop
from exchanged.errors import Refused
from exchanged.v1.peer_pb2 import TunnelRequest, TunnelResponse


async def forward(transport: Transport, peers: Peers, owner: str, caller: Caller) -> None:
    """Raises Refused only while the client can still be told."""
    upstream, loop = peers.call(owner, TUNNEL, caller), asyncio.get_running_loop()
    sending = asyncio.create_task(_send(transport, upstream))
    try:
        transport.write(await _after_handshake(upstream))
        upstream.when_done(lambda: loop.call_later(LINGER_SECONDS, transport.socket.abort))
        with suppress(Refused):
            while (frame := await upstream.read()) is not None:
                transport.write(TunnelResponse.FromString(frame).data)
                await transport.drained()
    finally:
        drop(sending)
        upstream.close()
        await asyncio.wait([sending])


async def _send(transport: Transport, upstream: Upstream) -> None:
    data = b"".join([frames.PROTOCOL, *transport.handshake, transport.frames.take()])
    with suppress(EOFError):
        while True:
            await upstream.write(TunnelRequest(data=data).SerializeToString())
            if not transport.frames.unread:
                await transport.receive()
            data = transport.frames.take()
    await upstream.done_writing()


async def _after_handshake(upstream: Upstream) -> bytes:
    """Skips connection.start and connection.tune, which the client has had from this node."""
    parser, unwanted = frames.Parser(1 << 20), 2
    while True:
        parser.feed(TunnelResponse.FromString(await upstream.answer()).data)
        for _ in parser:
            if not (unwanted := unwanted - 1):
                return parser.take()
