"""Converts an AMQP field table straight to the protobuf encoding of a Message's headers.

The result means the same as that of `tables.decode`, and the same tables are refused. It is quicker
because it builds no objects for a short ASCII string, or for an entry that it has seen recently.
"""

from functools import lru_cache

from exchanged.amqp import tables
from exchanged.v1.message_pb2 import Message

# The size of a value, by its type code. The other types start with their size, in four bytes.
_SIZES = dict(zip(b"VtbBsuIifDlLdT", (0, 1, 1, 1, 2, 2, 4, 4, 4, 5, 8, 8, 8, 8), strict=True))
_STRING = ord("S")
# Up to this size of an entry, each length in its protobuf encoding takes one byte.
_SHORT = 127
# Nearly all the entries of a larger table would miss the cache, and push out those that repeat.
_SMALL_TABLE = 4096
# A header has a name and a Value, which has a string. Each is a tag, a length and the content.
_STRING_HEADER = b"\x1a%c\x0a%c%b\x12%c\x0a%c%b"


def to_protobuf(table: bytes) -> bytes:
    if (length := len(table)) > _SMALL_TABLE:
        return _plainly(table)
    headers: dict[bytes, bytes] = {}
    at = 0
    while at < length and (code_at := at + 1 + table[at]) < length:
        name, code = table[at + 1 : code_at], table[code_at]
        if code in _SIZES:
            end = code_at + 1 + _SIZES[code]
        else:
            end = code_at + 5 + (size := int.from_bytes(table[code_at + 1 : code_at + 5]))
        if end > length or name in headers or not name.isascii():
            break
        if code == _STRING and end - at <= _SHORT and (text := table[end - size : end]).isascii():
            headers[name] = _STRING_HEADER % (end - at, table[at], name, size + 2, size, text)
        else:
            headers[name] = (_remembered if end - at <= _SHORT else _plainly)(table[at:end])
        at = end
    # It stops early if the table is cut short, or if a name is repeated or may need repair.
    return b"".join(headers.values()) if at == length else _plainly(table)


def _plainly(table: bytes) -> bytes:
    message = Message()
    tables.decode(table, message.headers)
    return message.SerializeToString()


_remembered = lru_cache(maxsize=4096)(_plainly)
