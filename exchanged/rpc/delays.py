"""DelayService."""

import struct
from itertools import islice

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.engine import delays
from exchanged.engine.broker import Broker
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused
from exchanged.rpc import paging
from exchanged.state.holds import require_delayed
from exchanged.v1 import delay_pb2 as api

_PLACE = struct.Struct(">QQ")


class DelayService:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker

    async def ListDelayed(
        self, request: api.ListDelayedRequest, caller: Caller
    ) -> api.ListDelayedResponse:
        token = paging.read_token(request.page_token, _PLACE.size) if request.page_token else None
        due, sequence = _PLACE.unpack(token) if token else (0, 0)

        def read(vhost: VirtualHost, turn: Turn) -> api.ListDelayedResponse:
            def render(place: tuple[int, int]) -> api.DelayedMessage:
                held = api.DelayedMessage(sequence=place[1])
                held.due_time.FromNanoseconds(place[0])
                held.message.ParseFromString(turn.messages.message(place[1]))
                return held

            require_delayed(turn.state, request.exchange)
            later = delays.soonest(turn, request.exchange, (min(due, 1 << 62), sequence))
            places = islice(later, paging.size_of(request) + 1)
            messages, more = paging.page(request, places, lambda each: _PLACE.pack(*each), render)
            total = turn.state.held[request.exchange]
            return api.ListDelayedResponse(
                messages=messages, next_page_token=more, total_size=total
            )

        return await self._broker.vhost(request.vhost).submit(read, limits.MIB)

    async def CancelDelayed(
        self, request: api.CancelDelayedRequest, caller: Caller
    ) -> api.CancelDelayedResponse:
        if request.all:
            command = delays.cancel_all(request.exchange)
        else:
            command = delays.cancel(
                request.exchange, _which(request, "a sequence, a message_id or all")
            )
        cancelled = await self._broker.vhost(request.vhost).submit(command)
        return api.CancelDelayedResponse(cancelled=cancelled)

    async def RescheduleDelayed(
        self, request: api.RescheduleDelayedRequest, caller: Caller
    ) -> api.RescheduleDelayedResponse:
        which = _which(request, "a sequence or a message_id")
        if (when := request.WhichOneof("when")) is None:
            raise Refused(Reason.MALFORMED_REQUEST, "the request needs a due_time or a delay")
        time = limits.nanoseconds(getattr(request, when))
        command = delays.reschedule(request.exchange, which, time, from_now=when == "delay")
        rescheduled = await self._broker.vhost(request.vhost).submit(command)
        return api.RescheduleDelayedResponse(rescheduled=rescheduled)


def _which(
    request: api.CancelDelayedRequest | api.RescheduleDelayedRequest, wanted: str
) -> int | str:
    if not (request.HasField("sequence") or request.message_id):
        raise Refused(Reason.MALFORMED_REQUEST, f"the request names no message; give {wanted}")
    return request.message_id or request.sequence
