"""Compares header and argument values, and shows them in errors."""

from collections.abc import Iterator, Mapping

from exchanged import limits
from exchanged.errors import quote
from exchanged.v1.message_pb2 import Value


def canonical(value: Value) -> bytes:
    """Returns bytes that are equal exactly when the values are. 1 and 1.0 are equal, while true,
    1 and "1" all differ.

    The consistent hash reads these bytes, so a change here would move users' keys.
    """
    match value.WhichOneof("kind"):
        case "string_value":
            return canonical_text(value.string_value)
        case "int_value":
            return b"n%d" % value.int_value
        case "double_value":
            number = value.double_value
            return b"n%d" % int(number) if number.is_integer() else b"f" + number.hex().encode()
        case "bool_value":
            return b"t%d" % value.bool_value
        case "bytes_value":
            return b"b" + value.bytes_value
        case "time_value":
            return b"d%d" % limits.nanoseconds(value.time_value)
        case "list_value":
            return b"l" + b"".join(_framed(canonical(item)) for item in value.list_value.values)
        case "table_value":
            return b"m" + canonical_table(value.table_value.fields)
        case _:
            return b""


def canonical_text(text: str) -> bytes:
    return b"s" + text.encode()


def canonical_table(table: Mapping[str, Value]) -> bytes:
    return b"".join(
        _framed(name.encode()) + _framed(canonical(table[name])) for name in sorted(table)
    )


def canonical_fields(table: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Splits a canonical table into its encoded names and canonical values."""
    end = 0
    while end < len(table):
        start = end + 4
        middle = start + int.from_bytes(table[end:start])
        end = middle + 4 + int.from_bytes(table[middle : middle + 4])
        yield table[start:middle], table[middle + 4 : end]


def canonical_cost(value: bytes) -> int:
    """Estimates the microseconds that it took to make a canonical value. Lists and tables are
    read item by item, and an item takes four bytes or more."""
    return len(value) // (5 if value[:1] in b"lm" else 1000)


def _framed(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


def show(value: Value) -> str:
    match value.WhichOneof("kind"):
        case "string_value":
            return quote(value.string_value)
        case "int_value":
            return str(value.int_value)
        case "double_value":
            return str(value.double_value)
        case "bool_value":
            return str(value.bool_value).lower()
        case None:
            return "an empty value"
        case kind:
            return f"a {kind.replace('_', ' ')}"
