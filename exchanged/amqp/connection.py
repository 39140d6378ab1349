"""One client's socket: frames in, bytes out, heartbeats, and back-pressure.

While all is well, frames are handled as they arrive, with no task in between. The connection's task
steps in only when reading has to pause or the connection ends.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

from exchanged import limits
from exchanged.amqp import frames, methods
from exchanged.amqp.channel import Channel
from exchanged.amqp.errors import AmqpError, Code
from exchanged.amqp.methods import Method
from exchanged.doors.backpressure import DOOR_BYTES, ByteBudget, Pacer, TimeSlice
from exchanged.doors.connections import ClientConnection
from exchanged.engine.commands.consuming import CloseSession, OpenSession
from exchanged.engine.driver import Driver
from exchanged.engine.sessions import Session
from exchanged.errors import Refused

if TYPE_CHECKING:
    from exchanged.amqp.handshake import Hello

logger = logging.getLogger(__name__)

# The limit until the client has logged in and negotiated frame_max.
_FIRST_FRAME_MAX = 16 * limits.KIB
# While this much is unsent, no further delivery is read from the store.
_CONGESTED = 256 * limits.KIB
# Deliveries wait to share a write until there is this much.
_FULL_WRITE = 64 * limits.KIB
# A client that leaves so many bytes of replies unread is not read from, and later dropped.
_UNREAD_REPLIES = limits.MIB
_UNREAD_SECONDS = 60
_LOOK_SECONDS = 0.5
_CLOSING_SECONDS = 3
_UNCOMMITTED_BYTES = 8 * limits.MIB
# Limits for one connection, and for all. Each applies to the publishes that wait for disk space,
# and separately to unfinished messages and transactions.
_HELD_BYTES = 64 * limits.MIB
_ALL_HELD_BYTES = 512 * limits.MIB


class Transport(asyncio.Protocol):
    def __init__(self, pacer: Pacer) -> None:
        self.loop = asyncio.get_running_loop()
        self._pacer = pacer
        self.frames = frames.Parser(_FIRST_FRAME_MAX)
        # In seconds; 0 is none.
        self.heartbeat = 0
        # The client's frames of the handshake, in case another node must be sent them.
        self.handshake: list[bytes] = []
        self.at_eof = self.is_congested = False
        # Called when data or room arrives. If unset, `receive` waits for data.
        self.on_change: Callable[[], None] | None = None
        self.socket: asyncio.Transport
        self._changed = asyncio.Event()
        self._unsent: list[bytes] = []
        self._replies = self._deliveries = 0
        self._silence = 0.0
        self._is_reading = True
        self._has_sent = self._has_said_goodbye = self._is_closed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.socket = cast(asyncio.Transport, transport)
        self.socket.set_write_buffer_limits(_CONGESTED)

    def data_received(self, data: bytes) -> None:
        self._silence = 0
        self.frames.feed(data)
        if not self.on_change:
            self.set_reading(self.frames.unread < _FIRST_FRAME_MAX)
        self._notify()

    def eof_received(self) -> bool:
        self.at_eof = True
        self._notify()
        return not self.socket.get_extra_info("sslcontext")

    def connection_lost(self, error: Exception | None) -> None:
        self.at_eof = self._is_closed = True
        self.resume_writing()

    def pause_writing(self) -> None:
        self.is_congested = True

    def resume_writing(self) -> None:
        self.is_congested = False
        # Not at once, since this can be called from within a write.
        self.loop.call_soon(self._notify)

    def _notify(self) -> None:
        (self.on_change or self._changed.set)()

    async def _until(self, is_so: Callable[[], bool]) -> None:
        while not is_so():
            self._changed.clear()
            await self._changed.wait()

    @property
    def is_lost(self) -> bool:
        return self._has_said_goodbye or self._is_closed or self.socket.is_closing()

    @property
    def is_ignored(self) -> bool:
        """Whether the client keeps asking, and does not read the answers."""
        return self._replies > _UNREAD_REPLIES and self.is_congested

    def set_reading(self, is_on: bool) -> None:
        if is_on != self._is_reading and not (self.at_eof or self.socket.is_closing()):
            self._is_reading = is_on
            (self.socket.resume_reading if is_on else self.socket.pause_reading)()

    async def receive(self) -> None:
        """Waits until `frames` has been fed more. Raises EOFError if the client has gone."""
        before = self.frames.unread
        self.set_reading(True)
        await self._until(lambda: self.frames.unread != before or self.at_eof)
        if self.frames.unread == before:
            raise EOFError
        await self._pacer.wait()

    async def drained(self) -> None:
        await self._until(lambda: not self.is_congested)

    def send(self, channel: int, method: Method, *arguments: object) -> None:
        self.reply(frames.frame(frames.METHOD, channel, methods.encode(method, *arguments)))

    def reply(self, data: bytes) -> None:
        """All that is sent within one round of the loop shares a write."""
        if not self._unsent:
            self.loop.call_soon(self.write)
        self._unsent.append(data)
        self._replies += len(data)

    def deliver(self, data: bytes) -> None:
        """The caller must `write` after its last delivery."""
        self._unsent.append(data)
        self._deliveries += len(data)
        if self._deliveries >= _FULL_WRITE:
            self.write()

    def write(self, data: bytes = b"") -> None:
        """Writes at once, after all that is waiting."""
        unsent, self._unsent, self._deliveries = self._unsent, [], 0
        if (unsent or data) and not self.is_lost:
            if not self.is_congested:
                self._replies = 0
            self._has_sent = True
            self.socket.write(b"".join([*unsent, data] if data else unsent))

    def beat(self, peer: str) -> None:
        """Silence is counted in beats, so that a long pause of the daemon counts as only one."""
        if not self.heartbeat or self.is_lost:
            return
        if self._silence > 2 * self.heartbeat + 0.5:
            logger.warning("AMQP: dropped %s: it has missed its heartbeats", peer)
            self.socket.abort()
            return
        if not self._has_sent and not self.is_congested:
            self.write(frames.frame(frames.HEARTBEAT, 0, b""))
        self._has_sent = False
        self._silence += self.heartbeat / 2 * (self._is_reading and not self.at_eof)
        self.loop.call_later(self.heartbeat / 2, self.beat, peer)

    async def say_goodbye(self, error: AmqpError | None) -> None:
        """Sends connection.close, or without an error close-ok, and discards what the client still
        sends. Closing a socket with unread data resets it, and the client might never hear why."""
        if error:
            self.send(0, Method.CONNECTION_CLOSE, *error.arguments)
        else:
            self.send(0, Method.CONNECTION_CLOSE_OK)
        self.write()
        self._has_said_goodbye = True
        with suppress(EOFError, TimeoutError):
            async with asyncio.timeout(_CLOSING_SECONDS):
                with suppress(AmqpError):
                    if error and await self._answer_to_close() is Method.CONNECTION_CLOSE_OK:
                        return
                while True:
                    self.frames.take()
                    await self.receive()

    async def _answer_to_close(self) -> Method:
        while True:
            for kind, channel, payload in self.frames:
                method = None if kind != frames.METHOD or channel else methods.method_of(payload)
                if method is Method.CONNECTION_CLOSE and not self.socket.is_closing():
                    answer = methods.encode(Method.CONNECTION_CLOSE_OK)
                    self.socket.write(frames.frame(frames.METHOD, 0, answer))
                if method in (Method.CONNECTION_CLOSE, Method.CONNECTION_CLOSE_OK):
                    return method
            await self.receive()

    async def close(self) -> None:
        """What the client has not read within a few seconds is dropped."""
        self.write()
        self.socket.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSING_SECONDS):
                await self._until(lambda: self._is_closed)


@dataclass
class SharedLimits:
    """What all connections together may take."""

    uncommitted: ByteBudget = field(default_factory=lambda: ByteBudget(DOOR_BYTES))
    blocked: ByteBudget = field(default_factory=lambda: ByteBudget(_ALL_HELD_BYTES))
    unfinished: int = 0
    # An ordered set of the connections that have something unfinished, longest waiting first.
    holders: dict["Connection", None] = field(default_factory=dict)
    pacer: Pacer = field(default_factory=Pacer)


class Connection:
    """An open connection: what its channels share."""

    def __init__(
        self,
        client: ClientConnection,
        transport: Transport,
        hello: "Hello",
        driver: Driver,
        shared: SharedLimits,
        channel_max: int,
    ) -> None:
        self.client = client
        self.transport = transport
        self.hello = hello
        self.driver = driver
        self.session = Session(lambda why: self.end(AmqpError.of(why)))
        # What has been read and waits for its commit, or for room on the disk. Reading goes on past
        # the latter, so that other channels can consume, which frees disk space.
        self.uncommitted = ByteBudget(_UNCOMMITTED_BYTES, shared.uncommitted)
        self.blocked = ByteBudget(_HELD_BYTES, shared.blocked)
        self.has_ended = False
        self.header_warnings = 0
        self._shared = shared
        self._channel_max = channel_max
        self._channels: dict[int, Channel] = {}
        self._blocked_channels: set[Channel] = set()
        self._unfinished = 0
        # An ordered set. Each sends up to a frame's worth of deliveries.
        self._senders: dict[Callable[[], object], None] = {}
        self._will_send = False
        self._error: AmqpError | None = None
        self._input_error: AmqpError | None = None
        self._is_flowing = self._input_is_over = self._was_closed = False
        self._rest = 0.0
        # Set when frames stop flowing, and when a channel or the socket makes progress.
        self._interrupted = asyncio.Event()
        self.progress = asyncio.Event()

    async def serve(self) -> bool:
        """Returns whether the client has sent connection.close, or raises the error that ends the
        connection. By then its messages are back in their queues, and its exclusive queues gone."""
        try:
            await self.driver.submit(OpenSession(self.session))
            self.transport.send(0, Method.CONNECTION_OPEN_OK, b"")
            self.transport.on_change = self._on_change
            self.transport.beat(self.client.caller.peer)
            await self._keep_reading()
        finally:
            self.end(None)
            await asyncio.shield(self._clean_up())
            self.transport.on_change = None
        if self._error:
            raise self._error
        return self._was_closed

    def end(self, error: AmqpError | None) -> None:
        if not self.has_ended:
            self.hold_unfinished(-self._unfinished)
            self.has_ended, self._error, self._is_flowing = True, error, False
            self.transport.set_reading(False)
            self._interrupted.set()
            self.progress.set()

    def crash(self) -> None:
        """For an exception that nothing expects. It must cost only this connection."""
        logger.exception("an AMQP connection failed")
        self.end(AmqpError(Code.INTERNAL_ERROR, "a fault in exchanged; the daemon's log has more"))

    async def _clean_up(self) -> None:
        await self._shared.pacer.wait()
        for channel in self._channels.values():
            channel.abandon()
        await self._until(lambda: all(each.is_idle for each in self._channels.values()))
        try:
            await self.driver.submit(CloseSession(self.session))
        except Refused as refusal:
            # What the client sent last may not be on disk, so it must not hear close-ok.
            self._error = self._error or AmqpError.of(refusal)
        # Without these cycles it is freed at once, even if the garbage collector has frozen it.
        for channel in self._channels.values():
            del channel.content
        self._channels, self._senders, self.session = {}, {}, Session()
        await self._shared.pacer.wait()

    # Reading.

    async def _keep_reading(self) -> None:
        """What was read before the input ends, in whatever way, is still carried out."""
        while not self._input_is_over:
            await self._until(lambda: self._has_room or self.transport.is_lost or self.has_ended)
            if self.has_ended or not self._has_room:
                break
            self._interrupted.clear()
            self._read()
            await self._interrupted.wait()
            if not self._input_is_over:
                await asyncio.sleep(self._rest)
            await self._shared.pacer.wait()
        channels = self._channels.values()
        await self._until(
            lambda: self.has_ended or all(c.is_idle or c.is_blocked for c in channels)
        )
        if self._was_closed and not all(each.is_idle for each in channels):
            detail = "the disk is low: the last publishes are not stored"
            self._input_error = AmqpError(Code.RESOURCE_ERROR, detail)
        self.end(self._input_error)

    @property
    def _has_room(self) -> bool:
        return self.uncommitted.has_room and self.blocked.has_room and not self.transport.is_ignored

    def _on_change(self) -> None:
        if self._is_flowing:
            self._read()
        else:
            self.progress.set()
        if self._senders:
            self._send_soon()

    def _read(self) -> None:
        time_slice, has_more = TimeSlice(), False
        try:
            has_more = self._dispatch(time_slice)
            self._input_is_over = self._was_closed or (self.transport.at_eof and not has_more)
        except AmqpError as error:
            self._input_is_over, self._input_error = True, error
        except Exception:
            self.crash()
        self._is_flowing = self._has_room and not (
            has_more or self._input_is_over or self.has_ended
        )
        self.transport.set_reading(self._is_flowing)
        if not self._is_flowing:
            self._rest = time_slice.rest
            self._interrupted.set()

    def _dispatch(self, time_slice: TimeSlice) -> bool:
        """Hands frames to their channels. True if it has stopped early, to make way for others."""
        touched: dict[Channel, None] = {}
        current, parser = 0, self.transport.frames
        try:
            for count, (kind, number, payload) in enumerate(parser, 1):
                if not number:
                    self._control(kind, payload)
                    if self._was_closed:
                        break
                    continue
                if number != current:
                    current, channel = number, self._channels.get(number) or self._add(number)
                    touched[channel] = None
                if kind == frames.METHOD:
                    channel.method(payload)
                elif kind == frames.HEADER:
                    channel.content.header(payload)
                elif kind == frames.BODY:
                    channel.content.body(payload)
                    if parser.unread:
                        channel.content.take_plain_publishes(parser)
                        if time_slice.is_over:
                            return True
                else:
                    raise frames.unexpected(kind, number)
                if (len(payload) > 512 or not count % 32) and time_slice.is_over:
                    return True
            return False
        finally:
            for each in touched:
                each.run()

    def _add(self, number: int) -> Channel:
        if len(self._channels) >= self._channel_max:
            self._channels = {n: each for n, each in self._channels.items() if each.is_in_use}
        if len(self._channels) >= self._channel_max:
            detail = f"the agreed limit is {self._channel_max} channels; close one first"
            raise AmqpError(Code.NOT_ALLOWED, detail, Method.CHANNEL_OPEN)
        channel = self._channels[number] = Channel(number, self)
        return channel

    def _control(self, kind: int, payload: bytes) -> None:
        if kind == frames.HEARTBEAT:
            if payload:
                raise AmqpError(Code.FRAME_ERROR, "a heartbeat frame has a payload")
        elif kind != frames.METHOD:
            raise frames.unexpected(kind, 0)
        elif (method := methods.method_of(payload)) is Method.CONNECTION_CLOSE:
            methods.decode(method, payload)
            self._was_closed = True
        elif method is Method.CONNECTION_UPDATE_SECRET:
            # It is meant for tokens that expire. With passwords, RabbitMQ changes nothing either.
            methods.decode(method, payload)
            self.transport.send(0, Method.CONNECTION_UPDATE_SECRET_OK)
        else:
            raise AmqpError(Code.CHANNEL_ERROR, f"{method.title} has no place on channel 0", method)

    async def _until(self, is_so: Callable[[], bool]) -> None:
        stalled = 0.0
        while not is_so():
            self.progress.clear()
            try:
                async with asyncio.timeout(_LOOK_SECONDS):
                    await self.progress.wait()
            except TimeoutError:
                stalled = stalled + _LOOK_SECONDS if self.transport.is_congested else 0
                if stalled >= _UNREAD_SECONDS:
                    logger.warning("AMQP: dropped %s: it does not read", self.client.caller.peer)
                    self.transport.socket.abort()

    # Limits on memory.

    def hold_unfinished(self, change: int) -> None:
        """Counts what only more reading can finish: messages in part, and open transactions."""
        shared = self._shared
        if self.has_ended:
            return
        self._unfinished += change
        shared.unfinished += change
        if self._unfinished:
            shared.holders[self] = None
        else:
            shared.holders.pop(self, None)
        while change > 0 and shared.unfinished > _ALL_HELD_BYTES:
            detail = "all connections have 512 MiB unfinished, and this one has waited longest"
            next(iter(shared.holders)).end(AmqpError(Code.RESOURCE_ERROR, detail))
        if change > 0 and self._unfinished > _HELD_BYTES:
            raise AmqpError(
                Code.RESOURCE_ERROR,
                "the unfinished messages and transactions of this connection pass the limit of "
                "64 MiB; commit more often",
            )

    def note_blocked(self, channel: Channel) -> None:
        blocked, was_blocked = self._blocked_channels, bool(self._blocked_channels)
        (blocked.add if channel.is_blocked else blocked.discard)(channel)
        if bool(blocked) != was_blocked and self.hello.can("connection.blocked"):
            if blocked:
                self.transport.send(0, Method.CONNECTION_BLOCKED, "low on disk")
            else:
                self.transport.send(0, Method.CONNECTION_UNBLOCKED)

    # Sending deliveries: consumers take turns, and none is read faster than the client takes it.

    def when_writable(self, send: Callable[[], object]) -> None:
        self._senders[send] = None
        self._send_soon()

    def _send_soon(self, rest: float = 0) -> None:
        if not self._will_send and not self.transport.is_congested:
            self._will_send = True
            self.transport.loop.call_later(rest, self._send)

    def _send(self) -> None:
        senders, time_slice = self._senders, TimeSlice()
        try:
            for _ in range(0 if self.has_ended else len(senders)):
                del senders[send := next(iter(senders))]
                send()
                if senders and (self.transport.is_congested or time_slice.is_over):
                    break
        except Refused as refusal:
            self.end(AmqpError.of(refusal))
        except Exception:
            self.crash()
        self.transport.write()
        self._will_send = False
        if senders and not self.has_ended:
            self._send_soon(time_slice.rest)
