"""The loads. Each sets up what it needs, runs under `measured`, and checks that it had its effect.

The work of each grows with its size, which is something other than the bytes of one request.
"""

import asyncio
import gzip
import shutil
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from urllib.request import ProxyHandler, Request, build_opener

import grpc

from exchanged.v1 import delay_pb2, messaging_pb2
from exchanged.v1 import topology_pb2 as api
from exchanged.v1.message_pb2 import Message, Value
from ops.bench import BenchError
from ops.bench.bystander import amqp
from ops.bench.bystander.session import CHANNELS, Result, Session, spread

_HOUR_MS = 3_600_000
_CONSUMERS_PER_CONNECTION = 10_000
_BINDINGS_PER_REQUEST = 10_000
# As many headers of this kind as fit in a table of 128 KiB.
_HEADERS = {f"h{number}": number for number in range(8_000)}

_Stream = grpc.aio.StreamStreamCall[messaging_pb2.ConsumeRequest, messaging_pb2.ConsumeResponse]


def _expect(what: str, found: int, wanted: int) -> None:
    if found != wanted:
        raise BenchError(f"{what}: found {found:,}, and expected {wanted:,}")


async def _poll(condition: Callable[[], Awaitable[bool]]) -> None:
    while not await condition():
        await asyncio.sleep(0.05)


def _declare_queue(number: int, on: int) -> bytes:
    return amqp.declare_queue(f"q{number}", on=on)


async def _with_queues(session: Session, size: int) -> None:
    await session.for_each(range(session.queues, size), _declare_queue)
    session.queues = max(session.queues, size)


async def _exchange(session: Session, kind: str, size: int) -> str:
    """Returns an exchange that is bound to `size` of the shared queues."""
    await _with_queues(session, size)
    name = f"{kind}-{size}"

    def bind(number: int, on: int) -> bytes:
        arguments: amqp.Table = {"region": "eu", "tenant": number} if kind == "headers" else {}
        return amqp.bind(f"q{number}", name, "1", arguments, on)

    if name not in session.exchanges:
        session.exchanges.add(name)
        await session.call(amqp.declare_exchange(name, kind))
        await session.for_each(range(size), bind)
    return name


async def _expect_routed(session: Session, exchange: str) -> None:
    found = await session.topology.GetExchange(api.GetExchangeRequest(name=exchange))
    _expect("unrouted messages", found.stats.unrouted, 0)


async def _burst(session: Session, exchange: str, messages: list[bytes]) -> None:
    half, request = len(messages) // 2, api.GetExchangeRequest(name=exchange)
    before = (await session.topology.GetExchange(request)).stats.published
    async with session.measured():
        await session.publish(messages[:half])
        await session.commit(messages[half:])
    after = (await session.topology.GetExchange(request)).stats.published
    _expect("published messages", after - before, len(messages))
    await _expect_routed(session, exchange)


async def distinct_headers(session: Session, size: int) -> None:
    name = await _exchange(session, "headers", size)
    messages = [
        amqp.publish(name, "", headers={"region": "eu", "tenant": number % size, "id": number})
        for number in range(session.scaled(10_000))
    ]
    await _burst(session, name, messages)


async def distinct_keys(session: Session, size: int) -> None:
    name = await _exchange(session, "x-consistent-hash", size)
    keys = range(session.scaled(4_000))
    await _burst(session, name, [amqp.publish(name, f"key-{key}") for key in keys])


async def due_delays(session: Session, size: int) -> None:
    target, name = await _exchange(session, "x-consistent-hash", size), f"delays-{size}"
    await session.call(
        amqp.declare_exchange(name, "x-delayed-message", {"x-delayed-type": "fanout"})
        + amqp.bind_exchange(target, name)
    )
    keys = range(session.scaled(3_000))
    messages = [amqp.publish(name, f"due-{key}", headers={"x-delay": 100}) for key in keys]

    async def released() -> bool:
        found = await session.topology.GetExchange(api.GetExchangeRequest(name=name))
        return not found.stats.delayed

    async with session.measured():
        await session.commit(messages)
        await _poll(released)
    await _expect_routed(session, name)


async def dead_letters(session: Session, size: int) -> None:
    target, name = await _exchange(session, "x-consistent-hash", size), f"rejected-{size}"
    # The last message goes to a queue of its own, and its arrival there marks the end.
    router, last, count = f"{name}-router", f"{name}-last", session.scaled(3_000)
    await session.call(
        amqp.declare_exchange(router, "direct", {"alternate-exchange": target})
        + amqp.declare_exchange(name, "fanout")
        + amqp.declare_queue(name, {"x-dead-letter-exchange": router})
        + amqp.declare_queue(last)
        + amqp.bind(name, name)
        + amqp.bind(last, router, f"dead-{count - 1}")
    )
    await session.publish([amqp.publish(name, f"dead-{key}") for key in range(count)])
    worker = await session.connect()
    worker.write(amqp.prefetch(count) + amqp.consume(name, "worker") + amqp.consume(last, "last"))
    await worker.count(amqp.DELIVER, count)
    async with session.measured():
        worker.write(amqp.REJECT_ALL)
        await worker.count(amqp.DELIVER, count + 1)
    await worker.close()


async def declaring_between_bursts(session: Session, size: int) -> None:
    name = await _exchange(session, "x-consistent-hash", size)
    messages = [amqp.publish(name, f"cached-{key}") for key in range(session.scaled(500))]
    await session.publish(messages)
    async with session.measured():
        for number in range(10):
            await session.call(amqp.declare_queue(f"new-{size}-{number}"))
            await session.publish(messages)


async def alternating_fanout(session: Session, size: int) -> dict[str, Result]:
    """Sends the same messages in two orders, each to its own copy of one store."""
    name = await _exchange(session, "fanout", size)
    await session.call(amqp.declare_queue("single"))
    count = session.scaled(3_000)
    wide, single = amqp.publish(name, ""), amqp.publish("", "single")
    orders = {"sorted": [wide] * count + [single] * count, "alternating": [wide, single] * count}
    data, saved = session.directory / "data", session.directory / "saved"
    await session.kill()
    data.rename(saved)
    results = {}
    for order, messages in orders.items():
        shutil.copytree(saved, data)
        await session.start()
        async with session.measured() as results[order]:
            await session.commit(messages)
        await session.kill()
        results[order].restart_seconds = await session.start()
        for queue in ("single", f"q{size - 1}"):
            _expect(f"messages in {queue}", (await session.stats(queue)).ready, count)
        await session.kill()
        shutil.rmtree(data)
    return results


async def fanout_with_consumers(session: Session, size: int) -> None:
    name = await _exchange(session, "fanout", size)
    shares = {}
    for start in range(0, size, _CONSUMERS_PER_CONNECTION):
        numbers = range(start, min(size, start + _CONSUMERS_PER_CONNECTION))
        worker = await session.connect(CHANNELS)
        await worker.call(spread(numbers, lambda n, on: amqp.consume(f"q{n}", f"c{n}", on)))
        shares[worker] = len(numbers)
    # The shared queues may have messages from earlier loads.
    counts = {worker: await _settled_count(worker) + share for worker, share in shares.items()}
    async with session.measured():
        await session.publish([amqp.publish(name, "")])
        for worker, count in counts.items():
            await worker.count(amqp.DELIVER, count)
        for worker in counts:
            await worker.close()


async def _settled_count(worker: amqp.Connection) -> int:
    """Returns the number of deliveries once no more arrive."""
    count = -1
    while count != worker.received[amqp.DELIVER]:
        count = worker.received[amqp.DELIVER]
        await worker.call(b"")
    return count


async def declaring_queues(session: Session, size: int) -> None:
    connection = await session.connect(CHANNELS)
    frames = spread(range(session.queues, size), _declare_queue)
    async with session.measured():
        await connection.call(frames)
    session.queues = max(session.queues, size)
    await connection.close()


async def scrape(session: Session, size: int) -> None:
    await _with_queues(session, size)
    request = Request(f"http://{session.server.metrics_address}/metrics")
    # Prometheus asks for these.
    request.add_header("Accept", "application/openmetrics-text;version=1.0.0")
    request.add_header("Accept-Encoding", "gzip")

    def fetch() -> bytes:
        with build_opener(ProxyHandler({})).open(request, timeout=120) as response:
            return bytes(response.read())

    async with session.measured():
        page = await asyncio.to_thread(fetch)
    series = gzip.decompress(page).count(b'\nexchanged_queue_ready_messages{queue="q')
    _expect("queues in the scrape", series, session.queues)


async def listing_queues(session: Session, size: int) -> None:
    await _with_queues(session, size)
    async with session.measured():
        listed = await session.topology.ListQueues(api.ListQueuesRequest(page_size=1000))
    _expect("queues on the first page", len(listed.queues[:size]), min(size, 1000))


async def closing_exclusive_queues(session: Session, size: int) -> None:
    owner = await session.connect(CHANNELS)

    def declare(number: int, on: int) -> bytes:
        name = f"own-{size}-{number}"
        declaration = amqp.declare_queue(name, exclusive=True, on=on)
        return declaration + amqp.bind(name, "amq.direct", "all", on=on)

    async def bindings() -> int:
        request = api.GetExchangeRequest(name="amq.direct")
        return (await session.topology.GetExchange(request)).stats.bindings

    async def gone() -> bool:
        return not await bindings()

    await owner.call(spread(range(size), declare))
    _expect("bindings", await bindings(), size)
    async with session.measured():
        await owner.close()
        await _poll(gone)


async def _leave(session: Session, worker: amqp.Connection, queue: str, messages: int) -> None:
    async def returned() -> bool:
        stats = await session.stats(queue)
        return (stats.consumers, stats.ready) == (0, messages)

    async with session.measured():
        await worker.close()
        await _poll(returned)


async def closing_consumers(session: Session, size: int) -> None:
    name, worker = f"shared-{size}", await session.connect()
    await session.call(amqp.declare_queue(name))
    consumers = b"".join([amqp.consume(name, f"c{number}") for number in range(size)])
    await worker.call(amqp.prefetch(100, whole_channel=True) + consumers)
    await session.publish([amqp.publish("", name)] * size)
    await _leave(session, worker, name, size)


async def _fill_with_ttls(session: Session, name: str, count: int) -> None:
    await session.call(amqp.declare_queue(name))
    await session.publish([amqp.publish("", name, ttl_ms=_HOUR_MS + n) for n in range(count)])


async def leaving_with_ttls(session: Session, size: int) -> None:
    name, worker = f"ttls-{size}", await session.connect()
    await _fill_with_ttls(session, name, size)
    worker.write(amqp.prefetch(size) + amqp.consume(name, "worker"))
    await worker.count(amqp.DELIVER, size)
    await _leave(session, worker, name, size)


async def purging_ttls(session: Session, size: int) -> None:
    await _fill_with_ttls(session, name := f"purged-{size}", size)
    async with session.measured():
        purged = await session.topology.PurgeQueue(api.PurgeQueueRequest(name=name))
    _expect("purged messages", purged.dropped, size)


async def connecting(session: Session, size: int) -> None:
    async with session.measured():
        connections = await asyncio.gather(*[session.connect() for _ in range(size)])
        await asyncio.gather(*[each.close() for each in connections])


async def dropping_by_bytes(session: Session, size: int) -> None:
    name, each = f"bounded-{size}", 16
    await session.call(amqp.declare_queue(name, {"x-max-length-bytes": size * each}))
    await session.publish([amqp.publish("", name, bytes(each))] * size)
    _expect("the backlog", (await session.stats(name)).ready, size)
    large = amqp.publish("", name, bytes(size * each))

    async def dropped() -> bool:
        return (await session.stats(name)).ready == 1

    async with session.measured():
        await session.publish([large])
        await _poll(dropped)


async def transaction_of_tables(session: Session, size: int) -> None:
    await session.call(amqp.declare_queue(name := f"amqp-tables-{size}"))
    messages = [amqp.publish("", name, headers=_HEADERS)] * size
    async with session.measured():
        await session.commit(messages)
    _expect("messages", (await session.stats(name)).ready, size)


async def request_of_tables(session: Session, size: int) -> None:
    await session.call(amqp.declare_queue(name := f"grpc-tables-{size}"))
    headers = {header: Value(int_value=value) for header, value in _HEADERS.items()}
    one = messaging_pb2.PublishRequest(messages=[Message(routing_key=name, headers=headers)])
    # Requests that are joined make one request with all their messages.
    request = one.SerializeToString() * size
    publish: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = session.channel.unary_unary(
        "/exchanged.v1.MessagingService/Publish"
    )
    async with session.measured():
        await publish(request)
    _expect("messages", (await session.stats(name)).ready, size)


async def cancelling_delays(session: Session, size: int) -> None:
    name = f"cancelled-{size}"
    arguments = {"x-delayed-type": "direct"}
    await session.call(amqp.declare_exchange(name, "x-delayed-message", arguments))
    delays = [{"x-delay": _HOUR_MS + number} for number in range(size)]
    await session.publish([amqp.publish(name, "", b"", each, message_id="id") for each in delays])
    request = delay_pb2.CancelDelayedRequest(exchange=name, message_id="id")
    async with session.measured():
        response = await session.delays.CancelDelayed(request)
    _expect("cancelled messages", response.cancelled, size)


async def distinct_due_times(session: Session, size: int) -> None:
    name, arguments = f"distinct-{size}", {"x-delayed-type": "direct"}
    await session.call(amqp.declare_exchange(name, "x-delayed-message", arguments))
    request = messaging_pb2.PublishRequest()
    for number in range(size):
        request.messages.add(exchange=name, headers={"x-delay": Value(int_value=_HOUR_MS + number)})
    async with session.measured():
        await session.messaging.Publish(request)
    found = await session.topology.GetExchange(api.GetExchangeRequest(name=name))
    _expect("delayed messages", found.stats.delayed, size)


async def _subscribe(session: Session, source: str, numbers: range) -> _Stream:
    """Binds a new queue many times in one request, which is the quickest way to make bindings.
    The queue lasts as long as the stream."""
    own = messaging_pb2.OwnQueue()
    for number in numbers:
        own.bindings.add(source=source, key=f"tenant.{number}.*")
    stream = session.messaging.Consume()
    await stream.write(
        messaging_pb2.ConsumeRequest(subscribe=messaging_pb2.Subscribe(own_queue=own))
    )
    await stream.read()
    return stream


async def _with_bindings(session: Session, size: int) -> str:
    name = f"topic-{size}"
    if name not in session.exchanges:
        session.exchanges.add(name)
        await session.call(amqp.declare_exchange(name, "topic"))
        for start in range(0, size, _BINDINGS_PER_REQUEST):
            numbers = range(start, min(size, start + _BINDINGS_PER_REQUEST))
            session.keep(await _subscribe(session, name, numbers))
    return name


async def explaining(session: Session, size: int) -> None:
    message = Message(exchange=await _with_bindings(session, size), routing_key="tennant.1.a")
    async with session.measured():
        explained = await session.topology.ExplainRoute(api.ExplainRouteRequest(message=message))
    _expect("misses", len(explained.steps[0].misses), min(size, 5))


async def listing_bindings(session: Session, size: int) -> None:
    request = api.ListBindingsRequest(source=await _with_bindings(session, size), page_size=1000)
    async with session.measured():
        listed = await session.topology.ListBindings(request)
    _expect("bindings on the first page", len(listed.bindings), min(size, 1000))


async def deleting_an_exchange(session: Session, size: int) -> None:
    name = await _with_bindings(session, size)
    async with session.measured():
        await session.topology.DeleteExchange(api.DeleteExchangeRequest(name=name))
    session.exchanges.remove(name)


async def queue_with_bindings(session: Session, size: int) -> None:
    async with session.measured():
        stream = await _subscribe(session, "amq.topic", range(size))
        await stream.done_writing()
        await stream.code()
    found = await session.topology.GetExchange(api.GetExchangeRequest(name="amq.topic"))
    _expect("bindings that are left", found.stats.bindings, 0)


async def fanout_to_exchanges(session: Session, size: int) -> None:
    name = f"tree-{size}"

    def declare(number: int, on: int) -> bytes:
        branch = f"{name}-{number}"
        return amqp.declare_exchange(branch, "direct", on=on) + amqp.bind_exchange(branch, name, on)

    await session.call(amqp.declare_exchange(name, "fanout"))
    await session.for_each(range(size), declare)
    request = api.ExplainRouteRequest(message=Message(exchange=name))
    async with session.measured():
        await session.commit([amqp.publish(name, f"key-{key}") for key in range(20)])
        explained = await session.topology.ExplainRoute(request)
    _expect("steps", len(explained.steps), size + 1)


@dataclass(frozen=True)
class Load:
    key: str
    title: str
    unit: str
    # The usual size, and ten times that or the product's limit, whichever is less. A size just
    # under a limit leaves room for the bystander and the other loads.
    sizes: tuple[int, int]
    # It returns results by name if it has more than one.
    run: Callable[[Session, int], Awaitable[dict[str, Result] | None]]
    # The loads of a group share a broker and its topology, and run in the order of their sizes.
    # A load with no group has a new broker for each size.
    group: str = ""


_QUEUES, _BINDINGS, _MESSAGES = "queues", "bindings", "messages"

# fmt: off
LOADS = (
    Load("declare-many", "declaring queues, with the snapshots that follow", "queues",
         (10_000, 99_900), declaring_queues, _QUEUES),
    Load("headers", "10,000 messages with distinct headers", "bindings",
         (5_000, 50_000), distinct_headers, _QUEUES),
    Load("hash", "4,000 distinct keys through a hash", "queues",
         (1_000, 10_000), distinct_keys, _QUEUES),
    Load("alternating", "6,000 messages to a fanout and one queue", "queues",
         (5_000, 50_000), alternating_fanout),
    Load("exclusive", "closing exclusive queues on one key", "queues",
         (20_000, 99_900), closing_exclusive_queues, "exclusive"),
    Load("consumers", "closing consumers under one prefetch", "consumers",
         (10_000, 10_000), closing_consumers, _MESSAGES),
    Load("connections", "connecting and closing at once", "connections",
         (5_000, 9_900), connecting, "connections"),
    Load("scrape", "a scrape of the metrics", "queues",
         (50_000, 99_900), scrape, _QUEUES),
    Load("max-bytes", "x-max-length-bytes drops a backlog", "messages",
         (100_000, 1_000_000), dropping_by_bytes, _MESSAGES),
    Load("amqp-tables", "a transaction with 8,000 headers a message", "messages",
         (40, 300), transaction_of_tables, _MESSAGES),
    Load("declare", "declaring a queue between bursts through a hash", "queues",
         (1_000, 10_000), declaring_between_bursts, _QUEUES),
    Load("grpc-tables", "a gRPC request with 8,000 headers a message", "messages",
         (40, 400), request_of_tables, _MESSAGES),
    Load("delays", "3,000 delays fall due through a hash", "queues",
         (1_000, 10_000), due_delays, _QUEUES),
    Load("dead-letters", "3,000 dead letters through a hash", "queues",
         (1_000, 10_000), dead_letters, _QUEUES),
    Load("wide", "a fanout to a consumer on each queue, who then leave", "queues",
         (5_000, 50_000), fanout_with_consumers, _QUEUES),
    Load("list-queues", "listing queues", "queues",
         (10_000, 99_900), listing_queues, _QUEUES),
    Load("leave", "a consumer leaves with messages that have TTLs", "messages",
         (6_500, 65_535), leaving_with_ttls, _MESSAGES),
    Load("purge", "purging messages that have TTLs", "messages",
         (10_000, 100_000), purging_ttls, _MESSAGES),
    Load("cancel", "cancelling delays by one id", "delays",
         (10_000, 100_000), cancelling_delays, _MESSAGES),
    Load("due-times", "a gRPC request with distinct due times", "messages",
         (1_000, 10_000), distinct_due_times, _MESSAGES),
    Load("own-queue", "subscribing with bindings, and leaving", "bindings",
         (10_000, 10_000), queue_with_bindings, _MESSAGES),
    Load("exchanges", "20 keys and an explanation through a fanout", "exchanges",
         (2_000, 20_000), fanout_to_exchanges, _MESSAGES),
    Load("explain", "explaining a miss", "bindings",
         (100_000, 1_000_000), explaining, _BINDINGS),
    Load("list-bindings", "listing bindings", "bindings",
         (100_000, 1_000_000), listing_bindings, _BINDINGS),
    Load("delete-exchange", "deleting an exchange", "bindings",
         (100_000, 1_000_000), deleting_an_exchange, _BINDINGS),
)
# fmt: on
