"""Cuts a stream of bytes into frames, and wraps payloads in them."""

import struct
from collections.abc import Iterator

from exchanged.amqp.errors import AmqpError, Code

PROTOCOL = b"AMQP\0\0\x09\x01"
METHOD, HEADER, BODY, HEARTBEAT = 1, 2, 3, 8
# The kind, the channel and the size of the payload.
HEAD = struct.Struct(">BHI")
END = b"\xce"
OVERHEAD = HEAD.size + len(END)
# The class, a weight that is always 0, and the size of the body. The properties follow.
CONTENT = struct.Struct(">HHQ")
HEADER_OVERHEAD = OVERHEAD + CONTENT.size
BASIC = 60
_CONTENT_HEAD = struct.Struct(">BHIHHQ")

Frame = tuple[int, int, bytes]


class Parser:
    """Holds at most one unfinished frame, beside the bytes that it was last fed."""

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
        """Unread bytes as they are; by default all of them."""
        taken = self._data[self._at : None if size is None else self._at + size]
        self._data, self._at = self._data[self._at + len(taken) :], 0
        return taken

    def __iter__(self) -> Iterator[Frame]:
        """The whole frames that it has. One may stop early, and go on with a new iterator."""
        data, at, unpack = self._data, self._at, HEAD.unpack_from
        while at + 7 <= len(data):
            kind, channel, size = unpack(data, at)
            # The limit is meant for the whole frame, but some clients apply it to the payload.
            if size > self.frame_max:
                detail = f"a frame has {size} bytes; the agreed limit is {self.frame_max}"
                raise AmqpError(Code.FRAME_ERROR, detail)
            end = at + 7 + size
            if end >= len(data):
                return
            if data[end] != 0xCE:
                raise AmqpError(Code.FRAME_ERROR, "a frame does not end where its size says")
            self._at = at = end + 1
            yield kind, channel, data[end - size : end]


def frame(kind: int, channel: int, payload: bytes) -> bytes:
    return HEAD.pack(kind, channel, len(payload)) + payload + END


def content(channel: int, method: bytes, properties: bytes, body: bytes, frame_max: int) -> bytes:
    """The frames of a method that carries a message."""
    size, step = len(body), frame_max - OVERHEAD
    header = _CONTENT_HEAD.pack(HEADER, channel, CONTENT.size + len(properties), BASIC, 0, size)
    parts = [HEAD.pack(METHOD, channel, len(method)), method, END, header, properties, END]
    for start in range(0, size, step):
        piece = body[start : start + step]
        parts += HEAD.pack(BODY, channel, len(piece)), piece, END
    return b"".join(parts)


def unexpected(kind: int, channel: int) -> AmqpError:
    """The error for a frame that has no place where it came."""
    if name := {METHOD: "method", HEADER: "header", BODY: "body", HEARTBEAT: "heartbeat"}.get(kind):
        detail = f"a {name} frame is out of place on channel {channel}"
        return AmqpError(Code.UNEXPECTED_FRAME, detail)
    return AmqpError(Code.FRAME_ERROR, f"there is no kind of frame {kind}")
