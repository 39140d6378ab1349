"""A peer's socket: frames in, bytes out, and heartbeats."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from exchanged import limits
from exchanged.amqp import frames, methods
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.methods import Method

READ_BYTES = 256 * limits.KIB
# Until the peer has logged in and agreed to more.
_FIRST_FRAME_MAX = 16 * limits.KIB
# With so much unsent, no further delivery is read from the store.
_CONGESTED = 256 * limits.KIB
# A peer that leaves so many bytes of replies unread is not read from either.
_UNREAD_REPLIES = limits.MIB
_CLOSING_SECONDS = 3
# After a deadline, the loop gets so long to read what has arrived.
_GRACE_SECONDS = 0.5


@asynccontextmanager
async def patience(seconds: float | None) -> AsyncIterator[None]:
    """A timeout that a pause of the daemon cannot cause. After one, timers fire before the sockets
    are read, so the last part of the wait begins only when the loop runs again."""
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(None) as timeout:
        timer = seconds and loop.call_later(
            seconds - _GRACE_SECONDS, lambda: timeout.reschedule(loop.time() + _GRACE_SECONDS)
        )
        try:
            yield
        finally:
            if timer:
                timer.cancel()


class Link:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.frames = frames.Parser(_FIRST_FRAME_MAX)
        # In seconds; 0 is none.
        self.heartbeat = 0
        # The frames of the client's part in it, for another node that may have to hear them.
        self.handshake: list[bytes] = []
        self._reader = reader
        self._writer = writer
        self._transport = writer.transport
        self._transport.set_write_buffer_limits(_CONGESTED)
        self._unsent: list[bytes] = []
        self._replies = 0
        self._has_sent = False
        self._said_farewell = False

    @property
    def is_lost(self) -> bool:
        return self._said_farewell or self._transport.is_closing()

    @property
    def is_congested(self) -> bool:
        return not self.is_lost and self._transport.get_write_buffer_size() > _CONGESTED

    @property
    def is_ignored(self) -> bool:
        """Whether the peer keeps asking, and does not read the answers."""
        return self._replies > _UNREAD_REPLIES and self.is_congested

    async def read(self) -> bytes:
        """Empty if the peer has gone."""
        try:
            return await self._reader.read(READ_BYTES)
        except OSError:
            return b""

    async def receive(self) -> None:
        """Adds to `frames`. Raises EOFError if the peer has gone."""
        try:
            async with patience(2 * self.heartbeat + 1 if self.heartbeat else None):
                data = await self.read()
        except TimeoutError:
            self.abort()
            raise EOFError("it has missed its heartbeats") from None
        if not data:
            raise EOFError
        self.frames.feed(data)

    def send(self, channel: int, method: Method, *arguments: object) -> None:
        self.reply(frames.frame(frames.METHOD, channel, methods.encode(method, *arguments)))

    def reply(self, data: bytes) -> None:
        """All that is sent within one round of the loop shares a write."""
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self.write)
        self._unsent.append(data)
        self._replies += len(data)

    def write(self, data: bytes = b"") -> None:
        """At once, after any replies."""
        unsent, self._unsent = self._unsent, []
        if not self.is_lost and (unsent or data):
            if not self.is_congested:
                self._replies = 0
            self._has_sent = True
            self._transport.write(b"".join([*unsent, data]) if unsent else data)

    async def drained(self) -> None:
        if self.is_congested:
            with suppress(OSError):
                await self._writer.drain()

    async def beat(self) -> None:
        while self.heartbeat:
            self._has_sent = False
            await asyncio.sleep(self.heartbeat / 2)
            if not self._has_sent and not self.is_congested:
                self.write(frames.frame(frames.HEARTBEAT, 0, b""))

    async def turn_out(self, fault: Fault) -> None:
        """Says why, and gives the peer time to read that: a socket that is closed with something
        unread is reset."""
        self.send(0, Method.CONNECTION_CLOSE, *fault.arguments)
        self.write()
        self._said_farewell = True
        with suppress(EOFError, OSError):
            async with asyncio.timeout(_CLOSING_SECONDS):
                try:
                    await self._answer_to_close()
                except Fault:
                    await self.linger()

    async def linger(self) -> None:
        """Discards what the peer still sends, until it hangs up. Closing the socket before that
        would reset it, and the peer might never read what was sent last."""
        self.write()
        self._said_farewell = True
        with suppress(OSError):
            async with patience(_CLOSING_SECONDS):
                while await self._reader.read(READ_BYTES):
                    await asyncio.sleep(0)

    async def _answer_to_close(self) -> None:
        while True:
            for kind, channel, payload in self.frames:
                if kind == frames.METHOD and not channel:
                    method = methods.method_of(payload)
                    if method is Method.CONNECTION_CLOSE:
                        self._said_farewell = False
                        self.send(0, Method.CONNECTION_CLOSE_OK)
                        await self.linger()
                    if method in (Method.CONNECTION_CLOSE, Method.CONNECTION_CLOSE_OK):
                        return
            await self.receive()

    async def close(self) -> None:
        """What the peer has not read within a few seconds is dropped."""
        self.write()
        self._writer.close()
        with suppress(OSError):
            async with asyncio.timeout(_CLOSING_SECONDS):
                await self._writer.wait_closed()

    def abort(self) -> None:
        self._transport.abort()


def unexpected(kind: int, channel: int) -> Fault:
    """For a frame that has no place where it came."""
    names = {frames.METHOD: "method", frames.HEADER: "header", frames.BODY: "body"}
    if name := (names | {frames.HEARTBEAT: "heartbeat"}).get(kind):
        return Fault(Code.UNEXPECTED_FRAME, f"a {name} frame is out of place on channel {channel}")
    return Fault(Code.FRAME_ERROR, f"there is no kind of frame {kind}")
