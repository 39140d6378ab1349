"""The commands that show the topology. They answer with the messages of the public API."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain

from xxhash import xxh3_128_digest

from exchanged.engine import paging
from exchanged.engine.commands import Command, R, Steps
from exchanged.engine.virtual_host import VirtualHost
from exchanged.routing.explain import explain
from exchanged.routing.router import Binding, Destination, Envelope
from exchanged.state.batch import check_in_steps
from exchanged.state.vhost import State
from exchanged.v1 import topology_pb2 as api
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import OUTCOME_UNROUTED

_ExchangeEntry = api.ListExchangesResponse.Entry
_QueueEntry = api.ListQueuesResponse.Entry


class GetExchange(Command[_ExchangeEntry]):
    name: str

    def execute(self, vhost: VirtualHost) -> _ExchangeEntry:
        return _exchange(vhost.state, vhost, self.name)


class GetQueue(Command[_QueueEntry]):
    name: str

    def execute(self, vhost: VirtualHost) -> _QueueEntry:
        return _queue(vhost.state, vhost, self.name)


class ExplainRoute(Command[api.ExplainRouteResponse]):
    message: Message
    body_limit: int

    def execute(self, vhost: VirtualHost) -> Steps[api.ExplainRouteResponse]:
        state, encoded = vhost.state, self.message.SerializeToString()
        for refusal in (yield from check_in_steps([encoded], self.body_limit)).refusals.values():
            raise refusal
        start, key = state.exchange(self.message.exchange), self.message.routing_key
        steps = explain(state.exchanges, state.queues, start, Envelope(key, encoded))
        return (yield from steps)


class Listing(Command[R]):
    """One page of a list. History reads the same page from a past state, which has no `vhost`."""

    # Whether the caller may see a name. None allows all.
    visible: Callable[[str], bool] | None

    def execute(self, vhost: VirtualHost) -> Steps[R]:
        return self.read(vhost.state, vhost)

    def read(self, state: State, vhost: VirtualHost | None) -> Steps[R]:
        raise NotImplementedError


class ListExchanges(Listing[api.ListExchangesResponse]):
    request: api.ListExchangesRequest

    def read(self, state: State, vhost: VirtualHost | None) -> Steps[api.ListExchangesResponse]:
        keyed = yield from paging.select(self.request, state.exchanges, str.encode, self.visible)
        render = partial(_exchange, state, vhost)
        entries, token = paging.cut(self.request, keyed, render, state.exchanges)
        return api.ListExchangesResponse(exchanges=entries, next_page_token=token)


class ListQueues(Listing[api.ListQueuesResponse]):
    request: api.ListQueuesRequest

    def read(self, state: State, vhost: VirtualHost | None) -> Steps[api.ListQueuesResponse]:
        keyed = yield from paging.select(self.request, state.queues, str.encode, self.visible)
        entries, token = paging.cut(
            self.request, keyed, partial(_queue, state, vhost), state.queues
        )
        return api.ListQueuesResponse(queues=entries, next_page_token=token)


class ListBindings(Listing[api.ListBindingsResponse]):
    request: api.ListBindingsRequest

    def read(self, state: State, vhost: VirtualHost | None) -> Steps[api.ListBindingsResponse]:
        request, visible = self.request, self.visible
        source = state.exchange(request.source) if request.HasField("source") else None
        bindings: Iterable[Binding]
        match request.WhichOneof("destination"):
            case "queue":
                bindings = state.bindings_to(Destination("queue", state.queue(request.queue).name))
            case "exchange":
                name = state.exchange(request.exchange).name
                bindings = state.bindings_to(Destination("exchange", name))
            case _:
                sources = [source] if source else state.exchanges.values()
                bindings = chain.from_iterable(each.bindings for each in sources)

        def wanted(binding: Binding) -> bool:
            if source and binding.source != source.name:
                return False
            return not visible or (visible(binding.source) and visible(binding.destination.name))

        keyed = yield from paging.select(request, bindings, _binding_key, wanted)
        entries, token = paging.cut(request, keyed, Binding.to_proto)
        return api.ListBindingsResponse(bindings=entries, next_page_token=token)


def _exchange(state: State, vhost: VirtualHost | None, name: str) -> _ExchangeEntry:
    exchange = state.exchange(name)
    entry = _ExchangeEntry(exchange=exchange.declaration)
    if vhost:
        entry.stats.delayed = state.held.get(name, 0)
        entry.stats.bindings = len(exchange.bindings)
        if counts := vhost.meters.exchanges.get(name):
            entry.stats.published = counts.publishes.total()
            entry.stats.unrouted = (counts.publishes + counts.releases)[OUTCOME_UNROUTED]
    return entry


def _queue(state: State, vhost: VirtualHost | None, name: str) -> _QueueEntry:
    queue = state.queue(name)
    entry = _QueueEntry(queue=queue.declaration)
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


def _binding_key(binding: Binding) -> bytes:
    """Sorts by source, destination and key. No UTF-8 text has the byte 0xff, which keeps a NUL
    in a name apart from the NUL that ends the name."""
    names = (binding.source, *binding.destination, binding.key)
    key = b"\0".join([name.encode().replace(b"\0", b"\0\xff") for name in names])
    return key + b"\0\0" + xxh3_128_digest(binding.canonical_arguments)
