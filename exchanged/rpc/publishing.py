"""Publish and PublishStream."""

import asyncio
from typing import NamedTuple, TypeVar

from exchanged import limits
from exchanged.engine import commands
from exchanged.engine.broker import Broker
from exchanged.engine.driver import STOPPING
from exchanged.errors import Reason, Refused
from exchanged.rpc.intake import Intake
from exchanged.rpc.status import Context, decode, number_of
from exchanged.rpc.streams import drop, read
from exchanged.state.batch import check_batch, check_count
from exchanged.state.passes import Decision
from exchanged.v1 import messaging_pb2 as api
from exchanged.v1.encoded_pb2 import EncodedPublish

_Response = TypeVar("_Response", api.PublishResponse, api.PublishStreamResponse)

# A request weighs its bytes, and this much for itself and for each message.
_REQUEST_WEIGHT = 2 * limits.KIB
_MESSAGE_WEIGHT = 200
# Of all publishers together, waiting for the disk.
_DAEMON_WEIGHT = 32 * limits.MIB
# Of one stream, until its confirms are written. This bounds one that never reads them.
_STREAM_WEIGHT = 8 * limits.MIB
# Checking a larger request could hold up the loop, so a thread does it.
_LARGE_REQUEST = 2 * limits.MIB
# So many unary requests are read at once. A sender that stalls gives up its place after a while.
_UNARY_READERS = 16
_UNARY_PATIENCE = 0.25
# The text of further refusals is left out, so that a response stays well under 4 MiB.
_DETAILS_BYTES = 2 * limits.MIB


class _Pending(NamedTuple):
    decision: asyncio.Future[Decision]
    messages: int
    weight: int

    async def result(self) -> Decision:
        """Shielded: a publisher that gives up must not make room while its messages still wait."""
        return await (self.decision if self.decision.done() else asyncio.shield(self.decision))


# In the order of the requests; then why the stream ends, or None if it just does.
_Answers = asyncio.Queue[_Pending | Exception | None]


class Publishing:
    def __init__(self, broker: Broker, body_limit: int) -> None:
        self._broker = broker
        self._body_limit = body_limit
        self._intake = Intake(_DAEMON_WEIGHT)
        self._unary_readers = asyncio.Semaphore(_UNARY_READERS)
        self._streams: set[_Answers] = set()

    def stop(self) -> None:
        """Ends each stream once it has confirmed what it took."""
        for answers in self._streams:
            answers.put_nowait(STOPPING.fresh())

    async def publish(self, context: Context) -> bytes:
        """Served as a stream of one request, which is the same on the wire. A unary handler is
        called only when its request is in memory, too late to slow anyone down."""
        async with self._unary_readers:
            await self._intake.room()
            reading = asyncio.ensure_future(self._take_one(context))
            reading.add_done_callback(drop)
            await asyncio.wait([reading], timeout=_UNARY_PATIENCE)
        decision = await (await reading).result()
        return _response(api.PublishResponse, decision).SerializeToString()

    async def _take_one(self, context: Context) -> _Pending:
        frame = await read(context)
        if frame is None:
            raise Refused(Reason.MALFORMED_REQUEST, "the call ended without a request")
        return await self._submit(frame, all_or_nothing=True)

    async def publish_stream(self, context: Context) -> None:
        self._broker.check_open()
        window = Intake(_STREAM_WEIGHT)
        answers: _Answers = asyncio.Queue()
        reader = asyncio.create_task(self._take_all(context, window, answers))
        self._streams.add(answers)
        try:
            while isinstance(answer := await answers.get(), _Pending):
                await context.write(await _confirm(answer))
                window.give_back(answer.weight)
            if answer is not None:
                raise answer
        finally:
            self._streams.remove(answers)
            drop(reader)

    async def _take_all(
        self,
        context: Context,
        window: Intake,
        answers: _Answers,
    ) -> None:
        try:
            while True:
                await window.room()
                await self._intake.room()
                if (frame := await read(context)) is None:
                    break
                pending = await self._submit(frame, all_or_nothing=False)
                del frame
                window.take(pending.weight)
                answers.put_nowait(pending)
            answers.put_nowait(None)
        except Exception as error:
            answers.put_nowait(error)

    async def _submit(self, frame: bytes, all_or_nothing: bool) -> _Pending:
        request = decode(EncodedPublish, frame)
        count = len(request.messages)
        check_count(count)
        weight = len(frame) + _REQUEST_WEIGHT + _MESSAGE_WEIGHT * count
        self._intake.take(weight)
        decision: asyncio.Future[Decision] = asyncio.get_running_loop().create_future()
        try:
            if len(frame) > _LARGE_REQUEST:
                batch = await asyncio.to_thread(check_batch, request.messages, self._body_limit)
            else:
                batch = check_batch(request.messages, self._body_limit)
            driver = self._broker.vhost(request.vhost)
            decision = driver.submit(commands.publish(batch, all_or_nothing), weight)
        except Refused as refusal:
            decision.set_exception(refusal.fresh())
        except BaseException:
            self._intake.give_back(weight)
            raise

        def answered(_: object) -> None:
            self._intake.give_back(weight)
            drop(decision)

        decision.add_done_callback(answered)
        return _Pending(decision, count, weight)


def _response(kind: type[_Response], decision: Decision) -> _Response:
    response = kind(first_sequence=decision.first_sequence, outcomes=decision.outcomes)
    for index, first in decision.duplicates.items():
        outcome = api.Outcome.ValueType(first.outcome)
        response.duplicates.add(index=index, sequence=first.sequence, outcome=outcome)
    return response


async def _confirm(pending: _Pending) -> bytes:
    try:
        decision = await pending.result()
    except Refused as refusal:
        if refusal.reason not in (Reason.VHOST_NOT_FOUND, Reason.DISK_LOW):
            raise
        response = api.PublishStreamResponse(outcomes=[api.OUTCOME_REFUSED] * pending.messages)
        refusals = dict.fromkeys(range(pending.messages), refusal)
    else:
        response = _response(api.PublishStreamResponse, decision)
        refusals = decision.refusals
    room = _DETAILS_BYTES
    for index, why in sorted(refusals.items()):
        room -= len(why.detail.encode())
        detail = why.detail if room > 0 else "too many refusals in one request to explain each"
        code = number_of(why.reason)
        response.refusals.add(index=index, reason=why.reason, detail=detail, code=code)
    return response.SerializeToString()
