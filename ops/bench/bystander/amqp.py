"""A minimal AMQP 0-9-1 client. It writes frames that were encoded beforehand, and only counts the
methods that come back, so that the load takes little processor time from the broker."""

import asyncio
import struct
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Self, cast

from ops.bench import BenchError

Table = Mapping[str, str | int]
# A class id and a method id.
Method = tuple[int, int]

OPEN_OK, CLOSE, CLOSE_OK = (10, 41), (10, 50), (10, 51)
CHANNEL_CLOSE = (20, 40)
DELIVER, ACK, NACK = (60, 60), (60, 80), (60, 120)
COMMIT_OK = (90, 21)
_DECLARE_OK = (40, 11)
_FRAME_BYTES = 131_072
_HEAD = struct.Struct(">BHI")
_METHOD = struct.Struct(">HH")


def _frame(kind: int, channel: int, payload: bytes) -> bytes:
    return _HEAD.pack(kind, channel, len(payload)) + payload + b"\xce"


def _method(channel: int, class_id: int, method_id: int, *fields: bytes) -> bytes:
    return _frame(1, channel, _METHOD.pack(class_id, method_id) + b"".join(fields))


def _names(*names: str) -> bytes:
    return b"".join([len(each).to_bytes(1) + each for each in map(str.encode, names)])


def _long(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


def _table(table: Table | None) -> bytes:
    fields = [
        _names(name) + (b"S" + _long(v.encode()) if isinstance(v, str) else b"I" + v.to_bytes(4))
        for name, v in (table or {}).items()
    ]
    return _long(b"".join(fields))


# Declarations, bindings and consumers ask for no reply. `Connection.call` waits for them.


def declare_exchange(name: str, kind: str, arguments: Table | None = None, on: int = 1) -> bytes:
    return _method(on, 40, 10, b"\0\0", _names(name, kind), b"\x12", _table(arguments))


def declare_queue(
    name: str, arguments: Table | None = None, exclusive: bool = False, on: int = 1
) -> bytes:
    flags = b"\x14" if exclusive else b"\x12"
    return _method(on, 50, 10, b"\0\0", _names(name), flags, _table(arguments))


def bind(
    queue: str, source: str, key: str = "", arguments: Table | None = None, on: int = 1
) -> bytes:
    return _method(on, 50, 20, b"\0\0", _names(queue, source, key), b"\x01", _table(arguments))


def bind_exchange(destination: str, source: str, on: int = 1) -> bytes:
    return _method(on, 40, 30, b"\0\0", _names(destination, source, ""), b"\x01", _table(None))


def consume(queue: str, tag: str, on: int = 1) -> bytes:
    return _method(on, 60, 20, b"\0\0", _names(queue, tag), b"\x08", _table(None))


def prefetch(count: int, whole_channel: bool = False) -> bytes:
    return _method(1, 60, 10, struct.pack(">IH?", 0, count, whole_channel))


def publish(
    exchange: str,
    key: str,
    body: bytes = b"",
    headers: Table | None = None,
    ttl_ms: int | None = None,
    message_id: str = "",
) -> bytes:
    flags, properties = 0, b""
    if headers:
        flags, properties = 0x2000, _table(headers)
    if ttl_ms is not None:
        flags, properties = flags | 0x100, properties + _names(str(ttl_ms))
    if message_id:
        flags, properties = flags | 0x80, properties + _names(message_id)
    most = _FRAME_BYTES - 8
    return b"".join(
        [
            _method(1, 60, 40, b"\0\0", _names(exchange, key), b"\0"),
            _frame(2, 1, struct.pack(">HHQH", 60, 0, len(body), flags) + properties),
            *[_frame(3, 1, body[start : start + most]) for start in range(0, len(body), most)],
        ]
    )


ACK_ALL = _method(1, 60, 80, bytes(8), b"\x01")
REJECT_ALL = _method(1, 60, 120, bytes(8), b"\x01")
SELECT_CONFIRMS = _method(1, 85, 10, b"\x01")
SELECT_TRANSACTIONS = _method(1, 90, 10)
COMMIT = _method(1, 90, 20)
_HANDSHAKE = (
    b"AMQP\0\0\x09\x01"
    + _method(0, 10, 11, _table(None), _names("PLAIN"), _long(b"\0guest\0guest"), _names("en_US"))
    + _method(0, 10, 31, struct.pack(">HIH", 2047, _FRAME_BYTES, 0))
    + _method(0, 10, 40, _names("/", ""), b"\0")
)


class Connection(asyncio.Protocol):
    def __init__(self, channels: int) -> None:
        self.channels = channels
        self.received: Counter[Method] = Counter()
        # The highest delivery tag that the broker has confirmed on channel 1.
        self.confirmed = 0
        self._unread = b""
        self._failure = ""
        self._changed = asyncio.Event()

    @classmethod
    async def open(cls, address: str, channels: int = 1) -> Self:
        host, _, port = address.rpartition(":")
        loop = asyncio.get_running_loop()
        _, made = await loop.create_connection(lambda: cls(channels), host, int(port))
        made.write(_HANDSHAKE)
        await made.count(OPEN_OK, 1)
        made.write(b"".join([_method(each + 1, 20, 10, b"\0") for each in range(channels)]))
        await made.count((20, 11), channels)
        return made

    def write(self, frames: bytes) -> None:
        self._transport.write(frames)

    async def call(self, frames: bytes) -> None:
        """Returns once the broker has handled the frames. A channel works in order, so it is
        enough to follow them with a passive declaration on each."""
        fields = b"\0\0" + _names("amq.direct", "") + b"\x01" + _table(None)
        last = [_method(each + 1, 40, 10, fields) for each in range(self.channels)]
        expected = self.received[_DECLARE_OK] + self.channels
        self.write(frames + b"".join(last))
        await self.count(_DECLARE_OK, expected)

    async def count(self, method: Method, total: int) -> None:
        await self.until(lambda: self.received[method] >= total)

    async def until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if self._failure:
                raise BenchError(self._failure)
            self._changed.clear()
            await self._changed.wait()

    async def close(self) -> None:
        self.write(_method(0, *CLOSE, struct.pack(">H", 200), _names(""), bytes(4)))
        await self.count(CLOSE_OK, 1)
        self.abort()

    def abort(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._failure = self._failure or "the broker dropped an AMQP connection"
        self._changed.set()

    def data_received(self, data: bytes) -> None:
        data, start = self._unread + data, 0
        while start + _HEAD.size <= len(data):
            kind, _, size = _HEAD.unpack_from(data, start)
            if (end := start + _HEAD.size + size + 1) > len(data):
                break
            if kind == 1:
                self._take(data[start + _HEAD.size : end - 1])
            start = end
        self._unread = data[start:]
        self._changed.set()

    def _take(self, payload: bytes) -> None:
        method: Method = _METHOD.unpack_from(payload)
        self.received[method] += 1
        if method == ACK:
            self.confirmed = max(self.confirmed, int.from_bytes(payload[4:12]))
        elif method == NACK:
            self._failure = "the broker refused a message"
        elif method in (CLOSE, CHANNEL_CLOSE):
            self._failure = payload[7 : 7 + payload[6]].decode(errors="replace")
