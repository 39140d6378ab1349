"""Headers and arguments: plain Python values to protobuf, and back."""

from collections.abc import Mapping, MutableMapping, Sequence
from datetime import datetime
from typing import TypeAlias

from exchanged.client._times import read_time, timestamp
from exchanged.v1 import message_pb2

Value: TypeAlias = (
    str | int | float | bool | bytes | datetime | Sequence["Value"] | Mapping[str, "Value"] | None
)

MAX_DEPTH = 16


def write_table(
    target: MutableMapping[str, message_pb2.Value],
    table: Mapping[str, Value],
    where: str,
    depth: int = 0,
) -> None:
    """Fills a protobuf map. `where` names the table in errors."""
    for key, value in table.items():
        if not isinstance(key, str):
            raise TypeError(f"{where} has the key {key!r}; keys must be str")
        _write(target[key], value, f"{where}[{key!r}]", depth)


def _write(target: message_pb2.Value, value: Value, where: str, depth: int) -> None:
    if isinstance(value, str):
        target.string_value = value
    elif isinstance(value, bool):
        target.bool_value = value
    elif isinstance(value, int):
        if not -(2**63) <= value < 2**63:
            raise ValueError(f"{where} does not fit a signed 64-bit integer; send it as a string")
        target.int_value = value
    elif isinstance(value, float):
        target.double_value = value
    elif isinstance(value, bytes | bytearray | memoryview):
        target.bytes_value = bytes(value)
    elif isinstance(value, datetime):
        target.time_value.CopyFrom(timestamp(where, value))
    elif isinstance(value, Mapping):
        target.table_value.SetInParent()
        write_table(target.table_value.fields, value, where, _deeper(depth, where))
    elif isinstance(value, Sequence):
        target.list_value.SetInParent()
        depth = _deeper(depth, where)
        for index, item in enumerate(value):
            _write(target.list_value.values.add(), item, f"{where}[{index}]", depth)
    elif value is not None:
        raise TypeError(
            f"{where} is of type {type(value).__name__}; "
            "use None, str, int, float, bool, bytes, datetime, list or dict"
        )


def _deeper(depth: int, where: str) -> int:
    if depth >= MAX_DEPTH:
        raise ValueError(f"{where} is nested more than {MAX_DEPTH} deep")
    return depth + 1


def read_table(table: Mapping[str, message_pb2.Value]) -> dict[str, Value]:
    # A protobuf map's order differs from run to run.
    return {key: _read(table[key]) for key in sorted(table)}


def _read(value: message_pb2.Value) -> Value:
    match value.WhichOneof("kind"):
        case None:
            return None
        case "time_value":
            return read_time(value.time_value)
        case "list_value":
            return [_read(item) for item in value.list_value.values]
        case "table_value":
            return read_table(value.table_value.fields)
        case kind:
            scalar: Value = getattr(value, kind)
            return scalar
