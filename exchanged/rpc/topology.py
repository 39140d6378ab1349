"""TopologyService. Reads are commands too, so they never show what is not yet on disk."""

from collections.abc import Iterable
from functools import partial

from xxhash import xxh3_128_digest

from exchanged.engine import commands
from exchanged.engine.broker import Broker
from exchanged.engine.machine import Machine
from exchanged.engine.turn import Turn
from exchanged.errors import not_implemented
from exchanged.routing.router import Binding, Destination
from exchanged.rpc.paging import page
from exchanged.state import topology
from exchanged.state.vhost import State
from exchanged.v1 import topology_pb2 as api


class TopologyService:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker

    async def DeclareVhost(self, request: api.DeclareVhostRequest) -> api.DeclareVhostResponse:
        await self._broker.declare_vhost(request.name)
        return api.DeclareVhostResponse()

    async def ListVhosts(self, request: api.ListVhostsRequest) -> api.ListVhostsResponse:
        names = self._broker.vhost_names()
        vhosts, token = page(request, names, str.encode, lambda name: api.Vhost(name=name))
        return api.ListVhostsResponse(vhosts=vhosts, next_page_token=token)

    async def DeleteVhost(self, request: api.DeleteVhostRequest) -> api.DeleteVhostResponse:
        await self._broker.delete_vhost(request.name)
        return api.DeleteVhostResponse()

    async def DeclareExchange(
        self, request: api.DeclareExchangeRequest
    ) -> api.DeclareExchangeResponse:
        decide = partial(topology.declare_exchange, wanted=request.exchange)
        await self._broker.vhost(request.vhost).submit(commands.change(decide))
        return api.DeclareExchangeResponse()

    async def GetExchange(self, request: api.GetExchangeRequest) -> api.GetExchangeResponse:
        driver = self._broker.vhost(request.vhost)
        entry = await driver.submit(lambda machine, _: _exchange(machine, request.name))
        return api.GetExchangeResponse(exchange=entry.exchange, stats=entry.stats)

    async def ListExchanges(self, request: api.ListExchangesRequest) -> api.ListExchangesResponse:
        def read(machine: Machine, turn: Turn) -> api.ListExchangesResponse:
            names = turn.state.exchanges
            entries, token = page(request, names, str.encode, partial(_exchange, machine))
            return api.ListExchangesResponse(exchanges=entries, next_page_token=token)

        return await self._broker.vhost(request.vhost).submit(read)

    async def DeleteExchange(
        self, request: api.DeleteExchangeRequest
    ) -> api.DeleteExchangeResponse:
        command = commands.delete_exchange(request.name, request.if_unused)
        dropped = await self._broker.vhost(request.vhost).submit(command)
        return api.DeleteExchangeResponse(dropped=dropped)

    async def DeclareQueue(self, request: api.DeclareQueueRequest) -> api.DeclareQueueResponse:
        decide = partial(topology.declare_queue, wanted=request.queue)
        await self._broker.vhost(request.vhost).submit(commands.change(decide))
        return api.DeclareQueueResponse()

    async def GetQueue(self, request: api.GetQueueRequest) -> api.GetQueueResponse:
        driver = self._broker.vhost(request.vhost)
        entry = await driver.submit(lambda machine, _: _queue(machine, request.name))
        return api.GetQueueResponse(queue=entry.queue, stats=entry.stats)

    async def ListQueues(self, request: api.ListQueuesRequest) -> api.ListQueuesResponse:
        def read(machine: Machine, turn: Turn) -> api.ListQueuesResponse:
            entries, token = page(request, turn.state.queues, str.encode, partial(_queue, machine))
            return api.ListQueuesResponse(queues=entries, next_page_token=token)

        return await self._broker.vhost(request.vhost).submit(read)

    async def PurgeQueue(self, request: api.PurgeQueueRequest) -> api.PurgeQueueResponse:
        dropped = await self._broker.vhost(request.vhost).submit(commands.purge_queue(request.name))
        return api.PurgeQueueResponse(dropped=dropped)

    async def DeleteQueue(self, request: api.DeleteQueueRequest) -> api.DeleteQueueResponse:
        command = commands.delete_queue(request.name, request.if_unused, request.if_empty)
        dropped = await self._broker.vhost(request.vhost).submit(command)
        return api.DeleteQueueResponse(dropped=dropped)

    async def Bind(self, request: api.BindRequest) -> api.BindResponse:
        decide = partial(topology.bind, wanted=request.binding)
        await self._broker.vhost(request.vhost).submit(commands.change(decide))
        return api.BindResponse()

    async def Unbind(self, request: api.UnbindRequest) -> api.UnbindResponse:
        decide = partial(topology.unbind, unwanted=request.binding)
        await self._broker.vhost(request.vhost).submit(commands.change(decide))
        return api.UnbindResponse()

    async def ListBindings(self, request: api.ListBindingsRequest) -> api.ListBindingsResponse:
        def read(machine: Machine, turn: Turn) -> api.ListBindingsResponse:
            chosen = _bindings(turn.state, request)
            bindings, token = page(request, chosen, _binding_key, Binding.to_proto)
            return api.ListBindingsResponse(bindings=bindings, next_page_token=token)

        return await self._broker.vhost(request.vhost).submit(read)

    async def ExplainRoute(self, request: api.ExplainRouteRequest) -> api.ExplainRouteResponse:
        raise not_implemented("ExplainRoute")


def _exchange(machine: Machine, name: str) -> api.ListExchangesResponse.Entry:
    exchange = machine.state.exchange(name)
    held = machine.state.held.get(name, 0)
    stats = api.ExchangeStats(delayed=held, bindings=len(exchange.bindings))
    return api.ListExchangesResponse.Entry(exchange=exchange.declaration, stats=stats)


def _queue(machine: Machine, name: str) -> api.ListQueuesResponse.Entry:
    queue = machine.state.queue(name)
    consumers = machine.consumers.count(name)
    stats = api.QueueStats(ready=len(queue.ready), unacked=len(queue.unacked), consumers=consumers)
    return api.ListQueuesResponse.Entry(queue=queue.declaration, stats=stats)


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
