"""Publish and PublishStream."""

import asyncio
from contextlib import closing
from functools import partial
from typing import NamedTuple

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.access.users import Right
from exchanged.engine import commands
from exchanged.engine.broker import DEFAULT_VHOST, Broker
from exchanged.engine.driver import STOPPING
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import Command, VirtualHost
from exchanged.errors import Refused
from exchanged.rpc.confirms import confirm, failure_of, response_to
from exchanged.rpc.intake import Intake
from exchanged.rpc.passage import Passage, Ticket
from exchanged.rpc.peers import PUBLISH, PUBLISH_STREAM, Peers, Upstream
from exchanged.rpc.rights import CHECKS
from exchanged.rpc.status import Context, decode
from exchanged.rpc.streams import drop, read, read_one
from exchanged.state.batch import check_batch, check_count
from exchanged.state.routed_batch import RoutedBatch
from exchanged.v1 import messaging_pb2 as api
from exchanged.v1.encoded_pb2 import EncodedPublish

# A request weighs its bytes, and this much for itself and for each message.
_REQUEST_WEIGHT = 2 * limits.KIB
_MESSAGE_WEIGHT = 200
# Of all publishers together, waiting for the disk.
_DAEMON_WEIGHT = 32 * limits.MIB
# Of one stream, until its confirms are written. This bounds one that never reads them.
_STREAM_WEIGHT = 8 * limits.MIB
# Requests up to the first weight share a command, until it has the second.
_SMALL_WEIGHT = 256 * limits.KIB
_SHARED_WEIGHT = limits.MIB
# Checking a larger request could hold up the loop, so a thread does it.
_LARGE_REQUEST = 2 * limits.MIB
# So many unary requests are read at once. A sender that stalls gives up its place after a while.
_UNARY_READERS = 16
_UNARY_PATIENCE = 0.25


class _Forwarded(NamedTuple):
    upstream: Upstream
    weight: int


# In the order of the requests; then why the stream ends, or None if it just does.
_Answers = asyncio.Queue[Ticket | _Forwarded | Exception | None]
# Where a stream's requests go, by virtual host; None is here. That holds for as long as the stream
# does: a request that went another way could overtake one that then fails.
_Ways = dict[str, Upstream | None]


class Publishing:
    def __init__(self, broker: Broker, peers: Peers, body_limit: int) -> None:
        self._peers = peers
        self._broker = broker
        self._body_limit = body_limit
        self._intake = Intake(_DAEMON_WEIGHT)
        # Calls from other nodes never wait behind calls to other nodes, or two could wait for each
        # other. So each kind has its own readers, and what is forwarded its own count.
        self._unary_readers = [asyncio.Semaphore(_UNARY_READERS) for _ in range(2)]
        self._forwarding = Intake(_DAEMON_WEIGHT)
        self._streams: set[_Answers] = set()

    def stop(self) -> None:
        """Ends each stream once it has confirmed what it took."""
        for answers in self._streams:
            answers.put_nowait(STOPPING.fresh())

    async def publish(self, context: Context, caller: Caller) -> bytes:
        from_node = caller.credentials.hops > 0
        async with self._unary_readers[from_node]:
            if not from_node:
                await self._forwarding.room()
            await self._intake.room()
            reading = asyncio.ensure_future(self._take_one(context, caller))
            reading.add_done_callback(drop)
            await asyncio.wait([reading], timeout=_UNARY_PATIENCE)
        ticket = await reading
        if isinstance(ticket, _Forwarded):
            with closing(ticket.upstream):
                return await ticket.upstream.answer()
        decision = await ticket.passage.decision()
        return response_to(api.PublishResponse, decision, ticket.indexes).SerializeToString()

    async def _take_one(self, context: Context, caller: Caller) -> Ticket | _Forwarded:
        request = _decode(frame := await read_one(context), caller)
        if owner := await self._owner(request.vhost, caller):
            upstream, weight = self._peers.call(owner, PUBLISH, caller, frame), len(frame)
            self._forwarding.take(weight)
            upstream.when_done(partial(self._forwarding.give_back, weight))
            return _Forwarded(upstream, weight)
        return await self._submit(frame, request, caller, all_or_nothing=True)

    async def _owner(self, vhost: str, caller: Caller) -> str | None:
        """One who is kept out is told so here."""
        if self._peers.exist and caller.user.may_somewhere(Right.PUBLISH, vhost):
            return await self._peers.owner(vhost, caller)
        return None

    async def publish_stream(self, context: Context, caller: Caller) -> None:
        self._broker.check_open()
        window = Intake(_STREAM_WEIGHT)
        answers: _Answers = asyncio.Queue()
        ways: _Ways = {}
        reader = asyncio.create_task(self._take_all(context, caller, window, answers, ways))
        self._streams.add(answers)
        try:
            while isinstance(answer := await answers.get(), (Ticket, _Forwarded)):
                coming = confirm(answer) if isinstance(answer, Ticket) else answer.upstream.answer()
                await context.write(await coming)
                window.give_back(answer.weight)
            if answer is not None:
                raise answer
        finally:
            self._streams.remove(answers)
            drop(reader)
            for upstream in filter(None, ways.values()):
                upstream.close()

    async def _take_all(
        self, context: Context, caller: Caller, window: Intake, answers: _Answers, ways: _Ways
    ) -> None:
        # The last that has waited for a turn, by virtual host.
        latest: dict[str, Passage] = {}
        try:
            while True:
                await window.room()
                await self._intake.room()
                if (frame := await read(context)) is None:
                    break
                request = _decode(frame, caller)
                vhost = request.vhost or DEFAULT_VHOST
                ticket: Ticket | _Forwarded
                if self._peers.exist and (upstream := await self._way(vhost, caller, ways)):
                    await upstream.write(frame)
                    ticket = _Forwarded(upstream, len(frame) + _REQUEST_WEIGHT)
                else:
                    ticket = await self._submit(frame, request, caller, False, latest.get(vhost))
                    if not ticket.passage.done() or failure_of(ticket.passage):
                        latest[vhost] = ticket.passage
                del frame, request
                window.take(ticket.weight)
                answers.put_nowait(ticket)
            answers.put_nowait(None)
        except Exception as error:
            answers.put_nowait(error)

    async def _way(self, vhost: str, caller: Caller, ways: _Ways) -> Upstream | None:
        if vhost not in ways:
            if owner := await self._owner(vhost, caller):
                ways[vhost] = self._peers.call(owner, PUBLISH_STREAM, caller)
            elif vhost in self._broker.drivers:
                ways[vhost] = None
        return ways.get(vhost)

    async def _submit(
        self,
        frame: bytes,
        request: EncodedPublish,
        caller: Caller,
        all_or_nothing: bool,
        after: Passage | None = None,
    ) -> Ticket:
        """If `after` has failed, so does this: it must not be stored ahead of that one's retry."""
        messages = request.messages[:]
        weight = len(frame) + _REQUEST_WEIGHT + _MESSAGE_WEIGHT * len(messages)
        self._intake.take(weight)
        vhost = request.vhost
        stranger = caller.kept_out(vhost, Right.PUBLISH)
        small = bool(messages) and weight <= _SMALL_WEIGHT and not (all_or_nothing or stranger)
        if small and not failure_of(after) and (shared := self._shared_passage(vhost, weight)):
            return shared.add(messages, weight, caller, vhost)
        passage = Passage(self._intake.give_back, can_be_shared=small)
        ticket = passage.add(messages, weight, caller, vhost)
        try:
            if stranger:
                raise stranger
            run: commands.Run[RoutedBatch] = partial(self._check_and_publish, passage)
            if not small:
                check = partial(check_batch, messages, self._body_limit, frame)
                batch = await asyncio.to_thread(check) if len(frame) > _LARGE_REQUEST else check()
                passage.enforce_rights(batch)
                run = commands.publish(batch, all_or_nothing)
            if failure := failure_of(after):
                raise failure.fresh()
            self._broker.vhost(vhost).enqueue(Command(run, weight, passage))
        except Refused as refusal:
            passage.set_exception(refusal.fresh())
        except BaseException:
            self._intake.give_back(weight)
            raise
        return ticket

    def _shared_passage(self, vhost: str, weight: int) -> Passage | None:
        """Small requests that follow each other share a command, which costs as much as fifty
        messages do. Only the last in line can be joined, so nothing is overtaken."""
        last = self._broker.last_in_line(vhost)
        if not last or last.weight > _SHARED_WEIGHT:
            return None
        if isinstance(last.reply, Passage) and last.reply.can_be_shared:
            last.weight += weight
            return last.reply
        return None

    def _check_and_publish(self, passage: Passage, vhost: VirtualHost, turn: Turn) -> RoutedBatch:
        batch = check_batch(passage.messages, self._body_limit)
        passage.enforce_rights(batch)
        return commands.publish(batch, all_or_nothing=False)(vhost, turn)


def _decode(frame: bytes, caller: Caller) -> EncodedPublish:
    CHECKS["Publish"](caller, None)
    request = decode(EncodedPublish, frame)
    check_count(len(request.messages))
    return request
