"""The Prometheus metrics. Their names and labels are public; docs/operating.md lists them."""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from exchanged.engine.meters import Histogram
from exchanged.engine.statistics import VhostStatistics
from exchanged.state.dead_letters import CAUSES
from exchanged.v1 import event_pb2, messaging_pb2

_RELEASE_OUTCOMES = {
    "routed": messaging_pb2.OUTCOME_ROUTED,
    "unrouted": messaging_pb2.OUTCOME_UNROUTED,
}
_PUBLISH_OUTCOMES = {**_RELEASE_OUTCOMES, "delayed": messaging_pb2.OUTCOME_DELAYED}
_SETTLEMENTS = {
    "ack": event_pb2.SETTLEMENT_ACKED,
    "requeue": event_pb2.SETTLEMENT_REQUEUED,
    "reject": event_pb2.SETTLEMENT_REJECTED,
    "abandon": event_pb2.SETTLEMENT_ABANDONED,
}

# The values of the labels, then the value.
_Samples = Iterable[tuple[Iterable[str], float]]


class BrokerCollector(Collector):
    """Builds every series afresh at each scrape, so those of a deleted queue simply end."""

    def __init__(self, read: Callable[[], list[VhostStatistics]]) -> None:
        self._read = read

    def collect(self) -> Iterator[Metric]:
        vhosts = self._read()
        yield from _exchange_metrics(vhosts)
        yield from _queue_metrics(vhosts)
        yield from _vhost_metrics(vhosts)


def _exchange_metrics(vhosts: list[VhostStatistics]) -> Iterator[Metric]:
    labels = ["vhost", "exchange"]
    exchanges = [((v.name, name), e) for v in vhosts for name, e in v.exchanges.items()]
    delayed = [(names, e) for names, e in exchanges if e.held is not None]
    yield _counter(
        "publishes",
        "Messages stored, by the exchange that they were published to and their outcome.",
        [*labels, "outcome"],
        (
            ((*names, label), e.publishes.get(outcome, 0))
            for names, e in exchanges
            for label, outcome in _PUBLISH_OUTCOMES.items()
        ),
    )
    yield _counter(
        "missing_alternates",
        "Messages that an exchange could not pass on because its alternate does not exist.",
        labels,
        ((names, e.missing_alternates) for names, e in exchanges),
    )
    yield _gauge(
        "delays_pending",
        "Messages that a delayed exchange holds.",
        labels,
        ((names, e.held or 0) for names, e in delayed),
    )
    yield _counter(
        "delays_cancelled",
        "Delayed messages that were cancelled.",
        labels,
        ((names, e.cancels) for names, e in delayed),
    )
    yield _counter(
        "delays_released",
        "Delayed messages that fell due, by outcome.",
        [*labels, "outcome"],
        (
            ((*names, label), e.releases.get(outcome, 0))
            for names, e in delayed
            for label, outcome in _RELEASE_OUTCOMES.items()
        ),
    )


def _queue_metrics(vhosts: list[VhostStatistics]) -> Iterator[Metric]:
    labels = ["vhost", "queue"]
    queues = [((v.name, name), q) for v in vhosts for name, q in v.queues.items()]
    yield _counter(
        "deliveries",
        "Messages handed to consumers, redeliveries included.",
        labels,
        ((names, q.deliveries) for names, q in queues),
    )
    yield _counter(
        "settlements",
        "Deliveries that a consumer acked, requeued, rejected or abandoned.",
        [*labels, "kind"],
        (
            ((*names, label), q.settlements.get(how, 0))
            for names, q in queues
            if q.deliveries or q.settlements
            for label, how in _SETTLEMENTS.items()
        ),
    )
    # Most queues never have these, so a series begins with its first message.
    yield _counter(
        "drops",
        "Messages that a queue's rules took out of it, by cause.",
        [*labels, "cause"],
        (((*names, CAUSES[why]), n) for names, q in queues for why, n in q.drops.items()),
    )
    yield _counter(
        "dead_letters",
        "Messages sent to a queue's dead-letter exchange, by outcome.",
        [*labels, "outcome"],
        (
            ((*names, label), q.dead_letters.get(outcome, 0))
            for names, q in queues
            if q.dead_letters
            for label, outcome in _PUBLISH_OUTCOMES.items()
        ),
    )
    for name, text, attribute in (
        ("queue_waiting_messages", "Messages out of sight after a requeue_after.", "waiting"),
        ("queue_leases", "Pulls that are not fully settled.", "leases"),
        ("queue_ready_messages", "Messages that wait for a consumer.", "ready"),
        ("queue_unacked_messages", "Messages that consumers have not settled.", "unacked"),
        ("queue_consumers", "Open subscriptions.", "consumers"),
        (
            "queue_oldest_message_age_seconds",
            "How long the oldest message has been in the queue.",
            "oldest_age_seconds",
        ),
    ):
        yield _gauge(name, text, labels, ((names, getattr(q, attribute)) for names, q in queues))


def _vhost_metrics(vhosts: list[VhostStatistics]) -> Iterator[Metric]:
    yield _counter(
        "refusals",
        "Published messages that were refused, by reason.",
        ["vhost", "reason"],
        (((v.name, reason.value), n) for v in vhosts for reason, n in v.refusals.items()),
    )
    for name, text, attribute in (
        ("commit_failures", "Failed commits, each followed by a replay.", "failed_commits"),
        ("duplicates", "Publishes whose idempotency key had been seen.", "duplicates"),
        ("replayed_messages", "Past messages that were sent again.", "replays"),
        ("redriven_messages", "Dead letters that were returned to their queues.", "redrives"),
        ("snapshots", "Snapshots completed.", "snapshots"),
        ("compactions", "Passes that have freed the space of old messages.", "compactions"),
    ):
        yield _counter(name, text, ["vhost"], (([v.name], getattr(v, attribute)) for v in vhosts))
    for name, text, attribute in (
        ("vhost_up", "1 while the virtual host serves.", "serving"),
        ("vhost_damaged", "1 once the virtual host's store is found damaged.", "damaged"),
        ("log_size_bytes", "Size of the store's file.", "log_bytes"),
        ("history_size_bytes", "Retained history, which --retain-bytes bounds.", "history_bytes"),
        ("disk_room_bytes", "Free disk space, plus what the store can reuse.", "room_bytes"),
        ("disk_min_free_bytes", "The room below which publishes are refused.", "min_free_bytes"),
        ("replay_duration_seconds", "How long state last took to rebuild.", "replay_seconds"),
    ):
        yield _gauge(name, text, ["vhost"], (([v.name], getattr(v, attribute)) for v in vhosts))
    for name, text, attribute in (
        ("commit_duration_seconds", "Time to write and sync a commit.", "commit_seconds"),
        ("commit_size_bytes", "Events and messages in a commit.", "commit_bytes"),
        ("delay_lateness_seconds", "From due time until routed and on disk.", "lateness_seconds"),
    ):
        yield _histogram(name, text, {v.name: getattr(v, attribute) for v in vhosts})


def _counter(name: str, text: str, labels: list[str], samples: _Samples) -> Metric:
    return _filled(CounterMetricFamily(f"exchanged_{name}", text, labels=labels), samples)


def _gauge(name: str, text: str, labels: list[str], samples: _Samples) -> Metric:
    return _filled(GaugeMetricFamily(f"exchanged_{name}", text, labels=labels), samples)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, samples: _Samples) -> Metric:
    for labels, value in samples:
        family.add_metric(list(labels), value)
    return family


def _histogram(name: str, text: str, by_vhost: dict[str, Histogram]) -> Metric:
    family = HistogramMetricFamily(f"exchanged_{name}", text, labels=["vhost"])
    for vhost, histogram in by_vhost.items():
        bounds = [*map(floatToGoString, histogram.bounds), "+Inf"]
        buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
        family.add_metric([vhost], buckets, histogram.sum)
    return family
