"""Turns a refusal into a gRPC status with an ErrorInfo."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message
from google.rpc import error_details_pb2, status_pb2
from grpc import StatusCode

from exchanged import limits
from exchanged.errors import Reason, Refused
from exchanged.v1.encoded_pb2 import EncodedPublish
from exchanged.v1.topology_pb2 import ExplainRouteRequest

M = TypeVar("M", bound=Message)
# Handlers take and give bytes, so that a request that cannot be decoded gets a proper refusal.
Context = grpc.aio.ServicerContext[bytes, bytes]

DOMAIN = "exchanged"
_DETAILS = "grpc-status-details-bin"
# The text travels twice, once percent-encoded, and clients drop trailers beyond 8 KiB.
_DETAIL_BYTES = 1600
_CODES = {
    Reason.HISTORY_DROPPED: StatusCode.OUT_OF_RANGE,
    Reason.MESSAGE_NOT_FOUND: StatusCode.NOT_FOUND,
    Reason.VHOST_NOT_FOUND: StatusCode.NOT_FOUND,
    Reason.EXCHANGE_NOT_FOUND: StatusCode.NOT_FOUND,
    Reason.QUEUE_NOT_FOUND: StatusCode.NOT_FOUND,
    Reason.EXCHANGE_MISMATCH: StatusCode.ALREADY_EXISTS,
    Reason.QUEUE_MISMATCH: StatusCode.ALREADY_EXISTS,
    Reason.QUEUE_FULL: StatusCode.RESOURCE_EXHAUSTED,
    Reason.NOT_A_DELAYED_EXCHANGE: StatusCode.FAILED_PRECONDITION,
    Reason.EXCHANGE_IN_USE: StatusCode.FAILED_PRECONDITION,
    Reason.QUEUE_IN_USE: StatusCode.FAILED_PRECONDITION,
    Reason.QUEUE_NOT_EMPTY: StatusCode.FAILED_PRECONDITION,
    Reason.QUEUE_LOCKED: StatusCode.FAILED_PRECONDITION,
    Reason.EXCLUSIVE_CONSUMER: StatusCode.FAILED_PRECONDITION,
    Reason.EXCHANGE_INTERNAL: StatusCode.FAILED_PRECONDITION,
    Reason.TOO_MANY_VHOSTS: StatusCode.RESOURCE_EXHAUSTED,
    Reason.TOO_MANY_EXCHANGES: StatusCode.RESOURCE_EXHAUSTED,
    Reason.TOO_MANY_QUEUES: StatusCode.RESOURCE_EXHAUSTED,
    Reason.TOO_MANY_BINDINGS: StatusCode.RESOURCE_EXHAUSTED,
    Reason.TOO_MANY_STREAMS: StatusCode.RESOURCE_EXHAUSTED,
    Reason.UNAUTHENTICATED: StatusCode.UNAUTHENTICATED,
    Reason.PERMISSION_DENIED: StatusCode.PERMISSION_DENIED,
    Reason.WRONG_USER_ID: StatusCode.PERMISSION_DENIED,
    Reason.TOO_MANY_LOGINS: StatusCode.UNAVAILABLE,
    Reason.DISK_LOW: StatusCode.RESOURCE_EXHAUSTED,
    Reason.BACKUP_INTERRUPTED: StatusCode.UNAVAILABLE,
    Reason.STARTING: StatusCode.UNAVAILABLE,
    Reason.STOPPING: StatusCode.UNAVAILABLE,
    Reason.COMMIT_FAILED: StatusCode.UNAVAILABLE,
    Reason.DATABASE_UNAVAILABLE: StatusCode.UNAVAILABLE,
    Reason.VHOST_MOVING: StatusCode.UNAVAILABLE,
    Reason.OWNER_UNREACHABLE: StatusCode.UNAVAILABLE,
    Reason.NOT_A_CLUSTER: StatusCode.FAILED_PRECONDITION,
    Reason.NODE_NOT_FOUND: StatusCode.NOT_FOUND,
    Reason.LAST_NODE: StatusCode.FAILED_PRECONDITION,
    Reason.STORE_DAMAGED: StatusCode.DATA_LOSS,
    Reason.INTERNAL: StatusCode.INTERNAL,
}


def code_of(reason: Reason) -> StatusCode:
    return _CODES.get(reason, StatusCode.INVALID_ARGUMENT)


def number_of(reason: Reason) -> int:
    value: Any = code_of(reason).value
    return int(value[0])


def decode(kind: type[M], frame: bytes) -> M:
    """Decoded, a frame can be twenty times its size, so only those with bodies may be large."""
    if len(frame) > limits.OTHER_REQUEST_BYTES and kind not in (
        EncodedPublish,
        ExplainRouteRequest,
    ):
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


@asynccontextmanager
async def refusals_as_status(context: Context) -> AsyncIterator[None]:
    try:
        try:
            yield
        except Refused as refusal:
            await _abort(context, refusal)
    except grpc.aio.InternalError:
        # That is how a write to a peer that has gone fails. It is no fault to log.
        raise asyncio.CancelledError from None


def refusal_in(error: grpc.aio.AioRpcError) -> Refused | None:
    """What another daemon has refused with, unless the call itself has failed."""
    if not isinstance(encoded := (error.trailing_metadata() or {}).get(_DETAILS), bytes):
        return None
    status, info = status_pb2.Status.FromString(encoded), error_details_pb2.ErrorInfo()
    if not any(detail.Unpack(info) for detail in status.details):
        return None
    return Refused(Reason.__members__.get(info.reason, Reason.INTERNAL), status.message)


async def _abort(context: Context, refusal: Refused) -> None:
    detail = refusal.detail.encode()[:_DETAIL_BYTES].decode(errors="ignore")
    status = status_pb2.Status(code=number_of(refusal.reason), message=detail)
    status.details.add().Pack(error_details_pb2.ErrorInfo(reason=refusal.reason, domain=DOMAIN))
    trailers = ((_DETAILS, status.SerializeToString()),)
    await context.abort(code_of(refusal.reason), detail, trailers)
