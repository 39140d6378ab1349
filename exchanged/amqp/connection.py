"""An open connection: it reads frames for as long as there is room, and tidies up at the end."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from time import monotonic

from exchanged.amqp import frames, methods
from exchanged.amqp.channel import Channel
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.line import DISK
from exchanged.amqp.link import unexpected
from exchanged.amqp.methods import Method
from exchanged.amqp.sharing import SLICE_SECONDS, Stint
from exchanged.amqp.visit import Visit
from exchanged.engine import commands
from exchanged.errors import Refused

logger = logging.getLogger(__name__)

# How long a peer that does not read may hold up its own connection.
_PATIENCE = 60
_LOOK_SECONDS = 0.5


class Connection:
    def __init__(self, visit: Visit, channel_max: int) -> None:
        self._visit = visit
        self._link = visit.link
        self._channel_max = channel_max
        self._channels: dict[int, Channel] = {}
        self._was_closed = False

    async def serve(self) -> None:
        """Raises the fault that ends it, if one does. By then its messages are back in their
        queues, and its exclusive queues are gone."""
        visit = self._visit
        tasks: list[asyncio.Task[None]] = []
        try:
            await visit.driver.submit(commands.open_session(visit.session))
            self._link.send(0, Method.CONNECTION_OPEN_OK, b"")
            for work in (self._read, visit.send_deliveries, self._link.beat):
                tasks.append(asyncio.create_task(self._guarded(work)))
            await visit.ended.wait()
        finally:
            visit.end(None)
            for task in tasks:
                task.cancel()
            await asyncio.shield(self._tidy_up())
        if visit.fault:
            raise visit.fault
        if self._was_closed:
            self._link.send(0, Method.CONNECTION_CLOSE_OK)
            await self._link.linger()

    async def _guarded(self, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except Refused as refusal:
            self._visit.end(Fault.of(refusal))
        except Exception:
            self._visit.crash()

    async def _tidy_up(self) -> None:
        visit = self._visit
        for channel in self._channels.values():
            channel.abandon()
        await self._until(lambda: all(each.line.is_idle for each in self._channels.values()))
        try:
            await visit.driver.submit(commands.close_session(visit.session))
        except Refused as refusal:
            # What the client sent last may not be on disk, so it must not hear close-ok.
            visit.fault = visit.fault or Fault.of(refusal)

    async def _read(self) -> None:
        """What was read before the end, of whatever kind, is still carried out."""
        fault, visit = None, self._visit
        try:
            while True:
                stint = Stint()
                has_more = self._dispatch()
                if self._was_closed:
                    break
                await stint.make_way()
                await self._until(lambda: visit.has_room or self._link.is_lost)
                if not visit.has_room:
                    break
                if not has_more:
                    await self._link.receive()
        except Fault as error:
            fault = error
        except EOFError as error:
            if error.args:
                logger.warning("AMQP: dropped %s: %s", visit.caller.peer, error)
        lines = [channel.line for channel in self._channels.values()]
        await self._until(lambda: all(each.is_idle or each.waits_for == DISK for each in lines))
        if self._was_closed and not all(each.is_idle for each in lines):
            fault = Fault(Code.RESOURCE_ERROR, "the disk is low: the last publishes are not stored")
        visit.end(fault)

    def _dispatch(self) -> bool:
        """True if it has stopped short, to make way for others."""
        touched: list[Channel] = []
        current, until = 0, monotonic() + SLICE_SECONDS
        try:
            for kind, number, payload in self._link.frames:
                if not number:
                    self._control(kind, payload)
                    if self._was_closed:
                        break
                    continue
                if number != current:
                    current, channel = number, self._channels.get(number) or self._add(number)
                    touched.append(channel)
                if kind == frames.METHOD:
                    channel.method(payload)
                elif kind == frames.HEADER:
                    channel.gatherer.header(payload)
                elif kind == frames.BODY:
                    channel.gatherer.body(payload)
                else:
                    raise unexpected(kind, number)
                if kind != frames.METHOD and monotonic() > until:
                    return True
            return False
        finally:
            for each in dict.fromkeys(touched):
                each.line.pump()

    def _add(self, number: int) -> Channel:
        if len(self._channels) >= self._channel_max:
            self._channels = {n: each for n, each in self._channels.items() if each.is_in_use}
        if len(self._channels) >= self._channel_max:
            detail = f"the agreed limit is {self._channel_max} channels; close one first"
            raise Fault(Code.NOT_ALLOWED, detail, Method.CHANNEL_OPEN)
        channel = self._channels[number] = Channel(number, self._visit)
        return channel

    def _control(self, kind: int, payload: bytes) -> None:
        if kind == frames.HEARTBEAT:
            if payload:
                raise Fault(Code.FRAME_ERROR, "a heartbeat frame has a payload")
        elif kind != frames.METHOD:
            raise unexpected(kind, 0)
        elif (method := methods.method_of(payload)) is Method.CONNECTION_CLOSE:
            methods.decode(method, payload)
            self._was_closed = True
        elif method is Method.CONNECTION_UPDATE_SECRET:
            # It is meant for tokens that expire. With passwords, RabbitMQ changes nothing either.
            methods.decode(method, payload)
            self._link.send(0, Method.CONNECTION_UPDATE_SECRET_OK)
        else:
            raise Fault(Code.CHANNEL_ERROR, f"{method.title} has no place on channel 0", method)

    async def _until(self, is_so: Callable[[], bool]) -> None:
        progress, stalled = self._visit.progress, 0.0
        while not is_so():
            progress.clear()
            try:
                async with asyncio.timeout(_LOOK_SECONDS):
                    await progress.wait()
            except TimeoutError:
                stalled = stalled + _LOOK_SECONDS if self._link.is_congested else 0
                if stalled >= _PATIENCE:
                    logger.warning("AMQP: dropped %s: it does not read", self._visit.caller.peer)
                    self._link.abort()
