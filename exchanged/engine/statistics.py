"""A virtual host's figures at one moment, as plain values that another thread may read."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field

from exchanged.engine.driver import Driver
from exchanged.engine.meters import ExchangeMeters, Histogram, QueueMeters
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused


@dataclass(frozen=True, slots=True)
class ExchangeStatistics:
    publishes: dict[int, int]
    missing_alternates: int
    releases: dict[int, int]
    # None unless it is a delayed exchange.
    held: int | None
    cancels: int


@dataclass(frozen=True, slots=True)
class QueueStatistics:
    ready: int
    unacked: int
    consumers: int
    oldest_age_seconds: float
    deliveries: int
    settlements: dict[int, int]
    waiting: int
    leases: int
    drops: dict[int, int]
    dead_letters: dict[int, int]


@dataclass(frozen=True, slots=True)
class VhostStatistics:
    name: str
    serving: bool
    damaged: bool
    log_bytes: int
    replay_seconds: float
    failed_commits: int
    duplicates: int
    replays: int
    redrives: int
    snapshots: int
    compactions: int
    history_bytes: int
    room_bytes: int
    min_free_bytes: int
    refusals: dict[Reason, int]
    commit_seconds: Histogram
    commit_bytes: Histogram
    lateness_seconds: Histogram
    exchanges: dict[str, ExchangeStatistics] = field(default_factory=dict)
    queues: dict[str, QueueStatistics] = field(default_factory=dict)


def statistics(driver: Driver, now: int) -> VhostStatistics:
    meters, vhost = driver.meters, driver.vhost
    found = VhostStatistics(
        name=driver.name,
        serving=vhost is not None,
        damaged=_is_damaged(driver),
        log_bytes=vhost.store.size if vhost else 0,
        duplicates=meters.duplicates,
        replays=meters.replays,
        redrives=meters.redrives,
        snapshots=meters.snapshots,
        compactions=meters.compactions,
        history_bytes=vhost.housekeeper.history_bytes() if vhost else 0,
        room_bytes=_room(driver),
        min_free_bytes=vhost.config.min_free if vhost else 0,
        replay_seconds=meters.replay_seconds,
        failed_commits=meters.failed_commits,
        refusals=dict(meters.refusals),
        commit_seconds=deepcopy(meters.commit_seconds),
        commit_bytes=deepcopy(meters.commit_bytes),
        lateness_seconds=deepcopy(meters.lateness_seconds),
    )
    if vhost:
        found.exchanges.update(_exchanges(vhost))
        # The driver reports a store that cannot be read; the other figures still stand.
        with suppress(Refused):
            found.queues.update(_queues(driver, vhost, now))
    return found


def _is_damaged(driver: Driver) -> bool:
    try:
        driver.serving()
    except Refused as refusal:
        return refusal.reason is Reason.STORE_DAMAGED
    return False


def _room(driver: Driver) -> int:
    with suppress(Refused), driver.reading():
        return driver.serving().store.room()
    return 0


def _exchanges(vhost: VirtualHost) -> dict[str, ExchangeStatistics]:
    found, idle = {}, ExchangeMeters()
    for name in vhost.state.exchanges:
        meters = vhost.meters.exchanges.get(name, idle)
        found[name] = ExchangeStatistics(
            dict(meters.publishes),
            meters.missing_alternates,
            dict(meters.releases),
            vhost.state.held.get(name),
            meters.cancels,
        )
    return found


def _queues(driver: Driver, vhost: VirtualHost, now: int) -> dict[str, QueueStatistics]:
    oldest = {name: queue.oldest() for name, queue in vhost.state.queues.items()}
    # State may be a turn ahead of the store. What that turn adds has no age yet.
    stored = sorted({each for each in oldest.values() if each and each < vhost.stored_below})
    with driver.reading() as tables:
        routed_at: dict[int | None, int] = {s: tables.messages.block(s).time for s in stored}
    found, idle = {}, QueueMeters()
    for name, queue in vhost.state.queues.items():
        meters = vhost.meters.queues.get(name, idle)
        found[name] = QueueStatistics(
            ready=queue.ready_count,
            unacked=len(queue.unacked),
            consumers=vhost.consumers.count(name),
            oldest_age_seconds=max(0, now - routed_at.get(oldest[name], now)) / 1e9,
            deliveries=meters.deliveries,
            settlements=dict(meters.settlements),
            waiting=len(queue.waiting),
            leases=len(queue.leases),
            drops=dict(meters.drops),
            dead_letters=dict(meters.dead_letters),
        )
    return found
