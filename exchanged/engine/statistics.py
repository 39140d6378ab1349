"""A virtual host's figures, for the metrics. They refer to live meters, so use them at once.

The generators may be resumed after any change. They skip what has been deleted since they began.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from exchanged.engine.driver import Driver
from exchanged.engine.meters import ExchangeMeters, Meters, QueueMeters
from exchanged.errors import Reason, Refused


class ExchangeStatistics(NamedTuple):
    name: str
    meters: ExchangeMeters
    # None unless it is a delayed exchange.
    delayed: int | None


class QueueStatistics(NamedTuple):
    name: str
    meters: QueueMeters
    ready: int
    unacked: int
    waiting: int
    leases: int
    consumers: int
    oldest_age_seconds: float


class VhostStatistics(NamedTuple):
    meters: Meters
    serving: bool = False
    damaged: bool = False
    log_bytes: int = 0
    history_bytes: int = 0
    min_free_bytes: int = 0
    room_bytes: int = 0


def vhost_statistics(driver: Driver) -> VhostStatistics:
    try:
        vhost = driver.serving()
    except Refused as refusal:
        return VhostStatistics(driver.meters, damaged=refusal.reason is Reason.STORE_DAMAGED)
    room = 0
    with suppress(Refused), driver.reading():
        room = vhost.store.free_bytes()
    sizes = vhost.store.size, vhost.housekeeper.history_bytes(), vhost.config.min_free, room
    return VhostStatistics(driver.meters, True, False, *sizes)


def exchange_statistics(driver: Driver) -> Iterator[ExchangeStatistics]:
    idle = ExchangeMeters()
    for name in list(driver.vhost.state.exchanges) if driver.vhost else ():
        if (vhost := driver.vhost) and name in vhost.state.exchanges:
            meters = driver.meters.exchanges.get(name, idle)
            yield ExchangeStatistics(name, meters, vhost.state.held.get(name))


def queue_statistics(driver: Driver, now: int) -> Iterator[QueueStatistics]:
    idle = QueueMeters()
    routed_at: dict[int | None, int] = {}
    for name in list(driver.vhost.state.queues) if driver.vhost else ():
        if not (vhost := driver.vhost) or (queue := vhost.state.queues.get(name)) is None:
            continue
        oldest = queue.oldest()
        # State may be a turn ahead of the store. What that turn adds has no age yet.
        if oldest and oldest < vhost.stored_below and oldest not in routed_at:
            try:
                with driver.reading() as tables:
                    routed_at[oldest] = tables.messages.block(oldest).time
            except Refused:
                # The driver reports a store that cannot be read. The other figures still stand.
                return
        counts = queue.ready_count, len(queue.unacked), len(queue.waiting), len(queue.leases)
        age = max(0, now - routed_at.get(oldest, now)) / 1e9
        meters = driver.meters.queues.get(name, idle)
        yield QueueStatistics(name, meters, *counts, vhost.consumers.count(name), age)
