"""TopologyService. Reads are commands too, so they never show what is not yet on disk."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from xxhash import xxh3_128_digest

from exchanged.access import needs
from exchanged.access.gate import Caller
from exchanged.access.users import Right
from exchanged.engine import commands
from exchanged.engine.broker import Broker
from exchanged.engine.sessions import new_name
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.history.past import Past
from exchanged.routing.explain import explain
from exchanged.routing.router import Binding, Destination, Envelope
from exchanged.routing.steps import finish
from exchanged.rpc.paging import page
from exchanged.state import topology
from exchanged.state.batch import check_batch
from exchanged.state.vhost import State
from exchanged.v1 import topology_pb2 as api
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED
from exchanged.v1.messaging_pb2 import OUTCOME_UNROUTED

T = TypeVar("T")
_ListRequest = api.ListExchangesRequest | api.ListQueuesRequest | api.ListBindingsRequest


class TopologyService:
    def __init__(self, broker: Broker, body_limit: int) -> None:
        self._broker = broker
        self._body_limit = body_limit
        self._past = Past()

    async def DeclareVhost(
        self, request: api.DeclareVhostRequest, caller: Caller
    ) -> api.DeclareVhostResponse:
        await self._broker.declare_vhost(request.name)
        return api.DeclareVhostResponse()

    async def ListVhosts(
        self, request: api.ListVhostsRequest, caller: Caller
    ) -> api.ListVhostsResponse:
        names = [
            name
            for name in await self._broker.vhost_names()
            if any(caller.user.may_somewhere(right, name) for right in Right)
        ]
        vhosts, token = page(request, names, str.encode, lambda name: api.Vhost(name=name))
        return api.ListVhostsResponse(vhosts=vhosts, next_page_token=token)

    async def DeleteVhost(
        self, request: api.DeleteVhostRequest, caller: Caller
    ) -> api.DeleteVhostResponse:
        await self._broker.delete_vhost(request.name)
        return api.DeleteVhostResponse()

    async def DeclareExchange(
        self, request: api.DeclareExchangeRequest, caller: Caller
    ) -> api.DeclareExchangeResponse:
        decide = partial(
            topology.declare_exchange,
            wanted=request.exchange,
            keep_unknown=request.keep_unknown_arguments,
        )
        await self._broker.vhost(request.vhost).submit(commands.change(decide))
        return api.DeclareExchangeResponse()

    async def GetExchange(
        self, request: api.GetExchangeRequest, caller: Caller
    ) -> api.GetExchangeResponse:
        driver = self._broker.vhost(request.vhost)
        entry = await driver.submit(lambda vhost, turn: _exchange(turn.state, vhost, request.name))
        return api.GetExchangeResponse(exchange=entry.exchange, stats=entry.stats)

    async def ListExchanges(
        self, request: api.ListExchangesRequest, caller: Caller
    ) -> api.ListExchangesResponse:
        def read(state: State, vhost: VirtualHost | None) -> api.ListExchangesResponse:
            render = partial(_exchange, state, vhost)
            entries, token = page(
                request, _visible(caller, state, state.exchanges), str.encode, render
            )
            return api.ListExchangesResponse(exchanges=entries, next_page_token=token)

        return await self._list(request, caller, read)

    async def DeleteExchange(
        self, request: api.DeleteExchangeRequest, caller: Caller
    ) -> api.DeleteExchangeResponse:
        command = commands.delete_exchange(request.name, request.if_unused)
        dropped = await self._broker.vhost(request.vhost).submit(command)
        return api.DeleteExchangeResponse(dropped=dropped)

    async def DeclareQueue(
        self, request: api.DeclareQueueRequest, caller: Caller
    ) -> api.DeclareQueueResponse:
        if our_name := request.generate_name and not request.queue.name:
            request.queue.name = new_name()
        caller.require(request.vhost, needs.to_declare_queue(request.queue))
        command = commands.declare_queue(request.queue, request.keep_unknown_arguments, our_name)
        await self._broker.vhost(request.vhost).submit(command)
        return api.DeclareQueueResponse(name=request.queue.name)

    async def GetQueue(self, request: api.GetQueueRequest, caller: Caller) -> api.GetQueueResponse:
        driver = self._broker.vhost(request.vhost)
        entry = await driver.submit(lambda vhost, turn: _queue(turn.state, vhost, request.name))
        return api.GetQueueResponse(queue=entry.queue, stats=entry.stats)

    async def ListQueues(
        self, request: api.ListQueuesRequest, caller: Caller
    ) -> api.ListQueuesResponse:
        def read(state: State, vhost: VirtualHost | None) -> api.ListQueuesResponse:
            render = partial(_queue, state, vhost)
            entries, token = page(
                request, _visible(caller, state, state.queues), str.encode, render
            )
            return api.ListQueuesResponse(queues=entries, next_page_token=token)

        return await self._list(request, caller, read)

    async def PurgeQueue(
        self, request: api.PurgeQueueRequest, caller: Caller
    ) -> api.PurgeQueueResponse:
        dropped = await self._broker.vhost(request.vhost).submit(commands.purge_queue(request.name))
        return api.PurgeQueueResponse(dropped=dropped)

    async def DeleteQueue(
        self, request: api.DeleteQueueRequest, caller: Caller
    ) -> api.DeleteQueueResponse:
        command = commands.delete_queue(request.name, request.if_unused, request.if_empty)
        dropped: int = await self._broker.vhost(request.vhost).submit(command)
        return api.DeleteQueueResponse(dropped=dropped)

    async def Bind(self, request: api.BindRequest, caller: Caller) -> api.BindResponse:
        decide = partial(topology.bind, wanted=request.binding)
        await self._broker.vhost(request.vhost).submit(commands.change(decide))
        return api.BindResponse()

    async def Unbind(self, request: api.UnbindRequest, caller: Caller) -> api.UnbindResponse:
        await self._broker.vhost(request.vhost).submit(commands.unbind(request.binding))
        return api.UnbindResponse()

    async def ListBindings(
        self, request: api.ListBindingsRequest, caller: Caller
    ) -> api.ListBindingsResponse:
        def read(state: State, vhost: VirtualHost | None) -> api.ListBindingsResponse:
            chosen = _bindings(state, request)
            if not caller.user.may(Right.INSPECT, state.name, None):
                seen = set(_visible(caller, state, [*state.exchanges, *state.queues]))
                chosen = (each for each in chosen if {each.source, each.destination.name} <= seen)
            bindings, token = page(request, chosen, _binding_key, Binding.to_proto)
            return api.ListBindingsResponse(bindings=bindings, next_page_token=token)

        return await self._list(request, caller, read)

    async def ExplainRoute(
        self, request: api.ExplainRouteRequest, caller: Caller
    ) -> api.ExplainRouteResponse:
        driver = self._broker.vhost(request.vhost)
        encoded = request.message.SerializeToString()
        for refusal in check_batch([encoded], self._body_limit).refusals.values():
            raise refusal

        def read(vhost: VirtualHost, turn: Turn) -> api.ExplainRouteResponse:
            state, message = turn.state, Envelope(request.message.routing_key, encoded)
            start = state.exchange(request.message.exchange)
            return finish(explain(state.exchanges, state.queues, start, message))

        return await driver.submit(read)

    async def _list(
        self, request: _ListRequest, caller: Caller, read: Callable[[State, VirtualHost | None], T]
    ) -> T:
        """The past has no machine, and so no stats."""
        if refusal := caller.kept_out(request.vhost, Right.INSPECT):
            raise refusal
        driver = self._broker.vhost(request.vhost)
        if request.HasField("at_time"):
            return await self._past.read(driver, request.at_time, lambda state: read(state, None))
        return await driver.submit(lambda vhost, turn: read(turn.state, vhost))


def _visible(caller: Caller, state: State, names: Iterable[str]) -> Iterable[str]:
    may = partial(caller.user.may, Right.INSPECT, state.name)
    return names if may(None) else filter(may, names)


def _exchange(
    state: State, vhost: VirtualHost | None, name: str
) -> api.ListExchangesResponse.Entry:
    exchange = state.exchange(name)
    entry = api.ListExchangesResponse.Entry(exchange=exchange.declaration)
    if vhost:
        entry.stats.delayed = state.held.get(name, 0)
        entry.stats.bindings = len(exchange.bindings)
        if counts := vhost.meters.exchanges.get(name):
            entry.stats.published = counts.publishes.total()
            entry.stats.unrouted = (counts.publishes + counts.releases)[OUTCOME_UNROUTED]
    return entry


def _queue(state: State, vhost: VirtualHost | None, name: str) -> api.ListQueuesResponse.Entry:
    queue = state.queue(name)
    entry = api.ListQueuesResponse.Entry(queue=queue.declaration)
    if vhost:
        entry.stats.ready = queue.ready_count
        entry.stats.unacked = len(queue.unacked)
        entry.stats.waiting = len(queue.waiting)
        entry.stats.consumers = vhost.consumers.count(name)
        entry.stats.enqueued = vhost.meters.enqueued[name]
        if counts := vhost.meters.queues.get(name):
            entry.stats.delivered = counts.deliveries
            entry.stats.acked = counts.settlements[SETTLEMENT_ACKED]
    return entry


def _bindings(state: State, request: api.ListBindingsRequest) -> Iterable[Binding]:
    source = state.exchange(request.source) if request.HasField("source") else None
    match request.WhichOneof("destination"):
        case "queue":
            inbound = state.bindings_to(Destination("queue", state.queue(request.queue).name))
        case "exchange":
            name = state.exchange(request.exchange).name
            inbound = state.bindings_to(Destination("exchange", name))
        case _:
            sources = [source] if source else state.exchanges.values()
            return (binding for exchange in sources for binding in exchange.bindings)
    return (binding for binding in inbound if not source or binding.source == source.name)


def _binding_key(binding: Binding) -> bytes:
    """Sorts by source, destination and key. No UTF-8 text has the byte 0xff, which keeps a NUL
    in a name apart from the NUL that ends the name."""
    names = (binding.source, *binding.destination, binding.key)
    key = b"\0".join([name.encode().replace(b"\0", b"\0\xff") for name in names])
    return key + b"\0\0" + xxh3_128_digest(binding.canonical_arguments)
