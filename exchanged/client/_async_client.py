"""`AsyncClient`, which `Client` wraps. It starts and closes the publisher and the consumers."""

import asyncio
import os
from collections.abc import Callable, Iterable
from datetime import timedelta
from pathlib import Path
from types import TracebackType
from typing import Self, Unpack

from exchanged.client._address import read_addresses
from exchanged.client._backup import save_backup
from exchanged.client._cluster_calls import ClusterCalls
from exchanged.client._confirmations import AsyncConfirmation
from exchanged.client._connection import Connection
from exchanged.client._consumers import AsyncConsumer
from exchanged.client._delay_calls import DelayCalls
from exchanged.client._errors import ClientClosed
from exchanged.client._history_calls import HistoryCalls
from exchanged.client._messages import Message, Properties, encode
from exchanged.client._publisher import Publisher
from exchanged.client._pull_calls import PullCalls
from exchanged.client._queued import require_limit
from exchanged.client._receipts import Receipt, Receipts, give_key
from exchanged.client._security import Security
from exchanged.client._subscription import Subscription
from exchanged.client._topology import OwnQueue, encode_own_queue
from exchanged.client._topology_calls import TopologyCalls
from exchanged.client._waiting import close_after, seconds
from exchanged.v1 import messaging_pb2

DEFAULT_SERVER = "127.0.0.1:7672"
DEFAULT_TIMEOUT = 30.0
DEFAULT_PREFETCH = 100

_MAX_PREFETCH = 65_535


class AsyncClient(TopologyCalls, PullCalls, DelayCalls, HistoryCalls, ClusterCalls):
    """A client of one virtual host, for one event loop. It connects at first use.

    `server` is HOST:PORT, by default $EXCHANGED_SERVER or 127.0.0.1:7672. `vhost` is by default
    $EXCHANGED_VHOST or "/". `timeout`, in seconds or as a timedelta, is how long any call waits for
    a daemon that is unreachable or does not respond. `deduplicate` gives a unique idempotency key
    to each message that has none, so that a message that is resent after a lost connection is
    stored only once.

    For a cluster, `server` may be several addresses, in a list or with commas between them. The
    client then connects to the node that owns the virtual host, and follows it when it moves.

    The credentials are `user` with `secret` or `secret_file`. TLS is on with `tls=True`, which
    trusts the system's roots, or with any of `ca`, `cert`, `key` and `server_name`. Without TLS a
    secret is sent only to loopback, unless `allow_plaintext_secret` is set. Each of these defaults
    to its environment variable, such as $EXCHANGED_USER.
    """

    def __init__(
        self,
        server: str | Iterable[str] | None = None,
        *,
        vhost: str | None = None,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        deduplicate: bool = False,
        **security: Unpack[Security],
    ) -> None:
        if server is None:
            server = os.environ.get("EXCHANGED_SERVER") or DEFAULT_SERVER
        if vhost is None:
            vhost = os.environ.get("EXCHANGED_VHOST") or "/"
        # Reject invalid UTF-8 now. Later it would fail in a task that no caller is watching.
        vhost.encode()
        addresses = read_addresses(server, security)
        self._connection = Connection(addresses, vhost, seconds("timeout", timeout))
        self._deduplicate = deduplicate
        self._publisher: Publisher | None = None
        self._subscriptions: set[Subscription] = set()
        self._closing = False

    async def wait_ready(self, *, timeout: float | timedelta | None = None) -> None:
        """Waits until the daemon is serving, or raises Unavailable. Calling it is optional."""
        limit = self._connection.timeout if timeout is None else seconds("timeout", timeout)
        await self._connection.wait_ready(limit, anywhere=True)

    async def publish(
        self, exchange: str, routing_key: str, body: bytes = b"", **properties: Unpack[Properties]
    ) -> Receipt:
        """Publishes one message, and waits until it is on disk.

        The properties are `headers`, `delay`, `message_id`, `content_type`, `correlation_id`,
        `reply_to`, `ttl`, `idempotency_key` and `amqp`.
        """
        publisher = self._start_publisher()
        batch, index = publisher.submit(exchange, routing_key, body, properties, awaited=True)
        await batch.done.wait()
        return publisher.outbox.result(batch, index)

    async def publish_nowait(
        self, exchange: str, routing_key: str, body: bytes = b"", **properties: Unpack[Properties]
    ) -> AsyncConfirmation:
        """Publishes without waiting for the confirm.

        It waits only while more than 10,000 messages or 32 MiB are unconfirmed.
        """
        publisher = self._start_publisher()
        batch, index = publisher.submit(exchange, routing_key, body, properties, awaited=False)
        if congestion := publisher.outbox.congestion():
            await congestion.wait()
        return AsyncConfirmation(publisher.outbox, batch, index)

    async def flush(self) -> None:
        """Waits for every publish so far. Raises the first failure whose result was never read."""
        publisher = self._start_publisher()
        await publisher.drain()
        publisher.outbox.raise_unseen()

    async def publish_batch(self, messages: Iterable[Message]) -> list[Receipt]:
        """Stores all of the messages after every earlier publish, or raises and stores none."""
        request = messaging_pb2.PublishRequest(
            vhost=self._connection.vhost, messages=[encode(**vars(each)) for each in messages]
        )
        keyed = {
            index
            for index, each in enumerate(request.messages)
            if self._deduplicate and give_key(each)
        }
        await self._start_publisher().drain()
        confirm = await self._connection.call(self._connection.messaging.Publish, request)
        receipts = Receipts(confirm, keyed)
        return [receipts[index] for index in range(len(request.messages))]

    def consume(
        self,
        queue: str | OwnQueue,
        *,
        prefetch: int = DEFAULT_PREFETCH,
        limit: int | None = None,
        idle_timeout: float | timedelta | None = None,
        exclusive: bool = False,
    ) -> AsyncConsumer:
        """Subscribes to a queue, holding at most `prefetch` unsettled deliveries.

        The iteration ends after `limit` deliveries, or when none has come for `idle_timeout`.
        An `exclusive` consumer is the queue's only one, or is refused.
        """
        if not 1 <= prefetch <= _MAX_PREFETCH:
            raise ValueError(f"prefetch must be from 1 to {_MAX_PREFETCH:,}, not {prefetch}")
        if limit is not None:
            require_limit(limit)
        idle = None if idle_timeout is None else seconds("idle_timeout", idle_timeout)
        subscribe = messaging_pb2.Subscribe(
            vhost=self._connection.vhost,
            queue=queue.name if isinstance(queue, OwnQueue) else queue,
            prefetch=prefetch,
            exclusive=exclusive,
            own_queue=encode_own_queue(queue) if isinstance(queue, OwnQueue) else None,
        )
        self._require_open()
        subscription = Subscription(self._connection, subscribe, limit, idle)
        self._subscriptions.add(subscription)
        subscription.task.add_done_callback(lambda _: self._subscriptions.discard(subscription))
        return AsyncConsumer(subscription)

    async def backup(
        self,
        path: str | os.PathLike[str],
        *,
        vhosts: Iterable[str] = (),
        progress: Callable[[int, int], object] | None = None,
    ) -> int:
        """Writes a backup of these virtual hosts, or of all, and returns its size.

        The file appears only once it is complete and on disk. `progress` is called with the bytes
        so far and an estimate of the total.
        """
        if isinstance(vhosts, str):
            raise TypeError("vhosts must be a list of names, not one name")
        return await save_backup(self._connection, Path(path), list(vhosts), progress)

    async def close(self) -> None:
        """Flushes, closes the consumers and disconnects. Raises the first error of those steps."""
        await self._close(None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await close_after(error, self._close)

    async def _close(self, grace: float | None) -> None:
        self._closing = True
        closing = [subscription.close(grace) for subscription in self._subscriptions]
        if self._publisher:
            closing.insert(0, self._publisher.close(grace))
        try:
            results = await asyncio.gather(*closing, return_exceptions=True)
        finally:
            await self._connection.close()
        for result in results:
            if result is not None:
                raise result

    def _start_publisher(self) -> Publisher:
        self._require_open()
        if self._publisher is None:
            self._publisher = Publisher(self._connection, deduplicate=self._deduplicate)
        return self._publisher

    def _require_open(self) -> None:
        if self._closing:
            raise ClientClosed("the client is closed")
        self._connection.require_usable()
