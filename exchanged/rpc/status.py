"""Turns a refusal into a gRPC status with an ErrorInfo."""

from typing import Any

import grpc
from google.rpc import error_details_pb2, status_pb2
from grpc import StatusCode

from exchanged.doors.forwarding import STATUS_DETAILS
from exchanged.errors import Reason, Refused

DOMAIN = "exchanged"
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


async def abort(context: grpc.aio.ServicerContext[bytes, bytes], refusal: Refused) -> None:
    detail = refusal.detail.encode()[:_DETAIL_BYTES].decode(errors="ignore")
    status = status_pb2.Status(code=number_of(refusal.reason), message=detail)
    status.details.add().Pack(error_details_pb2.ErrorInfo(reason=refusal.reason, domain=DOMAIN))
    trailers = ((STATUS_DETAILS, status.SerializeToString()),)
    await context.abort(code_of(refusal.reason), detail, trailers)
