"""Pull, SettlePulled and Peek."""

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.engine import pulling
from exchanged.engine.broker import Broker
from exchanged.errors import Reason, Refused
from exchanged.rpc.consuming import pause_of, settlements_of
from exchanged.state.batch import check_count
from exchanged.v1 import messaging_pb2 as api

# Such a command reads up to a frame.
_WEIGHT = 64 * limits.KIB


class Pulling:
    """These responses begin as a ConsumeResponse does, so they decode from its frames."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker

    async def Pull(self, request: api.PullRequest, caller: Caller) -> api.PullResponse:
        check_count(request.max_messages)
        lease = (
            limits.nanoseconds(request.lease) if request.HasField("lease") else limits.DEFAULT_LEASE
        )
        if not 0 < lease <= limits.LEASE:
            raise Refused(
                Reason.INVALID_DURATION,
                f"the lease is {lease / 1e9:g} s; it must be above zero, and the limit is 12 hours",
            )
        command = pulling.pull(request.queue, request.max_messages or 1, lease)
        pulled = await self._broker.vhost(request.vhost).submit(command, _WEIGHT)
        response = api.PullResponse.FromString(pulled.frame)
        if pulled.lease:
            response.lease_id = pulled.lease
            response.lease_end_time.FromNanoseconds(pulled.until)
        return response

    async def SettlePulled(
        self, request: api.SettlePulledRequest, caller: Caller
    ) -> api.SettlePulledResponse:
        named, pause = settlements_of(request.settle), pause_of(request.settle)
        command = pulling.settle(request.queue, request.lease_id, named, pause)
        settled = await self._broker.vhost(request.vhost).submit(command)
        return api.SettlePulledResponse(settled=settled)

    async def Peek(self, request: api.PeekRequest, caller: Caller) -> api.PeekResponse:
        check_count(request.max_messages)
        command = pulling.peek(request.queue, request.max_messages or 1, request.after_sequence)
        frame = await self._broker.vhost(request.vhost).submit(command, _WEIGHT)
        return api.PeekResponse.FromString(frame)
