"""The addresses of a client, and which of them its calls go to.

With one address there is nothing to choose. With several, calls go to the owner of the virtual
host. A wrong choice costs only time, since any node serves any call.
"""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, cast

import grpc
from grpc_health.v1 import health_pb2

from exchanged.client._address import Address
from exchanged.client._errors import Unavailable, from_rpc_error
from exchanged.v1.cluster_pb2 import GetClusterRequest, LocateRequest
from exchanged.v1.cluster_pb2_grpc import ClusterServiceStub

T = TypeVar("T")

# If a node has not answered by then, the next node is asked in parallel.
_HEAD_START_SECONDS = 0.25
# A node waits up to three seconds for a virtual host that is between owners.
_ASK_SECONDS = 5
# Slightly more than the connect timeout. After a channel has hit that timeout, its calls fail at
# once while it reconnects in the background, so an unreachable owner delays the client only once.
_PROBE_SECONDS = 2.5


class Nodes:
    def __init__(self, addresses: list[Address], vhost: str) -> None:
        self.current = addresses[0]
        self._vhost = vhost
        self._are_several = len(addresses) > 1
        self._is_found = not self._are_several
        # The nodes to ask, in order. An owner is added once it has been reached.
        self._known = list(addresses)
        self._channels: dict[Address, grpc.aio.Channel] = {}
        self._searches: dict[bool, asyncio.Task[Unavailable | None]] = {}

    def channel(self) -> grpc.aio.Channel:
        """Each call on it goes to the node that is current when the call starts."""
        if self._are_several:
            return cast(
                grpc.aio.Channel, _CurrentNodeChannel(lambda: self._channel_to(self.current))
            )
        return self._channel_to(self.current)

    def is_connected(self) -> bool:
        return self._channel_to(self.current).get_state() is grpc.ChannelConnectivity.READY

    def forget_owner(self) -> None:
        """Makes the next call search for the owner again, and ask the current node last."""
        if self._are_several:
            self._is_found = False
            self._known.sort(key=self.current.__eq__)

    async def find(self, *, owner: bool) -> None:
        """Sets `current` to the owner, or to any serving node. Callers share one search."""
        if self._is_found:
            return
        search = self._searches.get(owner)
        if search is None or search.done():
            search = asyncio.create_task(self._search(owner), name="exchanged search")
            self._searches[owner] = search
        await asyncio.wait([search])
        if not search.cancelled() and (error := search.result()):
            raise Unavailable(error.detail, reason=error.reason)

    async def close(self) -> None:
        for search in self._searches.values():
            search.cancel()
        await asyncio.gather(*self._searches.values(), return_exceptions=True)
        for channel in list(self._channels.values()):
            await channel.close()

    async def _search(self, owner: bool) -> Unavailable | None:
        try:
            if owner:
                self.current, self._is_found = await self._owner_or_forwarder(), True
            else:
                node, _ = await self._first_answer(check_health)
                self.current = self.current if self._is_found else node
        except Unavailable as error:
            return error
        return None

    async def _owner_or_forwarder(self) -> Address:
        tried = {""}
        while True:
            asked, owner = await self._first_answer(self._locate)
            # After failing to reach an owner we ask again, since it may have been replaced. If the
            # answer is the same, use the node that answered, which forwards.
            if owner in tried:
                return asked
            tried.add(owner)
            if reached := await self._reach(owner):
                return reached

    async def _locate(self, channel: grpc.aio.Channel) -> str:
        try:
            answer = await ClusterServiceStub(channel).Locate(LocateRequest(vhost=self._vhost))
        except grpc.aio.AioRpcError as error:
            if isinstance(from_rpc_error(error), Unavailable):
                raise
            # Ignore a denial. The real call reports its own, and may not need this virtual host.
            return ""
        return answer.owner

    async def _reach(self, owner: str) -> Address | None:
        """Returns the owner's address if this client can reach the owner there.

        An advertised address may be unreachable from the client, or lead to another daemon.
        """
        with contextlib.suppress(ValueError, TimeoutError, grpc.aio.AioRpcError):
            address = self.current.beside(owner)
            stub = ClusterServiceStub(self._channel_to(address))
            async with asyncio.timeout(_PROBE_SECONDS):
                cluster = await stub.GetCluster(GetClusterRequest())
            if cluster.node == owner:
                self._put_first(address)
                return address
        return None

    async def _first_answer(
        self, ask: Callable[[grpc.aio.Channel], Coroutine[Any, Any, T]]
    ) -> tuple[Address, T]:
        waiting = list(self._known)
        asking: dict[asyncio.Task[T | Unavailable], Address] = {}
        failures: list[tuple[Address, Unavailable]] = []
        try:
            while waiting or asking:
                if waiting:
                    node = waiting.pop(0)
                    asking[asyncio.create_task(_answer(ask, self._channel_to(node)))] = node
                done, _ = await asyncio.wait(
                    asking,
                    timeout=_HEAD_START_SECONDS if waiting else None,
                    return_when=asyncio.FIRST_COMPLETED,
                )
                for task in done:
                    node, answer = asking.pop(task), task.result()
                    if not isinstance(answer, Unavailable):
                        self._put_first(node)
                        return node, answer
                    failures.append((node, answer))
        finally:
            for task in asking:
                task.cancel()
        node, failure = max(failures, key=lambda each: _informativeness(*each))
        self.current = self.current if self._is_found else node
        raise failure

    def _put_first(self, node: Address) -> None:
        self._known = [node, *(each for each in self._known if each != node)]

    def _channel_to(self, node: Address) -> grpc.aio.Channel:
        if node not in self._channels:
            self._channels[node] = node.open_channel(can_fail_over=self._are_several)
        return self._channels[node]


async def check_health(channel: grpc.aio.Channel) -> None:
    # Not through HealthStub, whose type stubs lack its methods.
    check = channel.unary_unary(
        "/grpc.health.v1.Health/Check",
        health_pb2.HealthCheckRequest.SerializeToString,
        health_pb2.HealthCheckResponse.FromString,
    )
    response = await check(health_pb2.HealthCheckRequest())
    if response.status != health_pb2.HealthCheckResponse.SERVING:
        raise Unavailable("it is starting or stopping")


async def _answer(
    ask: Callable[[grpc.aio.Channel], Coroutine[Any, Any, T]], channel: grpc.aio.Channel
) -> T | Unavailable:
    try:
        async with asyncio.timeout(_ASK_SECONDS):
            return await ask(channel)
    except TimeoutError:
        return Unavailable("no answer")
    except grpc.aio.AioRpcError as error:
        failure = from_rpc_error(error)
        return Unavailable(failure.detail, reason=failure.reason)
    except Unavailable as error:
        return error


def _informativeness(node: Address, failure: Unavailable) -> tuple[bool, bool]:
    return bool(failure.reason), bool(node.diagnose_tls(failure.detail))


class _CurrentNodeChannel:
    """A stand-in channel for stubs, which picks the real channel for each call."""

    def __init__(self, choose: Callable[[], grpc.aio.Channel]) -> None:
        self._choose = choose

    def __getattr__(self, kind: str) -> Any:
        def method(*args: Any, **kwargs: Any) -> Any:
            return lambda *request: getattr(self._choose(), kind)(*args, **kwargs)(*request)

        return method
