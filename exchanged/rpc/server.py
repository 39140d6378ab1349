"""The gRPC server: its options, and the services on it."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import grpc
from google.protobuf.descriptor import ServiceDescriptor
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from exchanged import limits
from exchanged.engine.broker import Broker
from exchanged.errors import not_implemented
from exchanged.rpc.backup import backup
from exchanged.rpc.consuming import consume
from exchanged.rpc.publishing import Publishing
from exchanged.rpc.status import Context, decode, refusals_as_status
from exchanged.rpc.topology import TopologyService
from exchanged.v1 import admin_pb2, delay_pb2, messaging_pb2, topology_pb2

_TOPOLOGY = topology_pb2.DESCRIPTOR.services_by_name["TopologyService"]
_MESSAGING = messaging_pb2.DESCRIPTOR.services_by_name["MessagingService"]
_DELAY = delay_pb2.DESCRIPTOR.services_by_name["DelayService"]
_ADMIN = admin_pb2.DESCRIPTOR.services_by_name["AdminService"]
_SERVICES = [service.full_name for service in (_TOPOLOGY, _MESSAGING, _DELAY, _ADMIN)]
# Streams have been ended by then. This is for their last frames, and for peers that do not read.
_GRACE_SECONDS = 1.0


class Server:
    def __init__(self, broker: Broker, body_limit: int, heartbeat_seconds: float) -> None:
        self._server = grpc.aio.server(options=_options(heartbeat_seconds))
        self._publishing = Publishing(broker, body_limit)
        self._health: Any = health.aio.HealthServicer()
        topology = TopologyService(broker)
        self._add_unary(_TOPOLOGY, lambda method: getattr(topology, method))
        self._add_unary(_DELAY, lambda method: _unimplemented)
        messaging: dict[str, Any] = {
            "Publish": grpc.stream_unary_rpc_method_handler(_stream(self._publishing.publish)),
            "PublishStream": grpc.stream_stream_rpc_method_handler(
                _stream(self._publishing.publish_stream)
            ),
            "Consume": grpc.stream_stream_rpc_method_handler(_stream(partial(consume, broker))),
        }
        self._add(_MESSAGING, messaging)
        backing_up = _stream(partial(backup, broker))
        self._add(_ADMIN, {"Backup": grpc.stream_stream_rpc_method_handler(backing_up)})
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        standard = [health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection([*_SERVICES, *standard], self._server)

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
        for service in ("", *_SERVICES):
            await self._health.set(service, status)

    def _add_unary(
        self, service: ServiceDescriptor, find: Callable[[str], Callable[[Any], Awaitable[Message]]]
    ) -> None:
        handlers: dict[str, Any] = {
            method.name: grpc.unary_unary_rpc_method_handler(
                _unary(GetMessageClass(method.input_type), find(method.name))
            )
            for method in service.methods
        }
        self._add(service, handlers)

    def _add(self, service: ServiceDescriptor, handlers: dict[str, Any]) -> None:
        generic = grpc.method_handlers_generic_handler(service.full_name, handlers)
        self._server.add_generic_rpc_handlers([generic])


def _unary(kind: type[Message], method: Callable[[Any], Awaitable[Message]]) -> Any:
    async def handle(frame: bytes, context: Context) -> bytes:
        async with refusals_as_status(context):
            return (await method(decode(kind, frame))).SerializeToString()

    return handle


def _stream(method: Callable[[Context], Awaitable[bytes | None]]) -> Any:
    async def handle(_: object, context: Context) -> bytes | None:
        async with refusals_as_status(context):
            return await method(context)

    return handle


async def _unimplemented(request: Message) -> Message:
    raise not_implemented("DelayService")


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
