"""The methods of `AsyncClient` that declare, bind, inspect and delete."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Protocol, TypeVar

from exchanged.client._connection import Connection
from exchanged.client._topology import (
    Binding,
    Exchange,
    Queue,
    Vhost,
    encode_binding,
    read_binding,
    read_exchange,
    read_queue,
)
from exchanged.client._values import Value, write_table
from exchanged.v1 import topology_pb2 as pb

_PAGE_SIZE = 1_000


class _PageRequest(Protocol):
    page_size: int
    page_token: str


class _Page(Protocol):
    next_page_token: str


_Request = TypeVar("_Request", bound=_PageRequest)
_Response = TypeVar("_Response", bound=_Page)


class TopologyCalls:
    _connection: Connection

    async def declare_vhost(self, name: str) -> None:
        """Makes a virtual host, unless it exists. Working in it takes a client of its own."""
        request = pb.DeclareVhostRequest(name=name)
        await self._connection.call(self._connection.topology.DeclareVhost, request)

    async def list_vhosts(self) -> list[Vhost]:
        pages = await self._pages(self._connection.topology.ListVhosts, pb.ListVhostsRequest())
        return [Vhost(name=vhost.name) for page in pages for vhost in page.vhosts]

    async def delete_vhost(self, name: str) -> None:
        """Removes a virtual host with everything in it."""
        request = pb.DeleteVhostRequest(name=name)
        await self._connection.call_once(self._connection.topology.DeleteVhost, request)

    async def declare_exchange(
        self, name: str, type: str, *, arguments: Mapping[str, Value] | None = None
    ) -> None:
        """Makes an exchange, unless it exists. Raises AlreadyExists if its settings differ."""
        request = pb.DeclareExchangeRequest(
            vhost=self._connection.vhost, exchange=pb.Exchange(name=name, type=type)
        )
        write_table(request.exchange.arguments, arguments or {}, "arguments")
        await self._connection.call(self._connection.topology.DeclareExchange, request)

    async def get_exchange(self, name: str) -> Exchange:
        request = pb.GetExchangeRequest(vhost=self._connection.vhost, name=name)
        response = await self._connection.call(self._connection.topology.GetExchange, request)
        return read_exchange(response.exchange, response.stats)

    async def list_exchanges(self) -> list[Exchange]:
        request = pb.ListExchangesRequest(vhost=self._connection.vhost)
        pages = await self._pages(self._connection.topology.ListExchanges, request)
        return [read_exchange(e.exchange, e.stats) for page in pages for e in page.exchanges]

    async def delete_exchange(self, name: str, *, if_unused: bool = False) -> int:
        """Removes an exchange and its bindings. Returns how many delayed messages went with it."""
        request = pb.DeleteExchangeRequest(
            vhost=self._connection.vhost, name=name, if_unused=if_unused
        )
        method = self._connection.topology.DeleteExchange
        return (await self._connection.call_once(method, request)).dropped

    async def declare_queue(
        self, name: str, *, arguments: Mapping[str, Value] | None = None
    ) -> None:
        """Makes a queue, unless it exists."""
        request = pb.DeclareQueueRequest(vhost=self._connection.vhost, queue=pb.Queue(name=name))
        write_table(request.queue.arguments, arguments or {}, "arguments")
        await self._connection.call(self._connection.topology.DeclareQueue, request)

    async def get_queue(self, name: str) -> Queue:
        request = pb.GetQueueRequest(vhost=self._connection.vhost, name=name)
        response = await self._connection.call(self._connection.topology.GetQueue, request)
        return read_queue(response.queue, response.stats)

    async def list_queues(self) -> list[Queue]:
        request = pb.ListQueuesRequest(vhost=self._connection.vhost)
        pages = await self._pages(self._connection.topology.ListQueues, request)
        return [read_queue(entry.queue, entry.stats) for page in pages for entry in page.queues]

    async def purge_queue(self, name: str) -> int:
        """Drops the ready messages, and returns how many. Those that consumers hold stay."""
        request = pb.PurgeQueueRequest(vhost=self._connection.vhost, name=name)
        method = self._connection.topology.PurgeQueue
        return (await self._connection.call_once(method, request)).dropped

    async def delete_queue(
        self, name: str, *, if_unused: bool = False, if_empty: bool = False
    ) -> int:
        """Removes a queue and its bindings. Returns how many messages went with it."""
        request = pb.DeleteQueueRequest(
            vhost=self._connection.vhost, name=name, if_unused=if_unused, if_empty=if_empty
        )
        method = self._connection.topology.DeleteQueue
        return (await self._connection.call_once(method, request)).dropped

    async def bind(
        self,
        source: str,
        *,
        queue: str | None = None,
        exchange: str | None = None,
        key: str = "",
        arguments: Mapping[str, Value] | None = None,
    ) -> None:
        """Sends the messages of the exchange `source` that match on to a queue or an exchange."""
        binding = encode_binding(source, queue, exchange, key, arguments)
        request = pb.BindRequest(vhost=self._connection.vhost, binding=binding)
        await self._connection.call(self._connection.topology.Bind, request)

    async def unbind(
        self,
        source: str,
        *,
        queue: str | None = None,
        exchange: str | None = None,
        key: str = "",
        arguments: Mapping[str, Value] | None = None,
    ) -> None:
        """Removes the binding that `bind` made from the same arguments, if it is there."""
        binding = encode_binding(source, queue, exchange, key, arguments)
        request = pb.UnbindRequest(vhost=self._connection.vhost, binding=binding)
        await self._connection.call(self._connection.topology.Unbind, request)

    async def list_bindings(
        self, *, source: str | None = None, queue: str | None = None, exchange: str | None = None
    ) -> list[Binding]:
        """All bindings, or only those from `source`, or to `queue` or `exchange`."""
        if queue is not None and exchange is not None:
            raise TypeError("a binding has one destination: give queue= or exchange=, not both")
        request = pb.ListBindingsRequest(vhost=self._connection.vhost, source=source)
        if queue is not None:
            request.queue = queue
        if exchange is not None:
            request.exchange = exchange
        pages = await self._pages(self._connection.topology.ListBindings, request)
        return [read_binding(binding) for page in pages for binding in page.bindings]

    async def _pages(
        self, method: Callable[[_Request], Awaitable[_Response]], request: _Request
    ) -> list[_Response]:
        request.page_size = _PAGE_SIZE
        pages = [await self._connection.call(method, request)]
        while pages[-1].next_page_token:
            request.page_token = pages[-1].next_page_token
            pages.append(await self._connection.call(method, request))
        return pages
