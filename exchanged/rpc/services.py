"""The calls that take one request. Each turns it into a command, and the answer into a response."""

from collections.abc import AsyncGenerator, Callable
from functools import partial
from typing import Any

from exchanged import limits
from exchanged.access import needs
from exchanged.access.gate import Caller
from exchanged.access.users import Right
from exchanged.doors.connections import Doors
from exchanged.engine import paging
from exchanged.engine.broker import DEFAULT_VHOST
from exchanged.engine.commands import Command, R, consuming, delays, inspection, topology
from exchanged.engine.sessions import new_name
from exchanged.errors import Reason, Refused
from exchanged.history import reach, resending
from exchanged.history.past import Past
from exchanged.history.reading import read_log
from exchanged.history.trace import trace
from exchanged.rpc.consuming import requeue_after, settlements_of
from exchanged.state.batch import check_count
from exchanged.v1 import cluster_pb2, delay_pb2, history_pb2, messaging_pb2
from exchanged.v1 import topology_pb2 as api

# The fields of a response, or a whole one, which may be encoded already.
_Answer = Any


class Call:
    """One call, whose rights have been checked. It has a method for each such RPC, which returns
    the response, a dictionary of its fields, or None for an empty one."""

    def __init__(self, doors: Doors, past: Past, caller: Caller, request: Any) -> None:
        self._broker = doors.broker
        self._body_limit = doors.body_limit
        self._past = past
        self._caller = caller
        self._vhost: str = getattr(request, "vhost", "")

    async def _submit(self, command: Command[R]) -> R:
        return await self._broker.vhost(self._vhost).submit(command)

    def _sees(self, vhost: str) -> bool:
        return any(self._caller.user.may_somewhere(right, vhost) for right in Right)

    # TopologyService

    async def DeclareVhost(self, request: api.DeclareVhostRequest) -> None:
        await self._broker.declare_vhost(request.name)

    async def ListVhosts(self, request: api.ListVhostsRequest) -> _Answer:
        start, names = paging.after(request), await self._broker.vhost_names()
        keyed = sorted((name.encode(), name) for name in names if self._sees(name))
        keyed = [pair for pair in keyed if start is None or pair[0] > start]
        vhosts, token = paging.cut(request, keyed, lambda name: api.Vhost(name=name))
        return {"vhosts": vhosts, "next_page_token": token}

    async def DeleteVhost(self, request: api.DeleteVhostRequest) -> None:
        await self._broker.delete_vhost(request.name)

    async def DeclareExchange(self, request: api.DeclareExchangeRequest) -> None:
        await self._submit(
            topology.DeclareExchange(request.exchange, request.keep_unknown_arguments)
        )

    async def GetExchange(self, request: api.GetExchangeRequest) -> _Answer:
        entry = await self._submit(inspection.GetExchange(request.name))
        return {"exchange": entry.exchange, "stats": entry.stats}

    async def ListExchanges(self, request: api.ListExchangesRequest) -> _Answer:
        return await self._list(inspection.ListExchanges, request)

    async def DeleteExchange(self, request: api.DeleteExchangeRequest) -> _Answer:
        command = topology.DeleteExchange(request.name, request.if_unused)
        return {"dropped": await self._submit(command)}

    async def DeclareQueue(self, request: api.DeclareQueueRequest) -> _Answer:
        queue = request.queue
        if our_name := request.generate_name and not queue.name:
            queue.name = new_name()
        self._caller.require(request.vhost, needs.to_declare_queue(queue))
        await self._submit(topology.DeclareQueue(queue, request.keep_unknown_arguments, our_name))
        return {"name": queue.name}

    async def GetQueue(self, request: api.GetQueueRequest) -> _Answer:
        entry = await self._submit(inspection.GetQueue(request.name))
        return {"queue": entry.queue, "stats": entry.stats}

    async def ListQueues(self, request: api.ListQueuesRequest) -> _Answer:
        return await self._list(inspection.ListQueues, request)

    async def PurgeQueue(self, request: api.PurgeQueueRequest) -> _Answer:
        return {"dropped": await self._submit(topology.PurgeQueue(request.name))}

    async def DeleteQueue(self, request: api.DeleteQueueRequest) -> _Answer:
        command = topology.DeleteQueue(request.name, request.if_unused, request.if_empty)
        return {"dropped": await self._submit(command)}

    async def Bind(self, request: api.BindRequest) -> None:
        await self._submit(topology.Bind(request.binding))

    async def Unbind(self, request: api.UnbindRequest) -> None:
        await self._submit(topology.Unbind(request.binding))

    async def ListBindings(self, request: api.ListBindingsRequest) -> _Answer:
        return await self._list(inspection.ListBindings, request)

    async def ExplainRoute(self, request: api.ExplainRouteRequest) -> _Answer:
        return await self._submit(inspection.ExplainRoute(request.message, self._body_limit))

    async def _list(self, kind: Callable[[Any, Any], inspection.Listing[R]], request: Any) -> R:
        if refusal := self._caller.vhost_refusal(request.vhost, Right.INSPECT):
            raise refusal
        driver = self._broker.vhost(request.vhost)
        may = partial(self._caller.user.may, Right.INSPECT, driver.name)
        listing = kind(None if may(None) else may, request)
        if request.HasField("at_time"):
            return await self._past.read(driver, request.at_time, listing)
        return await driver.submit(listing)

    # MessagingService. A response with deliveries begins as a ConsumeResponse does.

    async def Pull(self, request: messaging_pb2.PullRequest) -> _Answer:
        check_count(request.max_messages)
        is_given = request.HasField("lease")
        lease = limits.nanoseconds(request.lease) if is_given else limits.DEFAULT_LEASE
        if not 0 < lease <= limits.LEASE:
            raise Refused(
                Reason.INVALID_DURATION,
                f"the lease is {lease / 1e9:g} s; it must be above zero, and the limit is 12 hours",
            )
        pulled = await self._submit(consuming.Pull(request.queue, request.max_messages or 1, lease))
        response = messaging_pb2.PullResponse(lease_id=pulled.lease)
        if pulled.lease:
            response.lease_end_time.FromNanoseconds(pulled.until)
        return pulled.frame + response.SerializeToString()

    async def SettlePulled(self, request: messaging_pb2.SettlePulledRequest) -> _Answer:
        sequences, wait = settlements_of(request.settle), requeue_after(request.settle)
        command = consuming.SettlePulled(request.queue, request.lease_id, sequences, wait)
        return {"settled": await self._submit(command)}

    async def Peek(self, request: messaging_pb2.PeekRequest) -> _Answer:
        check_count(request.max_messages)
        command = consuming.Peek(request.queue, request.max_messages or 1, request.after_sequence)
        return await self._submit(command)

    # DelayService

    async def ListDelayed(self, request: delay_pb2.ListDelayedRequest) -> _Answer:
        return await self._submit(delays.ListDelayed(request))

    async def CancelDelayed(self, request: delay_pb2.CancelDelayedRequest) -> _Answer:
        which = None if request.all else _which(request, "a sequence, a message_id or all")
        return {"cancelled": await self._submit(delays.CancelDelayed(request.exchange, which))}

    async def RescheduleDelayed(self, request: delay_pb2.RescheduleDelayedRequest) -> _Answer:
        which = _which(request, "a sequence or a message_id")
        if (when := request.WhichOneof("when")) is None:
            raise Refused(Reason.MALFORMED_REQUEST, "the request needs a due_time or a delay")
        time = limits.nanoseconds(getattr(request, when))
        command = delays.RescheduleDelayed(request.exchange, which, time, from_now=when == "delay")
        return {"rescheduled": await self._submit(command)}

    # HistoryService

    async def GetHistory(self, request: history_pb2.GetHistoryRequest) -> _Answer:
        return await reach.describe(self._broker.vhost(request.vhost))

    def ReadLog(self, request: history_pb2.ReadLogRequest) -> AsyncGenerator[_Answer, None]:
        return read_log(self._broker.vhost(request.vhost), request)

    async def Trace(self, request: history_pb2.TraceRequest) -> _Answer:
        return await trace(self._broker.vhost(request.vhost), request)

    def Replay(self, request: history_pb2.ReplayRequest) -> AsyncGenerator[_Answer, None]:
        return resending.replay(self._broker.vhost(request.vhost), request)

    def Redrive(self, request: history_pb2.RedriveRequest) -> AsyncGenerator[_Answer, None]:
        def barred(queue: str) -> Refused | None:
            """A publisher can write any queue into an x-death header."""
            return self._caller.refusal(request.vhost, needs.Need(Right.PUBLISH, queue))

        return resending.redrive(self._broker.vhost(request.vhost), request, barred)

    # ClusterService

    async def Locate(self, request: cluster_pb2.LocateRequest) -> _Answer:
        self._caller.enter(request.vhost or DEFAULT_VHOST)
        self._broker.check_open()
        return {"owner": await self._broker.owner_of(request.vhost, afresh=True) or ""}

    async def GetCluster(self, request: cluster_pb2.GetClusterRequest) -> _Answer:
        whole = await self._broker.cluster()
        vhosts = [each for each in whole.vhosts if self._sees(each.name)]
        return {"node": whole.node, "nodes": whole.nodes, "vhosts": vhosts}

    async def Drain(self, request: cluster_pb2.DrainRequest) -> None:
        await self._broker.drain(request.node, request.undo)


def _which(
    request: delay_pb2.CancelDelayedRequest | delay_pb2.RescheduleDelayedRequest, wanted: str
) -> int | str:
    if not (request.HasField("sequence") or request.message_id):
        raise Refused(Reason.MALFORMED_REQUEST, f"the request names no message; give {wanted}")
    return request.message_id or request.sequence
