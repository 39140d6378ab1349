"""HistoryService."""

from collections.abc import AsyncGenerator

from exchanged.engine.broker import Broker
from exchanged.history import reach, resending
from exchanged.history.reading import read_log
from exchanged.history.trace import trace
from exchanged.v1 import history_pb2 as api


class HistoryService:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker

    async def GetHistory(self, request: api.GetHistoryRequest) -> api.GetHistoryResponse:
        return await reach.describe(self._broker.vhost(request.vhost))

    def ReadLog(self, request: api.ReadLogRequest) -> AsyncGenerator[api.ReadLogResponse, None]:
        return read_log(self._broker.vhost(request.vhost), request)

    async def Trace(self, request: api.TraceRequest) -> api.TraceResponse:
        return await trace(self._broker.vhost(request.vhost), request)

    def Replay(self, request: api.ReplayRequest) -> AsyncGenerator[api.ReplayResponse, None]:
        return resending.replay(self._broker.vhost(request.vhost), request)

    def Redrive(self, request: api.RedriveRequest) -> AsyncGenerator[api.RedriveResponse, None]:
        return resending.redrive(self._broker.vhost(request.vhost), request)
