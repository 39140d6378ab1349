"""Reads a virtual host from a daemon and adds to it, many calls at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from exchanged import client
from exchanged.client import AsyncClient, NotFound
from exchanged.client._topology import encode_binding
from exchanged.client._values import read_table, write_table
from exchanged.definitions.contents import Contents, destination_of
from exchanged.definitions.plan import Plan
from exchanged.errors import Reason
from exchanged.state.vhost import BUILT_IN
from exchanged.v1.topology_pb2 import Binding, Exchange, Queue

_T = TypeVar("_T")

# The calls that are in flight together share a commit.
_CALLS = 256
# A call costs about as much as this many steps of a scan.
_STEPS_PER_CALL = 100
_PAGE = 1_000


async def fetch(daemon: AsyncClient) -> Contents | None:
    """Returns everything that is not built in, or None if there is no such virtual host."""
    try:
        exchanges, queues = await daemon.list_exchanges(), await daemon.list_queues()
    except NotFound as error:
        if error.reason != Reason.VHOST_NOT_FOUND:
            raise
        return None
    contents = Contents()
    for exchange in exchanges:
        if exchange.name not in BUILT_IN:
            contents.exchanges.append(
                Exchange(
                    name=exchange.name,
                    type=exchange.type,
                    transient=exchange.transient,
                    auto_delete=exchange.auto_delete,
                    internal=exchange.internal,
                )
            )
            write_table(contents.exchanges[-1].arguments, exchange.arguments, "arguments")
    for queue in queues:
        contents.queues.append(
            Queue(
                name=queue.name,
                transient=queue.transient,
                auto_delete=queue.auto_delete,
                exclusive=queue.exclusive,
            )
        )
        write_table(contents.queues[-1].arguments, queue.arguments, "arguments")
    # Keep only bindings with both ends listed: the lists are read at different moments, and the
    # user may not see everything.
    seen = {("exchange", each.name) for each in exchanges} | {("queue", q.name) for q in queues}
    for each in await _bindings(daemon, exchanges, queues):
        binding = encode_binding(each.source, each.queue, each.exchange, each.key, each.arguments)
        if {("exchange", each.source), destination_of(binding)} <= seen:
            contents.bindings.append(binding)
    return contents


async def _bindings(
    daemon: AsyncClient, exchanges: list[client.Exchange], queues: list[client.Queue]
) -> list[client.Binding]:
    """The daemon scans the whole list for each page, so many filtered lists can be faster."""
    total = sum(exchange.bindings for exchange in exchanges)
    if total**2 / _PAGE <= _STEPS_PER_CALL * (len(exchanges) + len(queues)):
        return await daemon.list_bindings()
    filters = [("exchange", each.name) for each in exchanges] + [("queue", q.name) for q in queues]
    found: list[client.Binding] = []

    async def add(destination: tuple[str, str]) -> None:
        kind, name = destination
        queue, exchange = (name, None) if kind == "queue" else (None, name)
        try:
            found.extend(await daemon.list_bindings(queue=queue, exchange=exchange))
        except NotFound as error:
            if error.reason == Reason.VHOST_NOT_FOUND:
                raise

    await _for_each(filters, add)
    return found


async def carry_out(daemon: AsyncClient, plan: Plan, done: Callable[[], object]) -> None:
    """Calls `done` after each addition."""

    async def declare(wanted: Exchange | Queue) -> None:
        arguments = read_table(wanted.arguments)
        flags = {"transient": wanted.transient, "auto_delete": wanted.auto_delete}
        if isinstance(wanted, Exchange):
            flags["internal"] = wanted.internal
            await daemon.declare_exchange(
                wanted.name, wanted.type, arguments=arguments, keep_unknown_arguments=True, **flags
            )
        else:
            await daemon.declare_queue(
                wanted.name, arguments=arguments, keep_unknown_arguments=True, **flags
            )
        done()

    async def bind(in_order: list[Binding]) -> None:
        for each in in_order:
            kind, name = destination_of(each)
            queue, exchange = (name, None) if kind == "queue" else (None, name)
            arguments = read_table(each.arguments)
            await daemon.bind(
                each.source, queue=queue, exchange=exchange, key=each.key, arguments=arguments
            )
            done()

    # Bind each hash destination in order, since its oldest binding sets its weight.
    chains: dict[object, list[Binding]] = {}
    for index, each in enumerate(plan.additions.bindings):
        chain = (each.source, destination_of(each)) if each.source in plan.hashing else index
        chains.setdefault(chain, []).append(each)

    if plan.is_new:
        await daemon.declare_vhost(plan.vhost)
        done()
    await _for_each(plan.additions.exchanges, declare)
    await _for_each(plan.additions.queues, declare)
    await _for_each(chains.values(), bind)


async def _for_each(items: Iterable[_T], call: Callable[[_T], Awaitable[None]]) -> None:
    """Runs the calls concurrently. After a failure it starts no more, but lets running ones end."""
    pending = iter(items)
    failures: list[Exception] = []

    async def work() -> None:
        for item in pending:
            try:
                await call(item)
            except client.ExchangedError as error:
                failures.append(error)
            if failures:
                return

    await asyncio.gather(*(work() for _ in range(_CALLS)))
    if failures:
        raise failures[0]
