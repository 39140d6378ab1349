"""The calls Publish and PublishStream: back-pressure, forwarding, and confirms in order."""

import asyncio
from collections import defaultdict, deque
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar, cast

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.access.sending import enforce_rights
from exchanged.access.users import Right
from exchanged.doors.backpressure import DOOR_BYTES, ByteBudget
from exchanged.doors.connections import ClientConnection, Doors
from exchanged.doors.forwarding import PUBLISH, PUBLISH_STREAM, Upstream, drop
from exchanged.engine.broker import DEFAULT_VHOST
from exchanged.engine.commands.publishing import Publish
from exchanged.engine.driver import STOPPING, Lane
from exchanged.errors import Reason, Refused
from exchanged.rpc.calls import Context, decode, read, read_one
from exchanged.rpc.rights import CHECKS
from exchanged.rpc.status import number_of
from exchanged.state.batch import check_count
from exchanged.state.routed_batch import RoutedBatch
from exchanged.v1 import messaging_pb2 as api
from exchanged.v1.encoded_pb2 import EncodedPublish

_Response = TypeVar("_Response", api.PublishResponse, api.PublishStreamResponse)

# What a request costs in memory, beside its messages.
_REQUEST_WEIGHT = 2 * limits.KIB
# The limit on one stream's unconfirmed requests. It stops a client that never reads its confirms.
_STREAM_BYTES = 8 * limits.MIB
# This many unary requests are read at once. A sender that stalls loses its place after a while.
_UNARY_READERS = 16
_UNARY_PATIENCE = 0.25
# The text of further refusals is left out, so that a response stays well under 4 MiB.
_DETAILS_BYTES = 2 * limits.MIB
# These refuse all of one request, and the stream goes on.
_OF_ONE_REQUEST = (Reason.VHOST_NOT_FOUND, Reason.DISK_LOW, Reason.PERMISSION_DENIED)


@dataclass(slots=True)
class _Pending:
    """A request whose confirm is still to come, from this node or from another."""

    weight: int
    messages: int
    answer: RoutedBatch | Refused | Upstream | None
    # Set when the answer comes. The requests of a stream share one.
    news: asyncio.Event


@dataclass(eq=False)
class _Stream:
    pending: deque[_Pending] = field(default_factory=deque)
    news: asyncio.Event = field(default_factory=asyncio.Event)
    unconfirmed: ByteBudget = field(default_factory=lambda: ByteBudget(_STREAM_BYTES))
    # Both are by virtual host, and an upstream of None is this node. A stream never changes its
    # upstream, since a request that went another way could overtake one that then fails.
    upstreams: dict[str, Upstream | None] = field(default_factory=dict)
    lanes: defaultdict[str, Lane] = field(default_factory=lambda: defaultdict(Lane))
    # After a failure nothing more is stored, since it would overtake the client's retry.
    failure: Refused | None = None


class Publishing:
    def __init__(self, doors: Doors) -> None:
        self._doors = doors
        self._peers = doors.peers
        self._uncommitted = ByteBudget(DOOR_BYTES)
        # Calls from other nodes never wait behind calls to other nodes, or two nodes could wait for
        # each other. So each kind has its own readers, and what is forwarded has its own budget.
        self._unary_readers = [asyncio.Semaphore(_UNARY_READERS) for _ in range(2)]
        self._forwarded = ByteBudget(DOOR_BYTES)
        self._streams: set[_Stream] = set()

    def stop(self) -> None:
        """Ends each stream once it has confirmed what it took."""
        for stream in self._streams:
            stream.failure = stream.failure or STOPPING
            stream.news.set()

    async def publish(self, context: Context, caller: Caller) -> bytes:
        from_node = caller.credentials.hops > 0
        await self._unary_readers[from_node].acquire()
        with ExitStack() as place:
            place.callback(self._unary_readers[from_node].release)
            if not from_node:
                await self._forwarded.room()
            await self._uncommitted.room()
            patience = asyncio.get_running_loop().call_later(_UNARY_PATIENCE, place.close)
            place.callback(patience.cancel)
            request = _decode(frame := await read_one(context), caller)
            if owner := await self._owner(request.vhost, caller):
                upstream = self._peers.call(owner, PUBLISH, caller, frame)
                self._forwarded.add(len(frame))
                upstream.when_done(partial(self._forwarded.add, -len(frame)))
            else:
                pending = self._submit(frame, request, caller, None)
            del frame, request
        if owner:
            with closing(upstream):
                return await upstream.answer()
        await pending.news.wait()
        if isinstance(result := cast("RoutedBatch | Refused", pending.answer), Refused):
            raise result.fresh()
        return _response(api.PublishResponse, result).SerializeToString()

    async def _owner(self, vhost: str, caller: Caller) -> str | None:
        """A caller who may publish nothing there is refused by this node."""
        if self._peers.exist and caller.user.may_somewhere(Right.PUBLISH, vhost):
            return await self._peers.owner(vhost, caller)
        return None

    async def publish_stream(self, context: Context, caller: Caller) -> None:
        self._doors.broker.check_open()
        self._streams.add(stream := _Stream())
        reader = asyncio.create_task(self._take_all(context, caller, stream))
        reader.add_done_callback(lambda _: stream.news.set())
        try:
            with ClientConnection(self._doors, "grpc", caller):
                while stream.pending or not (stream.failure or reader.done()):
                    if not stream.pending or (answer := stream.pending[0].answer) is None:
                        stream.news.clear()
                        await stream.news.wait()
                        continue
                    first = stream.pending.popleft()
                    await context.write(await _confirm(answer, first.messages))
                    stream.unconfirmed.add(-first.weight)
            if stream.failure:
                raise stream.failure.fresh()
            reader.result()
        finally:
            self._streams.remove(stream)
            drop(reader)
            for upstream in filter(None, stream.upstreams.values()):
                upstream.close()

    async def _take_all(self, context: Context, caller: Caller, stream: _Stream) -> None:
        while True:
            await stream.unconfirmed.room()
            await self._uncommitted.room()
            if (frame := await read(context)) is None:
                return
            request = _decode(frame, caller)
            vhost = request.vhost or DEFAULT_VHOST
            if self._peers.exist and (upstream := await self._upstream(vhost, caller, stream)):
                await upstream.write(frame)
                pending = _Pending(len(frame) + _REQUEST_WEIGHT, 0, upstream, stream.news)
                stream.news.set()
            else:
                pending = self._submit(frame, request, caller, stream)
            del frame, request
            stream.unconfirmed.add(pending.weight)
            stream.pending.append(pending)

    async def _upstream(self, vhost: str, caller: Caller, stream: _Stream) -> Upstream | None:
        if vhost not in stream.upstreams:
            if owner := await self._owner(vhost, caller):
                stream.upstreams[vhost] = self._peers.call(owner, PUBLISH_STREAM, caller)
            elif vhost in self._doors.broker.drivers:
                stream.upstreams[vhost] = None
        return stream.upstreams.get(vhost)

    def _submit(
        self, frame: bytes, request: EncodedPublish, caller: Caller, stream: _Stream | None
    ) -> _Pending:
        """A request that is not part of a stream is stored whole or not at all."""
        vhost, user, messages = request.vhost, caller.user.name, request.messages[:]
        authorize = partial(enforce_rights, caller=caller, vhost=vhost, name=user) if user else None
        command = Publish(messages, self._doors.body_limit, authorize, not stream, frame=frame)
        # However large and slow one request is, it must not stop the door from reading others.
        weight = min(max(command.weight, len(frame)) + _REQUEST_WEIGHT, DOOR_BYTES // 2)
        pending = _Pending(weight, len(messages), None, stream.news if stream else asyncio.Event())

        def reply(result: RoutedBatch | Refused) -> None:
            # Not earlier: a publisher that gives up must not make room while its messages wait.
            self._uncommitted.add(-weight)
            if stream and isinstance(result, Refused) and result.reason not in _OF_ONE_REQUEST:
                stream.failure = stream.failure or result
            pending.answer = result
            pending.news.set()

        self._uncommitted.add(weight)
        try:
            if refusal := caller.vhost_refusal(vhost, Right.PUBLISH) or (stream and stream.failure):
                raise refusal.fresh()
            driver = self._doors.broker.vhost(vhost)
            driver.send(command, reply, stream.lanes[driver.name] if stream else None)
        except Refused as error:
            reply(error.fresh())
        return pending


def _decode(frame: bytes, caller: Caller) -> EncodedPublish:
    CHECKS["Publish"](caller, None)
    request = decode(EncodedPublish, frame)
    check_count(len(request.messages))
    return request


def _response(kind: type[_Response], routed: RoutedBatch) -> _Response:
    response = kind(first_sequence=routed.first_sequence, outcomes=routed.outcomes)
    for index, first in sorted(routed.duplicates.items()):
        outcome = api.Outcome.ValueType(first.outcome)
        response.duplicates.add(index=index, sequence=first.sequence, outcome=outcome)
    return response


async def _confirm(result: RoutedBatch | Refused | Upstream, messages: int) -> bytes:
    if isinstance(result, Upstream):
        return await result.answer()
    if not isinstance(result, Refused):
        response, refusals = _response(api.PublishStreamResponse, result), result.refusals
    elif result.reason in _OF_ONE_REQUEST:
        response = api.PublishStreamResponse(outcomes=[api.OUTCOME_REFUSED] * messages)
        refusals = dict.fromkeys(range(messages), result)
    else:
        raise result.fresh()
    room = _DETAILS_BYTES
    for index, why in sorted(refusals.items()):
        room -= len(why.detail.encode())
        detail = why.detail if room > 0 else "too many refusals in one request to explain each"
        code = number_of(why.reason)
        response.refusals.add(index=index, reason=why.reason, detail=detail, code=code)
    return response.SerializeToString()
