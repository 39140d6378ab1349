"""A call with a stream in each direction."""

import asyncio
import contextlib
from typing import Generic, TypeVar

import grpc

from exchanged.client._errors import Unavailable, from_rpc_error
from exchanged.v1 import messaging_pb2

Request = TypeVar("Request")
Response = TypeVar("Response")


class Stream(Generic[Request, Response]):
    """A bidirectional call. A failure is raised only by `receive`, never by `send`."""

    def __init__(self, call: "grpc.aio.StreamStreamCall[Request, Response]") -> None:
        self._call = call
        self._responses = aiter(call)
        self._half_closed = False

    async def send(self, request: Request) -> None:
        with contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await self._call.write(request)

    async def half_close(self) -> None:
        if not self._call.done():
            self._half_closed = True
            await self._call.done_writing()

    async def receive(self) -> Response | None:
        """The next response, or None for the OK that answers a half-close."""
        try:
            response = await anext(self._responses, None)
        except grpc.aio.AioRpcError as error:
            raise from_rpc_error(error) from None
        if response is None and not self._half_closed:
            raise Unavailable("the daemon ended the stream")
        return response

    def cancel(self) -> None:
        self._call.cancel()


PublishStream = Stream[bytes, messaging_pb2.PublishStreamResponse]
