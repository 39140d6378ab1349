"""Splits a stream of bytes into AMQP frames, and builds frames from payloads."""

import struct
from collections.abc import Iterator
from contextlib import suppress

from exchanged.amqp.errors import AmqpError, Code

PROTOCOL = b"AMQP\0\0\x09\x01"
METHOD, HEADER, BODY, HEARTBEAT = 1, 2, 3, 8
# A frame starts with its type, its channel and the size of its payload.
HEAD = struct.Struct(">BHI")
END = b"\xce"
OVERHEAD = HEAD.size + len(END)
# A content header has the class, a weight that is always 0, the body size, and then the properties.
CONTENT = struct.Struct(">HHQ")
HEADER_OVERHEAD = OVERHEAD + CONTENT.size
BASIC = 60
_CONTENT_HEAD = struct.Struct(">BHIHHQ")
# The payload of basic.ack, basic.nack or basic.reject: the method, a tag, and a byte of flags.
SETTLEMENT = struct.Struct(">IQB")
# The starts of the three frames of a publish. The second and third include the END before them.
_FIRST, _SECOND, _THIRD = (struct.Struct(each).unpack_from for each in (">BHII", ">IIIQ", ">II"))
_PUBLISH = BASIC << 16 | 40

Frame = tuple[int, int, bytes]


class Parser:
    """Buffers at most one incomplete frame, in addition to the bytes that it was last fed."""

    def __init__(self, frame_max: int) -> None:
        self.frame_max = frame_max
        self._data = b""
        self._at = 0

    def feed(self, data: bytes) -> None:
        self._data, self._at = self._data[self._at :] + data, 0

    @property
    def unread(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int | None = None) -> bytes:
        """Removes and returns `size` bytes without parsing them, or by default all of them."""
        taken = self._data[self._at : None if size is None else self._at + size]
        self._data, self._at = self._data[self._at + len(taken) :], 0
        return taken

    def __iter__(self) -> Iterator[Frame]:
        """Yields the complete frames. A caller may stop early and resume with a new iterator."""
        data, length, unpack = self._data, len(self._data), HEAD.unpack_from
        while (at := self._at) + 7 <= length:
            kind, channel, size = unpack(data, at)
            # The limit is meant for the whole frame, but some clients apply it to the payload.
            if size > self.frame_max:
                detail = f"a frame has {size} bytes; the agreed limit is {self.frame_max}"
                raise AmqpError(Code.FRAME_ERROR, detail)
            end = at + 7 + size
            if end >= length:
                return
            if data[end] != 0xCE:
                raise AmqpError(Code.FRAME_ERROR, "a frame does not end where its size says")
            self._at = end + 1
            yield kind, channel, data[end - size : end]

    def publishes(self, channel: int) -> Iterator[tuple[bytes, bytes, bytes]]:
        """A short cut for batches. Yields the method, properties and body of the next publishes,
        while each is three sound frames in a row, with a short header. Each stays unread until the
        caller asks for the one after it."""
        data, at = self._data, self._at
        to_header, to_body = (END[0] << 24 | kind << 16 | channel for kind in (HEADER, BODY))
        expected = METHOD, channel, _PUBLISH, to_header, BASIC << 16, to_body, END[0]
        with suppress(struct.error, IndexError):
            while True:
                kind, number, size, method = _FIRST(data, at)
                joint, header_size, class_id, promised = _SECOND(data, second := at + 7 + size)
                next_joint, size = _THIRD(data, third := second + 8 + header_size)
                end = third + 8 + size
                if (kind, number, method, joint, class_id, next_joint, data[end]) != expected:
                    return
                if not (12 <= header_size <= 512 and 0 < size == promised <= self.frame_max):
                    return
                yield data[at + 7 : second], data[second + 20 : third], data[third + 8 : end]
                self._at = at = end + 1


def frame(kind: int, channel: int, payload: bytes) -> bytes:
    return HEAD.pack(kind, channel, len(payload)) + payload + END


def content(channel: int, method: bytes, properties: bytes, body: bytes, frame_max: int) -> bytes:
    """Returns the method, header and body frames for a method that carries a message."""
    size, step = len(body), frame_max - OVERHEAD
    header = _CONTENT_HEAD.pack(HEADER, channel, CONTENT.size + len(properties), BASIC, 0, size)
    parts = [HEAD.pack(METHOD, channel, len(method)), method, END, header, properties, END]
    if 0 < size <= step:
        return b"".join([*parts, HEAD.pack(BODY, channel, size), body, END])
    for start in range(0, size, step):
        piece = body[start : start + step]
        parts += HEAD.pack(BODY, channel, len(piece)), piece, END
    return b"".join(parts)


def unexpected(kind: int, channel: int) -> AmqpError:
    """Returns the error for a frame that is not allowed at this point."""
    if name := {METHOD: "method", HEADER: "header", BODY: "body", HEARTBEAT: "heartbeat"}.get(kind):
        detail = f"a {name} frame is out of place on channel {channel}"
        return AmqpError(Code.UNEXPECTED_FRAME, detail)
    return AmqpError(Code.FRAME_ERROR, f"there is no kind of frame {kind}")
