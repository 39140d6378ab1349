"""Forwards calls to the node that owns their virtual host.

The caller's credentials are forwarded, so the owner checks the caller and not the node. Of a client
certificate only the names can be forwarded. The owner trusts them if the cluster's secret is right.
"""

import asyncio
import hmac
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import grpc
from google.rpc import error_details_pb2, status_pb2

from exchanged.access.gate import Caller
from exchanged.access.logins import Credentials
from exchanged.engine.broker import DEFAULT_VHOST, Broker, moving
from exchanged.engine.driver import STOPPING
from exchanged.errors import Reason, Refused
from exchanged.limits import CALLS_PER_CONNECTION
from exchanged.v1 import messaging_pb2, peer_pb2

_SECRET, _HOPS, _CERTIFICATE = "exchanged-node", "exchanged-hops", "exchanged-certificate-bin"
# A node may be wrong about the owner. If the next node is wrong too, the caller must retry.
_MOST_HOPS = 2
_MESSAGING = messaging_pb2.DESCRIPTOR.services_by_name["MessagingService"].methods_by_name
PUBLISH, PUBLISH_STREAM, CONSUME = (
    _MESSAGING[each] for each in ("Publish", "PublishStream", "Consume")
)
TUNNEL = peer_pb2.DESCRIPTOR.services_by_name["PeerService"].methods_by_name["Tunnel"]
STATUS_DETAILS = "grpc-status-details-bin"
# How long to wait for the last bytes of a forwarded AMQP connection to be sent once it has ended.
LINGER_SECONDS = 3
_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 1 << 20),
    # These detect a frozen owner before its lease expires.
    ("grpc.keepalive_time_ms", 1000),
    ("grpc.keepalive_timeout_ms", 3000),
    ("grpc.http2.ping_timeout_ms", 3000),
    ("grpc.http2.max_pings_without_data", 0),
    # Despite its name, the first of these is the timeout for connecting.
    ("grpc.min_reconnect_backoff_ms", 2000),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
]


class Upstream:
    """A call to another node. Only `read` reports its failure."""

    def __init__(self, call: Any, owner: str) -> None:
        self._call = call
        self._owner = owner

    async def write(self, frame: bytes) -> None:
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await self._call.write(frame)

    async def done_writing(self) -> None:
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await self._call.done_writing()

    async def read(self) -> bytes | None:
        """Returns the next response, or None if the call has ended without an error."""
        try:
            frame = await self._call.read()
        except grpc.aio.AioRpcError as error:
            raise refusal_in(error) or self.lost(error.details()) from None
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and not task.cancelling():
                raise STOPPING.fresh() from None
            raise
        return frame if isinstance(frame, bytes) else None

    async def answer(self) -> bytes:
        if (frame := await self.read()) is None:
            raise self.lost("it has ended the call")
        return frame

    def lost(self, cause: str | None) -> Refused:
        detail = f"the node {self._owner}, which owns the virtual host, does not answer ({cause})"
        return Refused(Reason.OWNER_UNREACHABLE, f"{detail}; try again")

    def when_done(self, then: Callable[[], object]) -> None:
        self._call.add_done_callback(lambda _: then())

    def close(self) -> None:
        self._call.cancel()


class Peers:
    def __init__(self, broker: Broker, tls: Callable[[], grpc.ChannelCredentials | None]) -> None:
        """`tls` must return the same object until the certificates change."""
        self.forwarded = 0
        self._broker = broker
        self._tls = tls
        self._channels: dict[tuple[str, object], list[grpc.aio.Channel]] = {}
        self._calls: Counter[grpc.aio.Channel] = Counter()
        self._is_closed = False

    @property
    def exist(self) -> bool:
        return self._broker.is_cluster

    def forwarded_credentials(self, metadata: Iterable[Any]) -> Credentials | None:
        """Returns the original caller's credentials if another node has forwarded this call."""
        pairs = list(metadata)
        fields, secret = dict(pairs), self._broker.secret.encode()
        if _SECRET not in fields:
            return None
        if not secret or not hmac.compare_digest(str(fields[_SECRET]).encode(), secret):
            detail = "the daemon at the owner's address is not, or not yet, in this cluster"
            raise Refused(Reason.OWNER_UNREACHABLE, detail)
        names = tuple(value.decode(errors="replace") for key, value in pairs if key == _CERTIFICATE)
        return Credentials(fields.get("authorization"), names, int(fields.get(_HOPS, 1)))

    async def owner(self, vhost: str, caller: Caller, wait: bool = True) -> str | None:
        hops = caller.credentials.hops
        owner = await self._broker.owner_of(vhost, afresh=hops > 0, wait=wait)
        if owner and hops >= _MOST_HOPS:
            raise moving(vhost or DEFAULT_VHOST)
        return owner

    def call(self, owner: str, method: Any, caller: Caller, only: bytes | None = None) -> Upstream:
        """Starts a call. `method` is a descriptor, and `only` is the request if it is unary."""
        if self._is_closed:
            raise STOPPING.fresh()
        authorization, names, hops = caller.credentials
        metadata = (
            *((_SECRET, self._broker.secret), (_HOPS, str(hops + 1))),
            *[("authorization", authorization)] * (authorization is not None),
            *((_CERTIFICATE, name.encode()) for name in names),
        )
        channel: Any = self._channel(owner)
        path = f"/{method.containing_service.full_name}/{method.name}"
        if only is None:
            call = channel.stream_stream(path)(metadata=metadata)
        else:
            call = channel.unary_stream(path)(only, metadata=metadata)
        self.forwarded += 1
        self._calls[channel] += 1
        call.add_done_callback(lambda _: self._calls.subtract([channel]))
        return Upstream(call, owner)

    def _channel(self, owner: str) -> grpc.aio.Channel:
        """Returns a channel to the owner. It opens a new one if all are at their call limit."""
        tls = self._tls()
        channels = self._channels.setdefault((owner, tls), [])
        for channel in channels:
            if self._calls[channel] < CALLS_PER_CONNECTION:
                return channel
        if tls:
            channels.append(grpc.aio.secure_channel(f"dns:///{owner}", tls, _OPTIONS))
        else:
            channels.append(grpc.aio.insecure_channel(f"dns:///{owner}", _OPTIONS))
        return channels[-1]

    async def close(self) -> None:
        self._is_closed = True
        for channel in list(self._calls):
            await channel.close()


def refusal_in(error: grpc.aio.AioRpcError) -> Refused | None:
    """Returns the refusal that another daemon sent, or None if the error is not a refusal."""
    if not isinstance(encoded := (error.trailing_metadata() or {}).get(STATUS_DETAILS), bytes):
        return None
    status, info = status_pb2.Status.FromString(encoded), error_details_pb2.ErrorInfo()
    if not any(detail.Unpack(info) for detail in status.details):
        return None
    return Refused(Reason.__members__.get(info.reason, Reason.INTERNAL), status.message)


def drop(future: asyncio.Future[Any]) -> None:
    """Cancels the future, and avoids asyncio's warning about an exception never retrieved."""
    if not future.cancel() and not future.cancelled():
        future.exception()
