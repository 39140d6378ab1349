"""AMQP's errors. The reply code decides whether the channel or the connection is closed."""

from enum import IntEnum

from exchanged.errors import Reason, Refused


class Code(IntEnum):
    NO_ROUTE = 312
    CONNECTION_FORCED = 320
    ACCESS_REFUSED = 403
    NOT_FOUND = 404
    RESOURCE_LOCKED = 405
    PRECONDITION_FAILED = 406
    FRAME_ERROR = 501
    COMMAND_INVALID = 503
    CHANNEL_ERROR = 504
    UNEXPECTED_FRAME = 505
    RESOURCE_ERROR = 506
    NOT_ALLOWED = 530
    NOT_IMPLEMENTED = 540
    INTERNAL_ERROR = 541


_CODES = {
    Reason.RESERVED_NAME: Code.ACCESS_REFUSED,
    Reason.EXCLUSIVE_CONSUMER: Code.ACCESS_REFUSED,
    Reason.EXCHANGE_INTERNAL: Code.ACCESS_REFUSED,
    Reason.UNAUTHENTICATED: Code.ACCESS_REFUSED,
    Reason.PERMISSION_DENIED: Code.ACCESS_REFUSED,
    Reason.EXCHANGE_NOT_FOUND: Code.NOT_FOUND,
    Reason.QUEUE_NOT_FOUND: Code.NOT_FOUND,
    Reason.QUEUE_LOCKED: Code.RESOURCE_LOCKED,
    Reason.TOO_MANY_STREAMS: Code.NOT_ALLOWED,
    # Clients take this code as a reason to connect again.
    Reason.VHOST_NOT_FOUND: Code.CONNECTION_FORCED,
    Reason.TOO_MANY_LOGINS: Code.CONNECTION_FORCED,
    Reason.STARTING: Code.CONNECTION_FORCED,
    Reason.STOPPING: Code.CONNECTION_FORCED,
    Reason.COMMIT_FAILED: Code.CONNECTION_FORCED,
    Reason.DATABASE_UNAVAILABLE: Code.CONNECTION_FORCED,
    Reason.VHOST_MOVING: Code.CONNECTION_FORCED,
    Reason.OWNER_UNREACHABLE: Code.CONNECTION_FORCED,
    Reason.STORE_DAMAGED: Code.INTERNAL_ERROR,
    Reason.INTERNAL: Code.INTERNAL_ERROR,
}


class AmqpError(Exception):
    def __init__(self, code: Code, detail: str, method: int = 0) -> None:
        """`method` is the one that caused it, if that is known here."""
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.method = method

    @classmethod
    def of(cls, error: "AmqpError | Refused", method: int = 0) -> "AmqpError":
        if isinstance(error, AmqpError):
            return cls(error.code, error.detail, error.method or method)
        code = _CODES.get(error.reason, Code.PRECONDITION_FAILED)
        return cls(code, error.detail, 0 if code is Code.CONNECTION_FORCED else method)

    @property
    def ends_connection(self) -> bool:
        return not 400 <= self.code < 500

    @property
    def arguments(self) -> tuple[int, str, int, int]:
        """Of connection.close or channel.close."""
        text = f"{self.code.name} - {self.detail}".encode()[:255].decode(errors="ignore")
        return self.code, text, *divmod(self.method, 1 << 16)
