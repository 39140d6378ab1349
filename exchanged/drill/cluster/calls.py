"""Calls to the nodes: which node a stream connects to, and which failures an outage may cause."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from random import Random
from typing import TYPE_CHECKING

import grpc

from exchanged.doors.forwarding import refusal_in
from exchanged.drill.report import DrillError
from exchanged.errors import Reason
from exchanged.v1.cluster_pb2 import GetClusterRequest, GetClusterResponse, LocateRequest
from exchanged.v1.cluster_pb2_grpc import ClusterServiceStub
from exchanged.v1.messaging_pb2_grpc import MessagingServiceStub

if TYPE_CHECKING:
    from exchanged.v1.messaging_pb2_grpc import MessagingServiceAsyncStub

# The time limit, in seconds, for anything that must happen eventually.
PATIENCE = 120
_ASKING_SECONDS = 2
_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
]
# The codes that gRPC itself gives for a connection that breaks or stalls.
_BROKEN = {
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.DEADLINE_EXCEEDED,
}


class Calls:
    def __init__(self, addresses: Sequence[str]) -> None:
        self.direct = self.forwarded = 0
        self.refusals: Counter[Reason] = Counter()
        self._channels = {each: grpc.aio.insecure_channel(each, _OPTIONS) for each in addresses}
        self._cluster = {each: ClusterServiceStub(c) for each, c in self._channels.items()}
        self.messaging = {each: MessagingServiceStub(c) for each, c in self._channels.items()}

    async def close(self) -> None:
        for channel in self._channels.values():
            await channel.close()

    async def status(self, address: str) -> GetClusterResponse:
        """Returns the cluster's status, or an empty one if the node cannot answer."""
        with self.tolerating():
            return await self._cluster[address].GetCluster(GetClusterRequest(), timeout=PATIENCE)
        return GetClusterResponse()

    async def pick_node(self, vhost: str, random: Random) -> "MessagingServiceAsyncStub":
        """Picks the node for a new stream: the owner half of the time, and otherwise another."""
        asked = random.choice(list(self._channels))
        request = LocateRequest(vhost=vhost)
        owner = (await self._cluster[asked].Locate(request, timeout=_ASKING_SECONDS)).owner or asked
        if random.random() < 0.5:
            self.direct += 1
            return self.messaging[owner]
        self.forwarded += 1
        return self.messaging[random.choice([each for each in self._channels if each != owner])]

    @contextmanager
    def tolerating(self, *also: Reason) -> Iterator[None]:
        """Suppresses timeouts, broken connections and UNAVAILABLE. Other failures end the drill."""
        try:
            yield
        except TimeoutError:
            pass
        except grpc.aio.AioRpcError as error:
            if refusal := refusal_in(error):
                self.refusals[refusal.reason] += 1
                is_expected = error.code() is grpc.StatusCode.UNAVAILABLE or refusal.reason in also
            else:
                is_expected = error.code() in _BROKEN
            if not is_expected:
                raise DrillError(
                    f"a call failed ({error.code().name}: {error.details()})"
                ) from None


async def until(condition: Callable[[], object], what: str, check: Callable[[], None]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        check()
        if time.monotonic() > deadline:
            raise DrillError(f"waited {PATIENCE} s in vain for {what}")
        await asyncio.sleep(0.02)
