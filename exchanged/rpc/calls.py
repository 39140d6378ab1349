"""What every call goes through: login, decoding, the check of rights, and errors as statuses.

Each is served as if it took a stream of requests, which is the same on the wire. A unary handler
would be called only once its request is in memory, too late to turn a stranger away.
"""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, closing
from typing import Any, TypeVar
from urllib.parse import unquote

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.access.logins import Credentials
from exchanged.doors.certificates import names_from_grpc
from exchanged.doors.connections import Doors
from exchanged.doors.forwarding import Peers, Upstream
from exchanged.errors import Reason, Refused
from exchanged.rpc.rights import CHECKS
from exchanged.rpc.status import abort
from exchanged.v1.cluster_pb2 import LocateRequest
from exchanged.v1.encoded_pb2 import EncodedPublish
from exchanged.v1.topology_pb2 import DeleteVhostRequest, ExplainRouteRequest

M = TypeVar("M", bound=Message)
# Handlers take and give bytes, so that a request that cannot be decoded gets a proper refusal.
Context = grpc.aio.ServicerContext[bytes, bytes]
# A handler that reads and writes its own frames, and checks its own rights.
Raw = Callable[[Context, Caller], Awaitable[bytes | None]]


def raw_handler(doors: Doors, method: MethodDescriptor, run: Raw) -> Any:
    # The connection inside a tunnel is admitted by itself.
    is_stream = method.server_streaming and method.name != "Tunnel"
    gate, peers = doors.gate, doors.peers

    async def handle(_: object, context: Context) -> bytes | None:
        try:
            try:
                shown = peers.forwarded_credentials(context.invocation_metadata() or ())
                if not shown and (peers.exist or not gate.is_open):
                    shown = _credentials(context)
                peer = "" if gate.is_open else unquote(context.peer())
                async with gate.admit(shown or Credentials(), peer, is_stream) as caller:
                    return await run(context, caller)
            except Refused as refusal:
                await abort(context, refusal)
        except grpc.aio.InternalError:
            # That is how a write to a client that has gone fails. It is nothing to log.
            raise asyncio.CancelledError from None
        return None

    if method.server_streaming:
        return grpc.stream_stream_rpc_method_handler(handle)
    return grpc.stream_unary_rpc_method_handler(handle)


def handler(doors: Doors, method: MethodDescriptor, call: Callable[[Caller, Any], Any]) -> Any:
    """For a method that takes one request. `call` makes the object that has its implementation."""
    kind, response_kind = GetMessageClass(method.input_type), GetMessageClass(method.output_type)
    check, peers = CHECKS[method.name], doors.peers

    async def run(context: Context, caller: Caller) -> bytes | None:
        request = decode(kind, frame := await read_one(context))
        check(caller, request)
        if peers.exist and (owner := await _owner(peers, request, caller)):
            with closing(peers.call(owner, method, caller, frame)) as upstream:
                is_stream = method.server_streaming
                return await (relay_answers(upstream, context) if is_stream else upstream.answer())
        answer = getattr(call(caller, request), method.name)(request)
        if method.server_streaming:
            await write_all(context, answer)
            return None
        if not isinstance(response := await answer, Message | bytes):
            response = response_kind(**response or {})
        return response if isinstance(response, bytes) else response.SerializeToString()

    return raw_handler(doors, method, run)


async def _owner(peers: Peers, request: Any, caller: Caller) -> str | None:
    if isinstance(request, DeleteVhostRequest):
        # Its owner tells its consumers. One that no node can serve must be deletable too.
        return await peers.owner(request.name, caller, wait=False)
    if hasattr(request, "vhost") and not isinstance(request, LocateRequest):
        return await peers.owner(request.vhost, caller)
    return None


def _credentials(context: Context) -> Credentials:
    for key, value in context.invocation_metadata() or ():
        if key == "authorization":
            return Credentials(str(value))
    return Credentials(certificate=names_from_grpc(context.auth_context()))


def decode(kind: type[M], frame: bytes) -> M:
    """Decoded, a frame can be twenty times its size, so only those with bodies may be large."""
    has_bodies = kind in (EncodedPublish, ExplainRouteRequest)
    if len(frame) > limits.OTHER_REQUEST_BYTES and not has_bodies:
        raise Refused(
            Reason.REQUEST_TOO_LARGE,
            f"the request has {len(frame)} bytes; the limit is 4 MiB for one without messages, and "
            "128 KiB for arguments",
        )
    try:
        return kind.FromString(frame)
    except DecodeError:
        raise Refused(
            Reason.MALFORMED_REQUEST,
            "the request cannot be decoded: it is of the wrong type, a string in it is not UTF-8, "
            "or its arguments nest far past the limit of 16 levels",
        ) from None


async def read(context: Context) -> bytes | None:
    """The next frame, or None at the end. A cancelled call can look like a clean end, too."""
    frame = await context.read()
    return frame if isinstance(frame, bytes) else None


async def read_one(context: Context) -> bytes:
    if (frame := await read(context)) is None:
        raise Refused(Reason.MALFORMED_REQUEST, "the call ended without a request")
    return frame


async def write_all(context: Context, responses: AsyncGenerator[Message, None]) -> None:
    async with aclosing(responses):
        async for response in responses:
            await context.write(response.SerializeToString())


async def relay_answers(upstream: Upstream, context: Context) -> None:
    while (frame := await upstream.read()) is not None:
        await context.write(frame)
