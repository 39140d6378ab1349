"""`Client`: an `AsyncClient` on the background thread, behind methods that block."""

import functools
import weakref
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator
from datetime import timedelta
from types import TracebackType
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, Unpack

from exchanged.client._async_client import DEFAULT_PREFETCH, DEFAULT_TIMEOUT, AsyncClient
from exchanged.client._background import background
from exchanged.client._confirmations import Confirmation
from exchanged.client._consumers import AsyncConsumer, Consumer
from exchanged.client._delay_calls import DelayedMessage
from exchanged.client._history import LogEntry
from exchanged.client._history_calls import LogQuery
from exchanged.client._messages import Message, Properties
from exchanged.client._publisher import Publisher
from exchanged.client._receipts import Receipt
from exchanged.client._security import Security
from exchanged.client._topology import OwnQueue

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _blocking(
    method: Callable[Concatenate[AsyncClient, _P], Coroutine[Any, Any, _T]],
) -> Callable[Concatenate["Client", _P], _T]:
    @functools.wraps(method)
    def call(self: "Client", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return self._background.run(method(self._client, *args, **kwargs))

    return call


class Client:
    """A client of one virtual host, which threads may share. It connects at first use.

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
        client = self._client = AsyncClient(
            server, vhost=vhost, timeout=timeout, deduplicate=deduplicate, **security
        )

        async def start() -> Publisher:
            return client._start_publisher()

        self._background = background()
        self._publisher = self._background.run(start())
        self._background.close_at_exit(client._close)
        weakref.finalize(self, self._background.close_soon, client._close).atexit = False

    wait_ready = _blocking(AsyncClient.wait_ready)
    declare_vhost = _blocking(AsyncClient.declare_vhost)
    list_vhosts = _blocking(AsyncClient.list_vhosts)
    delete_vhost = _blocking(AsyncClient.delete_vhost)
    declare_exchange = _blocking(AsyncClient.declare_exchange)
    get_exchange = _blocking(AsyncClient.get_exchange)
    list_exchanges = _blocking(AsyncClient.list_exchanges)
    delete_exchange = _blocking(AsyncClient.delete_exchange)
    declare_queue = _blocking(AsyncClient.declare_queue)
    get_queue = _blocking(AsyncClient.get_queue)
    list_queues = _blocking(AsyncClient.list_queues)
    purge_queue = _blocking(AsyncClient.purge_queue)
    delete_queue = _blocking(AsyncClient.delete_queue)
    bind = _blocking(AsyncClient.bind)
    unbind = _blocking(AsyncClient.unbind)
    list_bindings = _blocking(AsyncClient.list_bindings)
    explain = _blocking(AsyncClient.explain)
    pull = _blocking(AsyncClient.pull)
    settle = _blocking(AsyncClient.settle)
    peek = _blocking(AsyncClient.peek)
    cancel_delayed = _blocking(AsyncClient.cancel_delayed)
    reschedule_delayed = _blocking(AsyncClient.reschedule_delayed)
    history = _blocking(AsyncClient.history)
    trace = _blocking(AsyncClient.trace)
    replay = _blocking(AsyncClient.replay)
    redrive = _blocking(AsyncClient.redrive)
    backup = _blocking(AsyncClient.backup)
    cluster_status = _blocking(AsyncClient.cluster_status)
    drain = _blocking(AsyncClient.drain)
    flush = _blocking(AsyncClient.flush)
    close = _blocking(AsyncClient.close)

    # Publishing adds directly to the outbox, so threads switch once a batch, not once a message.

    def publish(
        self, exchange: str, routing_key: str, body: bytes = b"", **properties: Unpack[Properties]
    ) -> Receipt:
        """Publishes one message, and waits until it is on disk.

        The properties are `headers`, `delay`, `message_id`, `content_type`, `correlation_id`,
        `reply_to`, `ttl`, `idempotency_key` and `amqp`.
        """
        self._background.require_alive()
        batch, index = self._publisher.submit(exchange, routing_key, body, properties, awaited=True)
        batch.done.block()
        return self._publisher.outbox.result(batch, index)

    def publish_nowait(
        self, exchange: str, routing_key: str, body: bytes = b"", **properties: Unpack[Properties]
    ) -> Confirmation:
        """Publishes without waiting for the confirm.

        It blocks only while more than 10,000 messages or 32 MiB are unconfirmed.
        """
        self._background.require_alive()
        batch, index = self._publisher.submit(
            exchange, routing_key, body, properties, awaited=False
        )
        if congestion := self._publisher.outbox.congestion():
            congestion.block()
        return Confirmation(self._publisher.outbox, batch, index)

    def publish_batch(self, messages: Iterable[Message]) -> list[Receipt]:
        """Stores all of the messages after every earlier publish, or raises and stores none."""
        # The caller's generator may block, or use this client: it must not run on the loop.
        return self._background.run(self._client.publish_batch(list(messages)))

    def consume(
        self,
        queue: str | OwnQueue,
        *,
        prefetch: int = DEFAULT_PREFETCH,
        limit: int | None = None,
        idle_timeout: float | timedelta | None = None,
        exclusive: bool = False,
    ) -> Consumer:
        """Subscribes to a queue, holding at most `prefetch` unsettled deliveries.

        The iteration ends after `limit` deliveries, or when none has come for `idle_timeout`.
        An `exclusive` consumer is the queue's only one, or is refused.
        """

        async def subscribe() -> AsyncConsumer:
            return await self._client.consume(
                queue,
                prefetch=prefetch,
                limit=limit,
                idle_timeout=idle_timeout,
                exclusive=exclusive,
            ).__aenter__()

        return Consumer(self._background.run(subscribe()), self._background, self)

    def list_delayed(self, exchange: str) -> Iterator[DelayedMessage]:
        """Lists an exchange's delayed messages, soonest first, fetching pages as needed."""
        return self._flatten(self._client._delayed_pages(exchange))

    def read_log(self, **query: Unpack[LogQuery]) -> Iterator[LogEntry]:
        """Reads the log's entries in order, from `position`, from `since`, or from the oldest.

        It ends before `until`, or at the end of the log unless `follow` is set. The filters are
        `kinds`, `exchange`, `queue` and `outcomes`. Message bodies are empty unless `bodies` is
        set.
        """
        return self._flatten(self._client._log_pages(**query))

    def _flatten(self, pages: AsyncIterator[list[_T]]) -> Iterator[_T]:
        """Iterates over the items of `pages`, with one call to the loop's thread for each page.

        The event loop closes `pages` when it is garbage-collected.
        """

        async def fetch() -> list[_T] | None:
            return await anext(pages, None)

        while (page := self._background.run(fetch())) is not None:
            yield from page

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._background.run(self._client.__aexit__(kind, error, traceback))
