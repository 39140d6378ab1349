"""The methods of AMQP 0-9-1 with RabbitMQ's extensions, and their arguments on the wire.

The pamqp library is not used because it refuses some names that RabbitMQ accepts, changes the types
of the values in a table, and accepts truncated strings.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any, Self

from exchanged.amqp import headers, tables
from exchanged.amqp.errors import AmqpError, Code
from exchanged.amqp.tables import Reader
from exchanged.v1.message_pb2 import Message


class Method(IntEnum):
    """The value is the class id and the method id, which are the first four bytes of the payload.

    A signature has one character per argument: 1, 2, 4 or 8 is an integer of that many bytes, b a
    bit, s a UTF-8 short string, r a raw one, l a long string, t a table, and - a reserved number.
    """

    signature: str

    def __new__(cls, class_id: int, method_id: int, signature: str) -> Self:
        method = int.__new__(cls, class_id << 16 | method_id)
        method._value_, method.signature = int(method), signature
        return method

    CONNECTION_START = 10, 10, "11tll"
    CONNECTION_START_OK = 10, 11, "trlr"
    CONNECTION_SECURE = 10, 20, "l"
    CONNECTION_SECURE_OK = 10, 21, "l"
    CONNECTION_TUNE = 10, 30, "242"
    CONNECTION_TUNE_OK = 10, 31, "242"
    CONNECTION_OPEN = 10, 40, "srb"
    CONNECTION_OPEN_OK = 10, 41, "r"
    CONNECTION_CLOSE = 10, 50, "2r22"
    CONNECTION_CLOSE_OK = 10, 51, ""
    CONNECTION_BLOCKED = 10, 60, "r"
    CONNECTION_UNBLOCKED = 10, 61, ""
    CONNECTION_UPDATE_SECRET = 10, 70, "lr"
    CONNECTION_UPDATE_SECRET_OK = 10, 71, ""

    CHANNEL_OPEN = 20, 10, "r"
    CHANNEL_OPEN_OK = 20, 11, "l"
    CHANNEL_FLOW = 20, 20, "b"
    CHANNEL_FLOW_OK = 20, 21, "b"
    CHANNEL_CLOSE = 20, 40, "2r22"
    CHANNEL_CLOSE_OK = 20, 41, ""
    ACCESS_REQUEST = 30, 10, "rbbbbb"
    ACCESS_REQUEST_OK = 30, 11, "2"

    EXCHANGE_DECLARE = 40, 10, "-ssbbbbbt"
    EXCHANGE_DECLARE_OK = 40, 11, ""
    EXCHANGE_DELETE = 40, 20, "-sbb"
    EXCHANGE_DELETE_OK = 40, 21, ""
    EXCHANGE_BIND = 40, 30, "-sssbt"
    EXCHANGE_BIND_OK = 40, 31, ""
    EXCHANGE_UNBIND = 40, 40, "-sssbt"
    EXCHANGE_UNBIND_OK = 40, 51, ""

    QUEUE_DECLARE = 50, 10, "-sbbbbbt"
    QUEUE_DECLARE_OK = 50, 11, "s44"
    QUEUE_BIND = 50, 20, "-sssbt"
    QUEUE_BIND_OK = 50, 21, ""
    QUEUE_PURGE = 50, 30, "-sb"
    QUEUE_PURGE_OK = 50, 31, "4"
    QUEUE_DELETE = 50, 40, "-sbbb"
    QUEUE_DELETE_OK = 50, 41, "4"
    QUEUE_UNBIND = 50, 50, "-ssst"
    QUEUE_UNBIND_OK = 50, 51, ""

    BASIC_QOS = 60, 10, "42b"
    BASIC_QOS_OK = 60, 11, ""
    BASIC_CONSUME = 60, 20, "-srbbbbt"
    BASIC_CONSUME_OK = 60, 21, "r"
    BASIC_CANCEL = 60, 30, "rb"
    BASIC_CANCEL_OK = 60, 31, "r"
    BASIC_PUBLISH = 60, 40, "-ssbb"
    BASIC_RETURN = 60, 50, "2rss"
    BASIC_DELIVER = 60, 60, "r8bss"
    BASIC_GET = 60, 70, "-sb"
    BASIC_GET_OK = 60, 71, "8bss4"
    BASIC_GET_EMPTY = 60, 72, "r"
    BASIC_ACK = 60, 80, "8b"
    BASIC_REJECT = 60, 90, "8b"
    BASIC_RECOVER_ASYNC = 60, 100, "b"
    BASIC_RECOVER = 60, 110, "b"
    BASIC_RECOVER_OK = 60, 111, ""
    BASIC_NACK = 60, 120, "8bb"

    CONFIRM_SELECT = 85, 10, "b"
    CONFIRM_SELECT_OK = 85, 11, ""
    TX_SELECT = 90, 10, ""
    TX_SELECT_OK = 90, 11, ""
    TX_COMMIT = 90, 20, ""
    TX_COMMIT_OK = 90, 21, ""
    TX_ROLLBACK = 90, 30, ""
    TX_ROLLBACK_OK = 90, 31, ""

    @property
    def title(self) -> str:
        return self.name.lower().replace("_", ".", 1).replace("_", "-")


_BY_START = {method.to_bytes(4): method for method in Method}


def method_of(payload: bytes) -> Method:
    if method := _BY_START.get(payload[:4]):
        return method
    raise AmqpError(Code.FRAME_ERROR, f"there is no method 0x{payload[:4].hex()}")


def decode(method: Method, payload: bytes) -> Sequence[Any]:
    """Returns the arguments. Too deep a table raises Refused, and other errors AmqpError."""
    # Clients repeat themselves. But a table can be changed, and a long string may be a secret.
    is_plain = "t" not in method.signature and "l" not in method.signature
    return (_remembered if is_plain else _decode)(method, payload)


def _decode(method: Method, payload: bytes) -> Sequence[Any]:
    reader, bits = Reader(payload, 4), 1
    arguments: list[Any] = []
    try:
        for letter in method.signature:
            if letter == "b":
                # A sentinel bit above the unread bits shows when the byte is used up.
                bits = bits if bits > 1 else reader.take(1)[0] | 256
                arguments.append(bool(bits & 1))
                bits >>= 1
            elif letter == "-":
                reader.take(2)
            else:
                arguments.append(_decode_one(letter, reader))
        reader.finish()
    except AmqpError as fault:
        raise AmqpError(fault.code, f"in {method.title}, {fault.detail}", method) from None
    except UnicodeDecodeError:
        detail = f"in {method.title}, a name or a key is not UTF-8"
        raise AmqpError(Code.FRAME_ERROR, detail, method) from None
    return arguments


_remembered = lru_cache(maxsize=1024)(_decode)


def _decode_one(letter: str, reader: Reader) -> object:
    if letter.isdigit():
        return int.from_bytes(reader.take(int(letter)))
    data = reader.long() if letter in "lt" else reader.short()
    if letter == "t":
        return Message.FromString(headers.to_protobuf(data)).headers
    return data.decode() if letter == "s" else data


@lru_cache(maxsize=1024)
def encode(method: Method, *arguments: Any) -> bytes:
    """Encodes a method that a server sends. A table must be encoded already."""
    parts, bits = [method.to_bytes(4)], 0
    for letter, argument in zip(method.signature, arguments, strict=True):
        data = argument.encode() if isinstance(argument, str) else argument
        if letter == "b":
            parts.append(bytes([(parts.pop()[0] if bits else 0) | argument << bits]))
        elif letter.isdigit():
            parts.append(min(argument, (1 << 8 * int(letter)) - 1).to_bytes(int(letter)))
        else:
            parts.append(tables.long(data) if letter in "lt" else tables.short(data))
        bits = bits + 1 if letter == "b" else 0
    return b"".join(parts)
