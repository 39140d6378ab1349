"""Calls and streams to one virtual host, with their timeouts and retries."""

import asyncio
import contextlib
import logging
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import cached_property
from typing import Any, Generic, TypeVar

import grpc

from exchanged.client._address import Address
from exchanged.client._errors import (
    ClientClosed,
    DeadlineExceeded,
    ExchangedError,
    Unavailable,
    from_rpc_error,
)
from exchanged.client._nodes import Nodes, check_health
from exchanged.client._stream import PublishStream, Stream
from exchanged.client._waiting import backoff
from exchanged.v1 import (
    admin_pb2_grpc,
    cluster_pb2_grpc,
    delay_pb2_grpc,
    history_pb2_grpc,
    messaging_pb2,
    messaging_pb2_grpc,
    topology_pb2_grpc,
)

Request = TypeVar("Request")
Response = TypeVar("Response")

log = logging.getLogger("exchanged.client")

_GRPC_PREAMBLE = re.compile(r"^.*last error: [A-Z_]+: (ipv[46]:\S+ )?")


class Connection:
    """Opens its channel at first use, so it can be made where no event loop runs."""

    def __init__(self, addresses: list[Address], vhost: str, timeout: float) -> None:
        self.address = ",".join(map(str, addresses))
        self.vhost = vhost
        self.timeout = timeout
        self._nodes = Nodes(addresses, vhost)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._closed = False

    @cached_property
    def topology(self) -> "topology_pb2_grpc.TopologyServiceAsyncStub":
        return topology_pb2_grpc.TopologyServiceStub(self._channel())

    @cached_property
    def messaging(self) -> "messaging_pb2_grpc.MessagingServiceAsyncStub":
        return messaging_pb2_grpc.MessagingServiceStub(self._channel())

    @cached_property
    def delay(self) -> "delay_pb2_grpc.DelayServiceAsyncStub":
        return delay_pb2_grpc.DelayServiceStub(self._channel())

    @cached_property
    def history(self) -> "history_pb2_grpc.HistoryServiceAsyncStub":
        return history_pb2_grpc.HistoryServiceStub(self._channel())

    @cached_property
    def admin(self) -> "admin_pb2_grpc.AdminServiceAsyncStub":
        return admin_pb2_grpc.AdminServiceStub(self._channel())

    @cached_property
    def cluster(self) -> "cluster_pb2_grpc.ClusterServiceAsyncStub":
        return cluster_pb2_grpc.ClusterServiceStub(self._channel())

    def publish_stream(self) -> PublishStream:
        """Opens a PublishStream. It bypasses the stub, in order to send pre-encoded frames."""
        method: grpc.aio.StreamStreamMultiCallable[bytes, messaging_pb2.PublishStreamResponse]
        method = self._channel().stream_stream(
            "/exchanged.v1.MessagingService/PublishStream",
            response_deserializer=messaging_pb2.PublishStreamResponse.FromString,
        )
        return Stream(method())

    def _channel(self) -> grpc.aio.Channel:
        self.require_usable()
        return self._nodes.channel()

    async def find_node(self, *, anywhere: bool = False) -> None:
        """Chooses the node for later calls: the owner, or with `anywhere` any serving node."""
        self.require_usable()
        await self._nodes.find(owner=not anywhere)
        self.require_usable()

    def forget_owner(self) -> None:
        self._nodes.forget_owner()

    def require_usable(self) -> None:
        if self._closed:
            raise ClientClosed("the client is closed")
        loop = asyncio.get_running_loop()
        if self._loop is None:
            self._loop = loop
        elif self._loop is not loop:
            raise RuntimeError("an AsyncClient works only in the event loop that first used it")

    async def call(
        self, method: Callable[[Request], Awaitable[Response]], request: Request
    ) -> Response:
        """Makes a call that is safe to repeat."""
        return await self.retry(lambda: method(request))

    async def call_once(
        self, method: Callable[[Request], Awaitable[Response]], request: Request
    ) -> Response:
        """Makes a call without retries, because a repeat could destroy newer data or miscount."""
        await self.wait_ready(self.timeout)
        try:
            async with asyncio.timeout(self.timeout):
                return await self.attempt(lambda: method(request))
        except TimeoutError:
            raise self.timed_out(self.timeout, None) from None
        except Unavailable as error:
            raise self._lost(error, "the request may have taken effect") from None

    @contextlib.asynccontextmanager
    async def stream_once(
        self,
        method: Callable[[Request], "grpc.aio.UnaryStreamCall[Request, Response]"],
        request: Request,
    ) -> AsyncIterator["Responses[Response]"]:
        """Starts a streaming call that is not safe to repeat. Leaving the block cancels it."""
        await self.wait_ready(self.timeout)
        stream = Responses(self, method(request))
        try:
            yield stream
        except Unavailable as error:
            raise self._lost(error, "the work may be done in part") from None
        finally:
            stream.cancel()

    def _lost(self, error: Unavailable, doubt: str) -> Unavailable:
        return Unavailable(
            f"lost the daemon at {self.address} ({error}); {doubt}, and was not repeated",
            reason=error.reason,
        )

    async def wait_ready(self, timeout: float, *, anywhere: bool = False) -> None:
        await self.retry(lambda: check_health(self._channel()), timeout, anywhere=anywhere)

    async def retry(
        self,
        attempt: Callable[[], Awaitable[Response]],
        timeout: float | None = None,
        *,
        anywhere: bool = False,
    ) -> Response:
        """Repeats `attempt` while the daemon is unavailable, until the time is up."""
        timeout = timeout or self.timeout
        cause = None
        pauses = backoff()
        try:
            async with asyncio.timeout(timeout):
                while True:
                    try:
                        await self.find_node(anywhere=anywhere)
                        return await self.attempt(attempt)
                    except Unavailable as error:
                        cause = error
                    await asyncio.sleep(next(pauses))
        except TimeoutError:
            raise self.timed_out(timeout, cause) from None

    async def attempt(self, attempt: Callable[[], Awaitable[Response]]) -> Response:
        """Tries once, without a timeout, and converts gRPC's errors to the client's."""
        self.require_usable()
        try:
            try:
                return await attempt()
            except grpc.aio.AioRpcError as error:
                raise from_rpc_error(error) from None
        except Unavailable:
            self.forget_owner()
            raise
        except asyncio.CancelledError:
            # Closing a channel cancels its calls, which must not look like a cancelled task.
            task = asyncio.current_task()
            if self._closed and task and not task.cancelling():
                raise ClientClosed("the client was closed during the call") from None
            raise

    def timed_out(self, timeout: float, cause: Unavailable | None) -> ExchangedError:
        """Builds the error for a timeout. `cause` is the error of the last failed attempt."""
        node = self._nodes.current
        self.forget_owner()
        if cause is None and not self._closed and self._nodes.is_connected():
            return DeadlineExceeded(f"the daemon at {node} did not answer within {timeout:g} s")
        if cause and not cause.reason and (trouble := node.diagnose_tls(cause.detail)):
            return Unavailable(f"cannot connect to the daemon at {node}: {trouble}")
        why = _GRPC_PREAMBLE.sub("", cause.detail) if cause else "no answer"
        return Unavailable(
            f"no daemon was serving at {self.address} within {timeout:g} s ({why}); "
            "check the address, and that `exchanged serve` is running",
            reason=cause.reason if cause else "",
        )

    async def close(self) -> None:
        self._closed = True
        await self._nodes.close()


class Responses(Generic[Response]):
    """A call that is answered with a stream."""

    def __init__(
        self, connection: Connection, call: "grpc.aio.UnaryStreamCall[Any, Response]"
    ) -> None:
        self._connection = connection
        self._call = call
        self._responses = aiter(call)

    async def receive(self) -> Response | None:
        """The next response, or None after the last."""
        return await self._connection.attempt(lambda: anext(self._responses, None))

    def cancel(self) -> None:
        self._call.cancel()
