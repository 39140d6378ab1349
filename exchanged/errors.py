"""The ways in which the broker says no. Each door turns a Reason into its own kind of code."""

import json
from enum import StrEnum


class Reason(StrEnum):
    """Stable names for programs to branch on. docs/api.md lists them."""

    # The request is wrong in itself.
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

    # It does not fit what is there.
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

    # It is not for this caller.
    UNAUTHENTICATED = "UNAUTHENTICATED"
    PERMISSION_DENIED = "PERMISSION_DENIED"
    WRONG_USER_ID = "WRONG_USER_ID"

    # The fault is the daemon's.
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
    """The detail names the thing, the cause and the way out."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail

    def fresh(self) -> "Refused":
        """A copy to keep or raise again: a raised one pins every frame that it has passed."""
        return Refused(self.reason, self.detail)


def quote(text: str, limit: int = 260) -> str:
    """A user's text for an error or a log line: in quotes, cut short, and with nothing in it
    that a terminal would act on."""
    quoted = json.dumps(text[:limit], ensure_ascii=False)
    if not quoted.isprintable():
        quoted = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in quoted)
    return quoted + "..." * (len(text) > limit)
