"""The limits on what a request may contain, and checks whose errors state the limit."""

from collections.abc import Iterable, Mapping

from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp

from exchanged.errors import Reason, Refused, quote
from exchanged.v1.message_pb2 import Value, ValueTable

KIB = 1 << 10
MIB = 1 << 20

NAME_BYTES = 255
DEFAULT_BODY_BYTES = 16 * MIB
REQUEST_BYTES = 64 * MIB
# The limit for a request that carries no message.
OTHER_REQUEST_BYTES = 4 * MIB
REQUEST_MESSAGES = 10_000
TABLE_BYTES = 128 * KIB
TABLE_DEPTH = 16
DEFAULT_PREFETCH = 100
PREFETCH = 65_535
VHOSTS = 1_000
CONNECTIONS = 10_000
CALLS_PER_CONNECTION = 2_048
CONSUMERS_PER_CONNECTION = 10_000
# Ten years, however their leap days fall.
DELAY_MS = 3653 * 24 * 3600 * 1000
# In nanoseconds.
DURATION = DELAY_MS * 10**6
DEFAULT_LEASE = 30 * 10**9
LEASE = 12 * 3600 * 10**9


def nanoseconds(value: Duration | Timestamp) -> int:
    return value.seconds * 10**9 + value.nanos


def check_duration(what: str, duration: int) -> int:
    if not 0 <= duration <= DURATION:
        raise invalid_duration(what, duration)
    return duration


def invalid_duration(what: str, duration: int) -> Refused:
    return Refused(
        Reason.INVALID_DURATION,
        f"{what} is {duration / 1e9:g} s; it cannot be negative, and the limit is ten years",
    )


def check_name(what: str, name: str) -> None:
    size = len(name.encode())
    if size > NAME_BYTES:
        raise Refused(
            Reason.NAME_TOO_LONG,
            f"{what} {quote(name, 40)} has {size} bytes; the limit is {NAME_BYTES} bytes",
        )


def check_table(what: str, table: Mapping[str, Value]) -> None:
    """Checks headers or arguments."""
    # Measuring copies the table, so skip it when the number of entries is already too large.
    size = len(table) if len(table) > TABLE_BYTES else ValueTable(fields=table).ByteSize()
    if size > TABLE_BYTES:
        raise Refused(
            Reason.TABLE_TOO_LARGE,
            f"the {what} take {size} bytes or more; the limit is 128 KiB ({TABLE_BYTES} bytes)",
        )
    check_nesting(what, table)


def check_nesting(what: str, table: Mapping[str, Value], depth: int = 0) -> None:
    """Checks the depth, and the names at every level."""
    for name in table:
        if len(name) * 4 > NAME_BYTES:
            check_name(f"in the {what}, the name", name)
    _check_values(what, map(table.__getitem__, table), depth)


def check_depth(what: str, depth: int) -> None:
    if depth > TABLE_DEPTH:
        raise Refused(
            Reason.TABLE_TOO_DEEP,
            f"the {what} nest lists and tables too deeply; the limit is {TABLE_DEPTH} levels",
        )


def _check_values(what: str, values: Iterable[Value], depth: int) -> None:
    check_depth(what, depth)
    for value in values:
        kind = value.WhichOneof("kind")
        if kind == "list_value":
            _check_values(what, value.list_value.values, depth + 1)
        elif kind == "table_value":
            check_nesting(what, value.table_value.fields, depth + 1)
