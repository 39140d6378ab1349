"""What every call goes through: log-in, decoding, the check of rights, and errors as statuses.

Each is served as if it took a stream of requests, which is the same on the wire. A unary handler
is called only once its request is in memory, too late to turn a stranger away.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, closing
from typing import Any
from urllib.parse import unquote

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from exchanged.access.gate import Caller, Gate
from exchanged.access.logins import Credentials
from exchanged.rpc.peers import Peers, relay_answers
from exchanged.rpc.rights import CHECKS
from exchanged.rpc.status import Context, decode, refusals_as_status
from exchanged.rpc.streams import read_one
from exchanged.v1.cluster_pb2 import LocateRequest
from exchanged.v1.topology_pb2 import DeleteVhostRequest

# It reads and writes its own frames, and checks its own rights.
ByHand = Callable[[Context, Caller], Awaitable[bytes | None]]


def by_hand(gate: Gate, peers: Peers, method: MethodDescriptor, run: ByHand) -> Any:
    # The connection inside a tunnel is admitted by itself.
    is_stream = method.server_streaming and method.name != "Tunnel"

    async def handle(_: object, context: Context) -> bytes | None:
        async with refusals_as_status(context):
            shown = peers.vouched(context.invocation_metadata() or ())
            shown = shown or (
                Credentials() if gate.is_open and not peers.exist else _introduction(context)
            )
            peer = "" if gate.is_open else unquote(context.peer())
            async with gate.admit(shown, peer, is_stream) as caller:
                return await run(context, caller)

    if method.server_streaming:
        return grpc.stream_stream_rpc_method_handler(handle)
    return grpc.stream_unary_rpc_method_handler(handle)


def plain(
    gate: Gate, peers: Peers, method: MethodDescriptor, answer: Callable[[Any, Caller], Any]
) -> Any:
    """`answer` takes one request, and returns a response or yields them."""
    kind, check = GetMessageClass(method.input_type), CHECKS[method.name]

    async def run(context: Context, caller: Caller) -> bytes | None:
        request = decode(kind, frame := await read_one(context))
        check(caller, request)
        if peers.exist and (owner := await _owner(peers, request, caller)):
            with closing(peers.call(owner, method, caller, frame)) as upstream:
                if not method.server_streaming:
                    return await upstream.answer()
                await relay_answers(upstream, context)
                return None
        if not method.server_streaming:
            response: Message = await answer(request, caller)
            return response.SerializeToString()
        await write_all(context, answer(request, caller))
        return None

    return by_hand(gate, peers, method, run)


async def _owner(peers: Peers, request: Any, caller: Caller) -> str | None:
    if isinstance(request, DeleteVhostRequest):
        # Its owner tells its consumers. One that no node can serve must be deletable too.
        return await peers.owner(request.name, caller, wait=False)
    if hasattr(request, "vhost") and not isinstance(request, LocateRequest):
        return await peers.owner(request.vhost, caller)
    return None


async def write_all(context: Context, responses: AsyncGenerator[Message, None]) -> None:
    async with aclosing(responses):
        async for response in responses:
            await context.write(response.SerializeToString())


def _introduction(context: Context) -> Credentials:
    for key, value in context.invocation_metadata() or ():
        if key == "authorization":
            return Credentials(str(value))
    verified: Any = context.auth_context()
    names = [
        name.decode(errors="replace")
        for kind in ("x509_common_name", "x509_subject_alternative_name")
        for name in verified.get(kind, ())
    ]
    return Credentials(certificate=tuple(names))
