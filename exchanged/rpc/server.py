"""The gRPC server: its options, and the services on it."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from exchanged import limits
from exchanged.engine.broker import Broker
from exchanged.rpc.backup import backup
from exchanged.rpc.consuming import consume
from exchanged.rpc.delays import DelayService
from exchanged.rpc.history import HistoryService
from exchanged.rpc.publishing import Publishing
from exchanged.rpc.pulling import Pulling
from exchanged.rpc.status import Context, decode, refusals_as_status
from exchanged.rpc.streams import read
from exchanged.rpc.topology import TopologyService
from exchanged.v1 import admin_pb2, delay_pb2, history_pb2, messaging_pb2, topology_pb2

_SERVICES = {
    service.name: service
    for module in (topology_pb2, messaging_pb2, delay_pb2, history_pb2, admin_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
}
_NAMES = [service.full_name for service in _SERVICES.values()]
_ByHand = Callable[[Context], Awaitable[bytes | None]]
# Streams have been ended by then. This is for their last frames, and for peers that do not read.
_GRACE_SECONDS = 1.0


class Server:
    def __init__(self, broker: Broker, body_limit: int, heartbeat_seconds: float) -> None:
        self._server = grpc.aio.server(options=_options(heartbeat_seconds))
        self._publishing = Publishing(broker, body_limit)
        self._health: Any = health.aio.HealthServicer()
        self._add("TopologyService", TopologyService(broker, body_limit))
        self._add("DelayService", DelayService(broker))
        self._add("HistoryService", HistoryService(broker))
        self._add("AdminService", None, Backup=partial(backup, broker))
        self._add(
            "MessagingService",
            Pulling(broker),
            Publish=self._publishing.publish,
            PublishStream=self._publishing.publish_stream,
            Consume=partial(consume, broker),
        )
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        standard = [health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection([*_NAMES, *standard], self._server)

    async def listen(self, address: str) -> int:
        """Returns the port. Health says NOT_SERVING until `serving` is called."""
        port = self._server.add_insecure_port(address)
        await self._set_health(health_pb2.HealthCheckResponse.NOT_SERVING)
        await self._server.start()
        return port

    async def serving(self) -> None:
        await self._set_health(health_pb2.HealthCheckResponse.SERVING)

    async def not_serving(self) -> None:
        await self._health.enter_graceful_shutdown()

    async def stop(self) -> None:
        """Call it once the broker has stopped, which ends the consumers."""
        self._publishing.stop()
        await self._server.stop(_GRACE_SECONDS)

    async def _set_health(self, status: int) -> None:
        for service in ("", *_NAMES):
            await self._health.set(service, status)

    def _add(self, name: str, service: object, **by_hand: _ByHand) -> None:
        """A method of `service` takes a request, and returns a response or yields them. One that
        is given by hand reads its own frames."""
        handlers: dict[str, Any] = {}
        for method in _SERVICES[name].methods:
            kind = GetMessageClass(method.input_type)
            if method.server_streaming:
                run = by_hand.get(method.name) or partial(_yielding, kind, service, method.name)
                handlers[method.name] = grpc.stream_stream_rpc_method_handler(_stream(run))
            elif method.name in by_hand:
                run = by_hand[method.name]
                handlers[method.name] = grpc.stream_unary_rpc_method_handler(_stream(run))
            else:
                answer = _unary(kind, getattr(service, method.name))
                handlers[method.name] = grpc.unary_unary_rpc_method_handler(answer)
        generic = grpc.method_handlers_generic_handler(_SERVICES[name].full_name, handlers)
        self._server.add_generic_rpc_handlers([generic])


def _unary(kind: type[Message], method: Callable[[Any], Awaitable[Message]]) -> Any:
    async def handle(frame: bytes, context: Context) -> bytes:
        async with refusals_as_status(context):
            return (await method(decode(kind, frame))).SerializeToString()

    return handle


def _stream(method: _ByHand) -> Any:
    async def handle(_: object, context: Context) -> bytes | None:
        async with refusals_as_status(context):
            return await method(context)

    return handle


async def _yielding(kind: type[Message], service: object, method: str, context: Context) -> None:
    request = decode(kind, await read(context) or b"")
    async with aclosing(getattr(service, method)(request)) as responses:
        async for response in responses:
            await context.write(response.SerializeToString())


def _options(heartbeat_seconds: float) -> list[tuple[str, int]]:
    heartbeat = round(heartbeat_seconds * 1000)
    return [
        # Or a second daemon would share the port without a word.
        ("grpc.so_reuseport", 0),
        ("grpc.max_receive_message_length", limits.REQUEST_BYTES),
        # gRPC buffers a window for each call that is not being read. Left to itself it grows the
        # window to megabytes, and a flood of unary calls would get round the back-pressure.
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", 256 * limits.KIB),
        # Further calls wait in the client. Here, gRPC would cancel a burst beyond 1,000.
        ("grpc.max_concurrent_streams", limits.CALLS_PER_CONNECTION),
        ("grpc.http.overload_protection", 0),
        ("grpc.server.max_pending_requests", 100_000),
        ("grpc.server.max_pending_requests_hard_limit", 100_000),
        # It takes all three to notice a peer that has gone silent.
        ("grpc.keepalive_time_ms", heartbeat),
        ("grpc.keepalive_timeout_ms", heartbeat),
        ("grpc.http2.ping_timeout_ms", heartbeat),
        ("grpc.http2.max_pings_without_data", 0),
        # Clients may ping as they please.
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_ping_strikes", 0),
    ]
