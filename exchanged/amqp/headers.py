"""Converts an AMQP field table straight to the protobuf encoding of a Message's headers.

The result means the same as that of `tables.decode`, and the same tables are refused. It is quicker
because it builds no objects for a short ASCII string, or for an entry that it has seen recently.
"""

import struct
from functools import lru_cache

from exchanged.amqp import tables
from exchanged.v1.message_pb2 import Message

# The size of a value, by its type code. The other types start with their size, in four bytes.
_SIZES = dict(zip(b"VtbBsuIifDlLdT", (0, 1, 1, 1, 2, 2, 4, 4, 4, 5, 8, 8, 8, 8), strict=True))
_SIZE = struct.Struct(">I")
_STRING = ord("S")
# Up to this size of an entry, each length in its protobuf encoding takes one byte.
_SHORT_ENTRY = 127
# Nearly all the entries of a larger table would miss the cache, and push out those that repeat.
_SMALL_TABLE = 4096
# A header has a name and a Value, which has a string. Each is a tag, a length and the content.
_STRING_HEADER = b"\x1a%c\x0a%c%b\x12%c\x0a%c%b"


def to_protobuf(table: bytes) -> bytes:
    try:
        quick = _quickly(table) if len(table) <= _SMALL_TABLE else None
    except (IndexError, struct.error):
        quick = None
    return _plainly(table) if quick is None else quick


def _quickly(table: bytes) -> bytes | None:
    """Gives up on a table that is cut short, or has a name that is repeated or may need repair."""
    headers: dict[bytes, bytes] = {}
    at, length = 0, len(table)
    while at < length:
        name_size = table[at]
        code_at = at + 1 + name_size
        name, code = table[at + 1 : code_at], table[code_at]
        if code in _SIZES:
            end = code_at + 1 + _SIZES[code]
        else:
            (size,) = _SIZE.unpack_from(table, code_at + 1)
            end = code_at + 5 + size
        if end > length or name in headers or not name.isascii():
            return None
        if end - at > _SHORT_ENTRY:
            headers[name] = _plainly(table[at:end])
        elif code == _STRING and (text := table[end - size : end]).isascii():
            headers[name] = _STRING_HEADER % (end - at, name_size, name, size + 2, size, text)
        else:
            headers[name] = _remembered(table[at:end])
        at = end
    return b"".join(headers.values())


def _plainly(table: bytes) -> bytes:
    message = Message()
    tables.decode(table, message.headers)
    return message.SerializeToString()


_remembered = lru_cache(maxsize=4096)(_plainly)
