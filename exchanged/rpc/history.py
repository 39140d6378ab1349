"""HistoryService."""

from collections.abc import AsyncGenerator

from exchanged.access.gate import Caller
from exchanged.access.needs import Need
from exchanged.access.users import Right
from exchanged.engine.broker import Broker
from exchanged.errors import Refused
from exchanged.history import reach, resending
from exchanged.history.reading import read_log
from exchanged.history.trace import trace
from exchanged.v1 import history_pb2 as api


class HistoryService:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker

    async def GetHistory(
        self, request: api.GetHistoryRequest, caller: Caller
    ) -> api.GetHistoryResponse:
        return await reach.describe(self._broker.vhost(request.vhost))

    def ReadLog(
        self, request: api.ReadLogRequest, caller: Caller
    ) -> AsyncGenerator[api.ReadLogResponse, None]:
        return read_log(self._broker.vhost(request.vhost), request)

    async def Trace(self, request: api.TraceRequest, caller: Caller) -> api.TraceResponse:
        return await trace(self._broker.vhost(request.vhost), request)

    def Replay(
        self, request: api.ReplayRequest, caller: Caller
    ) -> AsyncGenerator[api.ReplayResponse, None]:
        return resending.replay(self._broker.vhost(request.vhost), request)

    def Redrive(
        self, request: api.RedriveRequest, caller: Caller
    ) -> AsyncGenerator[api.RedriveResponse, None]:
        def barred(queue: str) -> Refused | None:
            """A publisher can write any queue into an x-death header."""
            return caller.refusal(request.vhost, Need(Right.PUBLISH, queue))

        return resending.redrive(self._broker.vhost(request.vhost), request, barred)
