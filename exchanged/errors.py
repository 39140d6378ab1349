"""The reasons for refusing a request. gRPC and AMQP each map a Reason to their own error codes."""

import json
from enum import StrEnum


class Reason(StrEnum):
    """Stable names for programs to branch on. docs/api.md lists them."""

    # The request is invalid.
    MALFORMED_REQUEST = "MALFORMED_REQUEST"
    MALFORMED_MESSAGE = "MALFORMED_MESSAGE"
    RESERVED_NAME = "RESERVED_NAME"
    UNKNOWN_EXCHANGE_TYPE = "UNKNOWN_EXCHANGE_TYPE"
    UNKNOWN_ARGUMENT = "UNKNOWN_ARGUMENT"
    INVALID_ARGUMENT = "INVALID_ARGUMENT"
    INVALID_BINDING = "INVALID_BINDING"
    INVALID_DELAY = "INVALID_DELAY"
    INVALID_PAGE_TOKEN = "INVALID_PAGE_TOKEN"
    NAME_TOO_LONG = "NAME_TOO_LONG"
    MESSAGE_TOO_LARGE = "MESSAGE_TOO_LARGE"
    REQUEST_TOO_LARGE = "REQUEST_TOO_LARGE"
    TOO_MANY_MESSAGES = "TOO_MANY_MESSAGES"
    TABLE_TOO_LARGE = "TABLE_TOO_LARGE"
    TABLE_TOO_DEEP = "TABLE_TOO_DEEP"
    PREFETCH_TOO_LARGE = "PREFETCH_TOO_LARGE"
    INVALID_DURATION = "INVALID_DURATION"

    # The request conflicts with the current state.
    VHOST_NOT_FOUND = "VHOST_NOT_FOUND"
    EXCHANGE_NOT_FOUND = "EXCHANGE_NOT_FOUND"
    QUEUE_NOT_FOUND = "QUEUE_NOT_FOUND"
    EXCHANGE_MISMATCH = "EXCHANGE_MISMATCH"
    QUEUE_MISMATCH = "QUEUE_MISMATCH"
    QUEUE_FULL = "QUEUE_FULL"
    NOT_A_DELAYED_EXCHANGE = "NOT_A_DELAYED_EXCHANGE"
    MESSAGE_NOT_FOUND = "MESSAGE_NOT_FOUND"
    HISTORY_DROPPED = "HISTORY_DROPPED"
    EXCHANGE_IN_USE = "EXCHANGE_IN_USE"
    QUEUE_IN_USE = "QUEUE_IN_USE"
    QUEUE_NOT_EMPTY = "QUEUE_NOT_EMPTY"
    QUEUE_LOCKED = "QUEUE_LOCKED"
    EXCLUSIVE_CONSUMER = "EXCLUSIVE_CONSUMER"
    EXCHANGE_INTERNAL = "EXCHANGE_INTERNAL"
    TOO_MANY_VHOSTS = "TOO_MANY_VHOSTS"
    TOO_MANY_EXCHANGES = "TOO_MANY_EXCHANGES"
    TOO_MANY_QUEUES = "TOO_MANY_QUEUES"
    TOO_MANY_BINDINGS = "TOO_MANY_BINDINGS"
    TOO_MANY_STREAMS = "TOO_MANY_STREAMS"
    NOT_A_CLUSTER = "NOT_A_CLUSTER"
    NODE_NOT_FOUND = "NODE_NOT_FOUND"
    LAST_NODE = "LAST_NODE"

    # The caller is not allowed to make the request.
    UNAUTHENTICATED = "UNAUTHENTICATED"
    PERMISSION_DENIED = "PERMISSION_DENIED"
    WRONG_USER_ID = "WRONG_USER_ID"

    # The daemon cannot serve the request.
    DISK_LOW = "DISK_LOW"
    BACKUP_INTERRUPTED = "BACKUP_INTERRUPTED"
    TOO_MANY_LOGINS = "TOO_MANY_LOGINS"
    STARTING = "STARTING"
    STOPPING = "STOPPING"
    COMMIT_FAILED = "COMMIT_FAILED"
    DATABASE_UNAVAILABLE = "DATABASE_UNAVAILABLE"
    VHOST_MOVING = "VHOST_MOVING"
    OWNER_UNREACHABLE = "OWNER_UNREACHABLE"
    STORE_DAMAGED = "STORE_DAMAGED"
    INTERNAL = "INTERNAL"


class Refused(Exception):
    """A refused request. `detail` says what failed, why, and what to do about it."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail

    def fresh(self) -> "Refused":
        """Returns a copy to store or raise again, since a raised one keeps its frames alive."""
        return Refused(self.reason, self.detail)


def quote(text: str, limit: int = 260) -> str:
    """Formats a user's text for an error or a log line: quoted, truncated, and with terminal
    control characters escaped.
    """
    quoted = json.dumps(text[:limit], ensure_ascii=False)
    if not quoted.isprintable():
        quoted = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in quoted)
    return quoted + "..." * (len(text) > limit)
