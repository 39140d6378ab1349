"""Carries a connection to the node that owns its virtual host.

The owner hears the client's handshake again, and logs it in by itself. From then on this node only
passes bytes along.
"""

import asyncio
from contextlib import suppress

from exchanged.access.gate import Caller
from exchanged.amqp import frames
from exchanged.amqp.link import Link
from exchanged.errors import Refused
from exchanged.rpc.cluster import LINGER_SECONDS
from exchanged.rpc.peers import Peers, Upstream
from exchanged.rpc.streams import drop
from exchanged.v1 import peer_pb2
from exchanged.v1.peer_pb2 import TunnelRequest, TunnelResponse

_TUNNEL = peer_pb2.DESCRIPTOR.services_by_name["PeerService"].methods_by_name["Tunnel"]


async def forward(link: Link, peers: Peers, owner: str, caller: Caller) -> None:
    """Raises Refused only while the client can still be told."""
    upstream = peers.call(owner, _TUNNEL, caller)
    sending = asyncio.create_task(_send(link, upstream))
    try:
        link.write(await _after_handshake(upstream))
        loop = asyncio.get_running_loop()
        upstream.when_done(lambda: loop.call_later(LINGER_SECONDS, link.abort))
        with suppress(Refused):
            while (frame := await upstream.read()) is not None:
                link.write(TunnelResponse.FromString(frame).data)
                await link.drained()
    finally:
        drop(sending)
        upstream.close()
        await asyncio.wait([sending])


async def _send(link: Link, upstream: Upstream) -> None:
    data = b"".join([frames.PROTOCOL, *link.handshake, link.frames.take_rest()])
    while data:
        await upstream.write(TunnelRequest(data=data).SerializeToString())
        data = await link.read()
    await upstream.done_writing()


async def _after_handshake(upstream: Upstream) -> bytes:
    """The client has had connection.start and connection.tune from this node."""
    parser, unwanted = frames.Parser(1 << 20), 2
    while True:
        parser.feed(TunnelResponse.FromString(await upstream.answer()).data)
        for _ in parser:
            if not (unwanted := unwanted - 1):
                return parser.take_rest()
