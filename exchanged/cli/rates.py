"""What `top` shows: two readings of a virtual host's counters, turned into rates."""

import enum
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Self

from exchanged.client import Client, Exchange, Queue


@dataclass(frozen=True)
class Reading:
    clock: float
    queues: dict[str, Queue]
    exchanges: dict[str, Exchange]

    @classmethod
    def take(cls, client: Client) -> Self:
        queues, exchanges = client.list_queues(), client.list_exchanges()
        return cls(time.monotonic(), {q.name: q for q in queues}, {e.name: e for e in exchanges})


@dataclass(frozen=True)
class QueueRow:
    name: str
    in_rate: float | None
    delivered_rate: float | None
    acked_rate: float | None
    ready: int
    unacked: int
    waiting: int
    consumers: int


@dataclass(frozen=True)
class ExchangeRow:
    name: str
    type: str
    in_rate: float | None
    unrouted_rate: float | None
    delayed: int
    bindings: int


class Order(enum.Enum):
    READY = "ready"
    IN = "in"
    DELIVERED = "delivered"
    ACKED = "acked"
    UNACKED = "unacked"
    WAITING = "waiting"
    CONSUMERS = "consumers"
    NAME = "name"


# For each order, the field that sorts the queues and the closest one that sorts the exchanges.
_SORT_FIELDS = {
    Order.READY: ("ready", "delayed"),
    Order.IN: ("in_rate", "in_rate"),
    Order.DELIVERED: ("delivered_rate", "in_rate"),
    Order.ACKED: ("acked_rate", "in_rate"),
    Order.UNACKED: ("unacked", "delayed"),
    Order.WAITING: ("waiting", "delayed"),
    Order.CONSUMERS: ("consumers", "bindings"),
}


@dataclass(frozen=True)
class Rates:
    """Rates are messages a second, and None until there are two readings."""

    time: datetime
    queues: list[QueueRow]
    exchanges: list[ExchangeRow]

    def sorted(self, order: Order) -> Self:
        """Sorts largest first. Ties are broken by incoming rate, and then by name."""

        def key(row: QueueRow | ExchangeRow, side: int) -> tuple[float, float, str]:
            if order is Order.NAME:
                return 0, 0, row.name
            return -(getattr(row, _SORT_FIELDS[order][side]) or 0), -(row.in_rate or 0), row.name

        return replace(
            self,
            queues=sorted(self.queues, key=lambda row: key(row, 0)),
            exchanges=sorted(self.exchanges, key=lambda row: key(row, 1)),
        )


def between(before: Reading | None, now: Reading) -> Rates:
    def rate(entry: Queue | Exchange, counter: str) -> float | None:
        if before is None:
            return None
        earlier: Mapping[str, object] = (
            before.queues if isinstance(entry, Queue) else before.exchanges
        )
        start: int = getattr(earlier.get(entry.name), counter, 0)
        end: int = getattr(entry, counter)
        # A counter that fell was reset, by a restart or by recreating its queue or exchange.
        return round((end - start if end >= start else end) / (now.clock - before.clock), 3)

    queues = [
        QueueRow(
            q.name,
            rate(q, "enqueued"),
            rate(q, "delivered"),
            rate(q, "acked"),
            q.ready,
            q.unacked,
            q.waiting,
            q.consumers,
        )
        for q in now.queues.values()
    ]
    exchanges = [
        ExchangeRow(
            e.name, e.type, rate(e, "published"), rate(e, "unrouted"), e.delayed, e.bindings
        )
        for e in now.exchanges.values()
        if e.published or e.bindings or not (e.name == "" or e.name.startswith("amq."))
    ]
    return Rates(datetime.now(UTC), queues, exchanges)
