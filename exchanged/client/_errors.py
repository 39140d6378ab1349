"""The client's exceptions, and how a gRPC status or a refusal becomes one."""

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2

from exchanged.v1 import messaging_pb2


class ExchangedError(Exception):
    """The base of every error that comes from the daemon or from the connection to it.

    `detail` is for people. `reason`, such as "QUEUE_NOT_FOUND", is stable and for programs; it is
    empty if the daemon gave none, as after a network failure. `code` is the gRPC status code.
    """

    code: grpc.StatusCode = grpc.StatusCode.UNKNOWN

    def __init__(self, detail: str, *, reason: str = "") -> None:
        super().__init__(detail)
        self.detail = detail
        self.reason = reason


class NotFound(ExchangedError):
    """The virtual host, exchange, queue or message does not exist."""

    code = grpc.StatusCode.NOT_FOUND


class AlreadyExists(ExchangedError):
    """The name is declared already, with other settings."""

    code = grpc.StatusCode.ALREADY_EXISTS


class InvalidArgument(ExchangedError):
    """The request is invalid, or exceeds a limit."""

    code = grpc.StatusCode.INVALID_ARGUMENT


class FailedPrecondition(ExchangedError):
    """The current state does not allow the request, as when a queue is not empty or is locked."""

    code = grpc.StatusCode.FAILED_PRECONDITION


class ResourceExhausted(ExchangedError):
    """A limit was reached, such as a queue's length or the daemon's minimum of free disk space."""

    code = grpc.StatusCode.RESOURCE_EXHAUSTED


class OutOfRange(ExchangedError):
    """Retention has dropped what was asked for. `detail` says how far back history reaches."""

    code = grpc.StatusCode.OUT_OF_RANGE


class Unauthenticated(ExchangedError):
    """The credentials are missing or wrong, or their user has been revoked."""

    code = grpc.StatusCode.UNAUTHENTICATED


class PermissionDenied(ExchangedError):
    """The user lacks the right."""

    code = grpc.StatusCode.PERMISSION_DENIED


class Unimplemented(ExchangedError):
    """This daemon does not have the feature."""

    code = grpc.StatusCode.UNIMPLEMENTED


class DataLoss(ExchangedError):
    """The daemon found its store damaged."""

    code = grpc.StatusCode.DATA_LOSS


class Unavailable(ExchangedError):
    """The daemon could not be reached, or was not serving. The request may have taken effect."""

    code = grpc.StatusCode.UNAVAILABLE


class DeadlineExceeded(ExchangedError):
    """The daemon was reached but did not answer in time. The request may have taken effect."""

    code = grpc.StatusCode.DEADLINE_EXCEEDED


class ClientClosed(ExchangedError):
    """The client was closed before the call, or during it."""

    code = grpc.StatusCode.CANCELLED


_TYPES = {
    kind.code: kind
    for kind in (
        NotFound,
        AlreadyExists,
        InvalidArgument,
        FailedPrecondition,
        ResourceExhausted,
        OutOfRange,
        Unauthenticated,
        PermissionDenied,
        Unimplemented,
        DataLoss,
        Unavailable,
        DeadlineExceeded,
    )
}
_CODES = {code.value[0]: code for code in grpc.StatusCode}

# gRPC gives these, not UNAVAILABLE, for a stream that was reset and for a write that finds the
# connection gone. The daemon's own errors differ in that they have a reason.
_BROKEN = (grpc.StatusCode.CANCELLED, grpc.StatusCode.INTERNAL)


def from_rpc_error(error: grpc.aio.AioRpcError) -> ExchangedError:
    code, reason = error.code(), _reason(error)
    if code in _BROKEN and not reason:
        return Unavailable("the connection broke")
    return _typed(code, error.details() or code.name, reason)


def from_refusal(refusal: messaging_pb2.Refusal) -> ExchangedError:
    return _typed(_CODES.get(refusal.code, grpc.StatusCode.UNKNOWN), refusal.detail, refusal.reason)


def _typed(code: grpc.StatusCode, detail: str, reason: str) -> ExchangedError:
    error = _TYPES.get(code, ExchangedError)(detail, reason=reason)
    error.code = code
    return error


def _reason(error: grpc.aio.AioRpcError) -> str:
    encoded = (error.trailing_metadata() or grpc.aio.Metadata()).get("grpc-status-details-bin")
    if not isinstance(encoded, bytes):
        return ""
    info = error_details_pb2.ErrorInfo()
    try:
        found = any(detail.Unpack(info) for detail in status_pb2.Status.FromString(encoded).details)
    except DecodeError:
        return ""
    return str(info.reason) if found else ""
