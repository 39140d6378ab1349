"""The gRPC server: its options, and the services on it."""

import asyncio
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.doors.connections import Doors
from exchanged.history.past import Past
from exchanged.rpc import calls
from exchanged.rpc.backup import backup
from exchanged.rpc.calls import Context, decode, read
from exchanged.rpc.consuming import consume
from exchanged.rpc.publishing import Publishing
from exchanged.rpc.services import Call
from exchanged.rpc.tunnel import ServeAmqp, tunnel
from exchanged.v1 import (
    admin_pb2,
    cluster_pb2,
    delay_pb2,
    history_pb2,
    messaging_pb2,
    peer_pb2,
    topology_pb2,
)

_MODULES = (topology_pb2, messaging_pb2, delay_pb2, history_pb2, admin_pb2, cluster_pb2, peer_pb2)
_SERVICES = {name: s for each in _MODULES for name, s in each.DESCRIPTOR.services_by_name.items()}
_NAMES = [service.full_name for service in _SERVICES.values()]
# Streams have been ended by then. This is for their last frames, and for peers that do not read.
_GRACE_SECONDS = 1.0


class Server:
    def __init__(self, doors: Doors, amqp: ServeAmqp, heartbeat_seconds: float) -> None:
        self._peers = doors.peers
        self._server = grpc.aio.server(options=_options(heartbeat_seconds))
        self._publishing = Publishing(doors)
        self._health: Any = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        # Every other method is one of `Call`.
        raw: dict[str, calls.Raw] = {
            "Publish": self._publishing.publish,
            "PublishStream": self._publishing.publish_stream,
            "Consume": partial(consume, doors),
            "Backup": partial(backup, doors.broker),
            "Tunnel": partial(tunnel, amqp),
            "ServerReflectionInfo": _reflect,
        }
        call = partial(Call, doors, Past())
        service: Any
        for service in (*_SERVICES.values(), *reflection_pb2.DESCRIPTOR.services_by_name.values()):
            table = {
                method.name: calls.raw_handler(doors, method, raw[method.name])
                if method.name in raw
                else calls.handler(doors, method, call)
                for method in service.methods
            }
            generic = grpc.method_handlers_generic_handler(service.full_name, table)
            self._server.add_generic_rpc_handlers([generic])

    async def listen(self, address: str, tls: grpc.ServerCredentials | None) -> int:
        """Returns the port. Health says NOT_SERVING until `serving` is called."""
        server = self._server
        port = server.add_secure_port(address, tls) if tls else server.add_insecure_port(address)
        await self.serving(False)
        await self._server.start()
        return port

    async def serving(self, is_so: bool = True) -> None:
        statuses = health_pb2.HealthCheckResponse
        for service in ("", *_NAMES):
            await self._health.set(service, statuses.SERVING if is_so else statuses.NOT_SERVING)

    async def not_serving(self) -> None:
        await self._health.enter_graceful_shutdown()

    async def stop(self) -> None:
        """Call it once the broker has stopped, which ends the consumers."""
        self._publishing.stop()
        await asyncio.gather(self._server.stop(_GRACE_SECONDS), self._peers.close())


async def _reflect(context: Context, caller: Caller) -> None:
    async def requests() -> AsyncIterator[reflection_pb2.ServerReflectionRequest]:
        while (frame := await read(context)) is not None:
            yield decode(reflection_pb2.ServerReflectionRequest, frame)

    names = [*_NAMES, health.SERVICE_NAME, reflection.SERVICE_NAME]
    servicer: Any = reflection.aio.ReflectionServicer(names)
    await calls.write_all(context, servicer.ServerReflectionInfo(requests(), context))


def _options(heartbeat_seconds: float) -> list[tuple[str, int]]:
    heartbeat = round(heartbeat_seconds * 1000)
    return [
        # Otherwise a second daemon would share the port without a word.
        ("grpc.so_reuseport", 0),
        ("grpc.max_receive_message_length", limits.REQUEST_BYTES),
        # gRPC buffers a window for each call that is not being read. Left to itself it grows the
        # window to megabytes, and a flood of unary calls would get round the back-pressure.
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", 256 * limits.KIB),
        ("grpc.max_allowed_incoming_connections", limits.CONNECTIONS),
        ("grpc.server_handshake_timeout_ms", 20_000),
        # Further calls wait in the client. Here, gRPC would cancel a burst beyond 1,000.
        ("grpc.max_concurrent_streams", limits.CALLS_PER_CONNECTION),
        ("grpc.http.overload_protection", 0),
        ("grpc.server.max_pending_requests", 100_000),
        ("grpc.server.max_pending_requests_hard_limit", 100_000),
        ("grpc.server_max_unrequested_time_in_server", 3600),
        # It takes all three to notice a peer that has gone silent.
        ("grpc.keepalive_time_ms", heartbeat),
        ("grpc.keepalive_timeout_ms", heartbeat),
        ("grpc.http2.ping_timeout_ms", heartbeat),
        ("grpc.http2.max_pings_without_data", 0),
        # Clients may ping as they please.
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_ping_strikes", 0),
    ]
