"""When two header or argument values are equal, and how one is shown in an error."""

from collections.abc import Mapping

from exchanged import limits
from exchanged.errors import quote
from exchanged.v1.message_pb2 import Value


def canonical(value: Value) -> bytes:
    """Bytes that are the same exactly where the values are equal: 1 and 1.0 are, while true, 1
    and "1" are not.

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
