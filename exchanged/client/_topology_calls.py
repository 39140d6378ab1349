"""The methods of `AsyncClient` that declare, bind, inspect and delete."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from exchanged.client._connection import Connection
from exchanged.client._messages import encode
from exchanged.client._pages import pages
from exchanged.client._route import Route, read_route
from exchanged.client._times import encode_time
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


class TopologyCalls:
    _connection: Connection

    async def declare_vhost(self, name: str) -> None:
        """Creates a virtual host, unless it exists. To use it, make a client with that `vhost`."""
        request = pb.DeclareVhostRequest(name=name)
        await self._connection.call(self._connection.topology.DeclareVhost, request)
        if name == self._connection.vhost:
            # A new virtual host has only now got an owner, so search for it again.
            self._connection.forget_owner()

    async def list_vhosts(self) -> list[Vhost]:
        found = pages(
            self._connection, self._connection.topology.ListVhosts, pb.ListVhostsRequest()
        )
        return [Vhost(name=vhost.name) async for page in found for vhost in page.vhosts]

    async def delete_vhost(self, name: str) -> None:
        """Removes a virtual host with everything in it."""
        request = pb.DeleteVhostRequest(name=name)
        await self._connection.call_once(self._connection.topology.DeleteVhost, request)

    async def declare_exchange(
        self,
        name: str,
        type: str,
        *,
        arguments: Mapping[str, Value] | None = None,
        transient: bool = False,
        auto_delete: bool = False,
        internal: bool = False,
        keep_unknown_arguments: bool = False,
    ) -> None:
        """Creates an exchange, unless it exists. Raises AlreadyExists if its settings differ.

        A `transient` exchange is deleted at the daemon's next start, and an `auto_delete` one when
        its last binding is removed. Clients cannot publish to an `internal` one.
        """
        request = pb.DeclareExchangeRequest(
            vhost=self._connection.vhost,
            exchange=pb.Exchange(
                name=name,
                type=type,
                transient=transient,
                auto_delete=auto_delete,
                internal=internal,
            ),
            keep_unknown_arguments=keep_unknown_arguments,
        )
        write_table(request.exchange.arguments, arguments or {}, "arguments")
        await self._connection.call(self._connection.topology.DeclareExchange, request)

    async def get_exchange(self, name: str) -> Exchange:
        request = pb.GetExchangeRequest(vhost=self._connection.vhost, name=name)
        response = await self._connection.call(self._connection.topology.GetExchange, request)
        return read_exchange(response.exchange, response.stats)

    async def list_exchanges(self, *, at: datetime | None = None) -> list[Exchange]:
        """Lists the exchanges. With `at`, lists those that existed then, with counts of 0."""
        request = pb.ListExchangesRequest(
            vhost=self._connection.vhost, at_time=encode_time("at", at)
        )
        found = pages(self._connection, self._connection.topology.ListExchanges, request)
        return [read_exchange(e.exchange, e.stats) async for page in found for e in page.exchanges]

    async def delete_exchange(self, name: str, *, if_unused: bool = False) -> int:
        """Removes an exchange and its bindings. Returns how many delayed messages it dropped."""
        request = pb.DeleteExchangeRequest(
            vhost=self._connection.vhost, name=name, if_unused=if_unused
        )
        method = self._connection.topology.DeleteExchange
        return (await self._connection.call_once(method, request)).dropped

    async def declare_queue(
        self,
        name: str,
        *,
        arguments: Mapping[str, Value] | None = None,
        transient: bool = False,
        auto_delete: bool = False,
        generate_name: bool = False,
        keep_unknown_arguments: bool = False,
    ) -> str:
        """Creates a queue, unless it exists. Raises AlreadyExists if its settings differ.

        A `transient` queue is deleted at the daemon's next start, and an `auto_delete` one when its
        last consumer leaves. Returns the queue's name, which the daemon generates if `name` is
        empty and `generate_name` is set.
        """
        request = pb.DeclareQueueRequest(
            vhost=self._connection.vhost,
            queue=pb.Queue(name=name, transient=transient, auto_delete=auto_delete),
            generate_name=generate_name,
            keep_unknown_arguments=keep_unknown_arguments,
        )
        write_table(request.queue.arguments, arguments or {}, "arguments")
        method = self._connection.topology.DeclareQueue
        if generate_name and not name:
            return (await self._connection.call_once(method, request)).name
        await self._connection.call(method, request)
        return name

    async def get_queue(self, name: str) -> Queue:
        request = pb.GetQueueRequest(vhost=self._connection.vhost, name=name)
        response = await self._connection.call(self._connection.topology.GetQueue, request)
        return read_queue(response.queue, response.stats)

    async def list_queues(self, *, at: datetime | None = None) -> list[Queue]:
        """Lists the queues. With `at`, lists those that existed then, with counts of 0."""
        request = pb.ListQueuesRequest(vhost=self._connection.vhost, at_time=encode_time("at", at))
        found = pages(self._connection, self._connection.topology.ListQueues, request)
        return [
            read_queue(entry.queue, entry.stats) async for page in found for entry in page.queues
        ]

    async def purge_queue(self, name: str) -> int:
        """Drops the ready and the waiting messages, and returns how many. Unacked ones stay."""
        request = pb.PurgeQueueRequest(vhost=self._connection.vhost, name=name)
        method = self._connection.topology.PurgeQueue
        return (await self._connection.call_once(method, request)).dropped

    async def delete_queue(
        self, name: str, *, if_unused: bool = False, if_empty: bool = False
    ) -> int:
        """Removes a queue and its bindings. Returns how many messages it dropped."""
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
        """Binds a queue or an exchange to the exchange `source`."""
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
        self,
        *,
        source: str | None = None,
        queue: str | None = None,
        exchange: str | None = None,
        at: datetime | None = None,
    ) -> list[Binding]:
        """Lists bindings, optionally only those from `source`, or to `queue` or `exchange`.

        With `at`, lists those that existed then.
        """
        if queue is not None and exchange is not None:
            raise TypeError("a binding has one destination: give queue= or exchange=, not both")
        request = pb.ListBindingsRequest(
            vhost=self._connection.vhost, source=source, at_time=encode_time("at", at)
        )
        if queue is not None:
            request.queue = queue
        if exchange is not None:
            request.exchange = exchange
        found = pages(self._connection, self._connection.topology.ListBindings, request)
        return [read_binding(binding) async for page in found for binding in page.bindings]

    async def explain(
        self,
        exchange: str,
        routing_key: str,
        *,
        headers: Mapping[str, Value] | None = None,
        delay: timedelta | None = None,
    ) -> Route:
        """Returns the route that such a message would take now. Nothing is published."""
        message = encode(exchange, routing_key, b"", headers=headers, delay=delay)
        request = pb.ExplainRouteRequest(vhost=self._connection.vhost, message=message)
        method = self._connection.topology.ExplainRoute
        return read_route(await self._connection.call(method, request))
