"""Converts AMQP field tables to the API's values and back, with RabbitMQ's type codes."""

import struct
from collections.abc import Iterator, Mapping, MutableMapping

from exchanged import limits
from exchanged.amqp.errors import AmqpError, Code
from exchanged.v1.message_pb2 import Value

_SIZE = struct.Struct(">I")
_NUMBERS = {
    code.encode(): struct.Struct(">" + form)
    for code, form in zip("bBsuIilLfd", "bBhHiIqqfd", strict=True)
}
_DECIMAL = struct.Struct(">Bi")
# The end of the year 9999, where a protobuf Timestamp ends.
_LAST_SECOND = 253_402_300_799


class Reader:
    """Reads a payload from its start, and never past its end."""

    __slots__ = ("at", "data")

    def __init__(self, data: bytes, at: int = 0) -> None:
        self.data = data
        self.at = at

    @property
    def has_more(self) -> bool:
        return self.at < len(self.data)

    def take(self, size: int) -> bytes:
        start = self.at
        self.at = end = start + size
        if end > len(self.data):
            raise AmqpError(Code.FRAME_ERROR, "a field is cut short")
        return self.data[start:end]

    def short(self) -> bytes:
        return self.take(self.take(1)[0])

    def long(self) -> bytes:
        return self.take(int.from_bytes(self.take(4)))

    def finish(self) -> None:
        if self.has_more:
            raise AmqpError(Code.FRAME_ERROR, "a frame goes on after its last field")


def short(data: bytes) -> bytes:
    return bytes([len(data)]) + data


def long(data: bytes) -> bytes:
    return _SIZE.pack(len(data)) + data


def text(data: bytes) -> str:
    """Decodes a short string, replacing invalid UTF-8. The result still fits a short string."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="replace").encode()[: limits.NAME_BYTES].decode(errors="ignore")


def decode(data: bytes, into: MutableMapping[str, Value], depth: int = 0) -> None:
    """Decodes a table into a protobuf map. If a name occurs twice, the first value is used."""
    reader = Reader(data)
    while reader.has_more:
        name = text(reader.short())
        _decode_value(reader, Value() if name in into else into[name], depth)


def entries(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Yields the name of each entry of a table, and the bytes of the whole entry."""
    reader = Reader(data)
    while reader.has_more:
        start, name = reader.at, text(reader.short())
        _decode_value(reader, Value(), 0)
        yield name, data[start : reader.at]


def _decode_value(reader: Reader, value: Value, depth: int) -> None:
    code = reader.take(1)
    if code == b"S":
        data = reader.long()
        try:
            value.string_value = data.decode()
        except UnicodeDecodeError:
            value.bytes_value = data
    elif form := _NUMBERS.get(code):
        (number,) = form.unpack(reader.take(form.size))
        setattr(value, "double_value" if code in b"fd" else "int_value", number)
    elif code == b"t":
        value.bool_value = reader.take(1) != b"\0"
    elif code == b"x":
        value.bytes_value = reader.long()
    elif code == b"D":
        scale, digits = _DECIMAL.unpack(reader.take(_DECIMAL.size))
        value.double_value = digits / 10**scale
    elif code == b"T":
        if 0 <= (seconds := int.from_bytes(reader.take(8), signed=True)) <= _LAST_SECOND:
            value.time_value.seconds = seconds
        else:
            value.int_value = seconds
    elif code == b"F":
        limits.check_depth("headers or arguments", depth + 1)
        value.table_value.SetInParent()
        decode(reader.long(), value.table_value.fields, depth + 1)
    elif code == b"A":
        limits.check_depth("headers or arguments", depth + 1)
        value.list_value.SetInParent()
        items = Reader(reader.long())
        while items.has_more:
            _decode_value(items, value.list_value.values.add(), depth + 1)
    elif code != b"V":
        raise AmqpError(Code.FRAME_ERROR, f"a table has a value of the unknown type 0x{code.hex()}")


def encode(table: Mapping[str, Value]) -> bytes:
    return b"".join([short(name.encode()) + _encode_value(table[name]) for name in sorted(table)])


def _encode_value(value: Value) -> bytes:
    match value.WhichOneof("kind"):
        case "string_value":
            return b"S" + long(value.string_value.encode())
        case "int_value":
            return b"l" + value.int_value.to_bytes(8, signed=True)
        case "double_value":
            return b"d" + _NUMBERS[b"d"].pack(value.double_value)
        case "bool_value":
            return b"t" + bytes([value.bool_value])
        case "bytes_value":
            return b"x" + long(value.bytes_value)
        case "time_value":
            # Clamp the time, since clients fail on one that their language cannot represent.
            return b"T" + min(max(0, value.time_value.seconds), _LAST_SECOND).to_bytes(8)
        case "list_value":
            return b"A" + long(b"".join(map(_encode_value, value.list_value.values)))
        case "table_value":
            return b"F" + long(encode(value.table_value.fields))
        case _:
            return b"V"
