"""The metrics of virtual hosts. Their names and labels are public; docs/operating.md lists them.

There may be a million series. prometheus_client would make an object for each and encode them in
one call, and in a thread that would still take the GIL from the event loop. So the lines of
samples are written here, on the loop, in slices of a few milliseconds. They are the same in the
Prometheus and OpenMetrics text formats.
"""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, chain
from operator import attrgetter
from typing import Generic, Literal, TypeVar

from prometheus_client.core import Metric
from prometheus_client.utils import floatToGoString

from exchanged.engine.driver import Driver
from exchanged.engine.meters import Histogram
from exchanged.engine.statistics import (
    ExchangeStatistics,
    QueueStatistics,
    VhostStatistics,
    exchange_statistics,
    queue_statistics,
    vhost_statistics,
)
from exchanged.state.dead_letters import CAUSES
from exchanged.v1 import event_pb2, messaging_pb2

S = TypeVar("S")

_SLICE_SECONDS = 0.002
# The loop must really sleep between slices. If it only polls, it takes the GIL back before the
# threads that commit and that serve gRPC can wake up, and they starve.
_PAUSE_SECONDS = 0.001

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

# Each metric without its samples, and the lines of those samples in pieces.
Page = list[tuple[Metric, list[bytes]]]


@dataclass(frozen=True, slots=True)
class _Family(Generic[S]):
    kind: Literal["counter", "gauge", "histogram"]
    name: str
    help: str
    # It returns None for no series, and a dictionary for a series with each value of a label.
    read: Callable[[S], float | Histogram | dict[str, int] | None]
    # For a dictionary: the writer's labels, and then the label that its keys are values of.
    labels: Sequence[str] = ()


def _named(counts: Mapping[int, int], names: Mapping[str, int]) -> dict[str, int]:
    return {name: counts.get(number, 0) for name, number in names.items()}


# fmt: off
def _exchange_writer() -> "_Writer[ExchangeStatistics]":
    labels = ["vhost", "exchange"]
    families: list[_Family[ExchangeStatistics]] = [
        _Family("counter", "publishes",
                "Messages stored, by the exchange that they were published to and their outcome.",
                lambda e: _named(e.meters.publishes, _PUBLISH_OUTCOMES),
                [*labels, "outcome"]),
        _Family("counter", "missing_alternates",
                "Messages that an exchange could not pass on because its alternate does not exist.",
                lambda e: e.meters.missing_alternates),
        _Family("gauge", "delays_pending", "Messages that a delayed exchange holds.",
                lambda e: e.delayed),
        _Family("counter", "delays_cancelled", "Delayed messages that were cancelled.",
                lambda e: None if e.delayed is None else e.meters.cancels),
        _Family("counter", "delays_released", "Delayed messages that fell due, by outcome.",
                lambda e: None if e.delayed is None
                else _named(e.meters.releases, _RELEASE_OUTCOMES),
                [*labels, "outcome"]),
    ]
    return _Writer(labels, families)


def _queue_writer() -> "_Writer[QueueStatistics]":
    labels = ["vhost", "queue"]
    families: list[_Family[QueueStatistics]] = [
        _Family("counter", "deliveries", "Messages handed to consumers, redeliveries included.",
                lambda q: q.meters.deliveries),
        # Many queues never have the next three, so each series begins with its first message.
        _Family("counter", "settlements",
                "Deliveries that a consumer acked, requeued, rejected or abandoned.",
                lambda q: _named(q.meters.settlements, _SETTLEMENTS)
                if q.meters.deliveries or q.meters.settlements else None,
                [*labels, "kind"]),
        _Family("counter", "drops", "Messages that a queue's rules took out of it, by cause.",
                lambda q: {CAUSES[why]: count for why, count in q.meters.drops.items()},
                [*labels, "cause"]),
        _Family("counter", "dead_letters",
                "Messages sent to a queue's dead-letter exchange, by outcome.",
                lambda q: _named(q.meters.dead_letters, _PUBLISH_OUTCOMES)
                if q.meters.dead_letters else None,
                [*labels, "outcome"]),
    ]
    for name, text, attribute in (
        ("queue_waiting_messages", "Messages out of sight after a requeue_after.", "waiting"),
        ("queue_leases", "Pulls that are not fully settled.", "leases"),
        ("queue_ready_messages", "Messages that wait for a consumer.", "ready"),
        ("queue_unacked_messages", "Messages that consumers have not settled.", "unacked"),
        ("queue_consumers", "Open subscriptions.", "consumers"),
        ("queue_oldest_message_age_seconds", "How long the oldest message has been in the queue.",
         "oldest_age_seconds"),
    ):
        families.append(_Family("gauge", name, text, attrgetter(attribute)))
    return _Writer(labels, families)


def _vhost_writer() -> "_Writer[VhostStatistics]":
    labels = ["vhost"]
    families: list[_Family[VhostStatistics]] = [
        _Family("counter", "refusals", "Published messages that were refused, by reason.",
                lambda v: {reason.value: n for reason, n in v.meters.refusals.items()},
                [*labels, "reason"]),
        _Family("counter", "commit_failures", "Failed commits, each followed by a replay.",
                lambda v: v.meters.failed_commits),
        _Family("counter", "duplicates", "Publishes whose idempotency key had been seen.",
                lambda v: v.meters.duplicates),
        _Family("counter", "replayed_messages", "Past messages that were sent again.",
                lambda v: v.meters.replays),
        _Family("counter", "redriven_messages", "Dead letters that were returned to their queues.",
                lambda v: v.meters.redrives),
        _Family("counter", "snapshots", "Snapshots completed.", lambda v: v.meters.snapshots),
        _Family("counter", "compactions", "Passes that have freed the space of old messages.",
                lambda v: v.meters.compactions),
        _Family("gauge", "vhost_up", "1 while the virtual host serves.", lambda v: v.serving),
        _Family("gauge", "vhost_damaged", "1 once the virtual host's store is found damaged.",
                lambda v: v.damaged),
        _Family("gauge", "log_size_bytes", "Size of the store's file.", lambda v: v.log_bytes),
        _Family("gauge", "history_size_bytes", "Retained history, which --retain-bytes bounds.",
                lambda v: v.history_bytes),
        _Family("gauge", "disk_room_bytes", "Free disk space, plus what the store can reuse.",
                lambda v: v.room_bytes),
        _Family("gauge", "disk_min_free_bytes", "The room below which publishes are refused.",
                lambda v: v.min_free_bytes),
        _Family("gauge", "replay_duration_seconds", "How long state last took to rebuild.",
                lambda v: v.meters.replay_seconds),
        _Family("histogram", "commit_duration_seconds", "Time to write and sync a commit.",
                lambda v: v.meters.commit_seconds),
        _Family("histogram", "commit_size_bytes", "Events and messages in a commit.",
                lambda v: v.meters.commit_bytes),
        _Family("histogram", "delay_lateness_seconds", "From due time until routed and on disk.",
                lambda v: v.meters.lateness_seconds),
    ]
    return _Writer(labels, families)
# fmt: on


async def page(drivers: Iterable[Driver]) -> Page:
    """Builds every series afresh, so those of a deleted queue simply end. The figures of one queue
    or exchange are from one moment, but those of two may be from different moments."""
    exchanges, queues, vhosts = _exchange_writer(), _queue_writer(), _vhost_writer()
    began = time.monotonic()
    for driver in list(drivers):
        vhosts.add(vhost_statistics(driver), driver.name)
        subjects: Iterable[ExchangeStatistics | QueueStatistics] = chain(
            exchange_statistics(driver), queue_statistics(driver, time.time_ns())
        )
        for each in subjects:
            if isinstance(each, QueueStatistics):
                queues.add(each, driver.name, each.name)
            else:
                exchanges.add(each, driver.name, each.name)
            if time.monotonic() - began > _SLICE_SECONDS:
                exchanges.flush()
                queues.flush()
                vhosts.flush()
                await asyncio.sleep(_PAUSE_SECONDS)
                began = time.monotonic()
    return [*exchanges.finish(), *queues.finish(), *vhosts.finish()]


class _Writer(Generic[S]):
    """Collects the lines of some families, one queue, exchange or virtual host at a time."""

    def __init__(self, labels: list[str], families: list[_Family[S]]) -> None:
        self._labels = labels
        self._page: Page = [(Metric(f"exchanged_{f.name}", f.help, f.kind), []) for f in families]
        self._lines: list[tuple[_Family[S], str, list[str]]] = [
            (family, f"exchanged_{family.name}" + "_total" * (family.kind == "counter"), [])
            for family in families
        ]

    def add(self, subject: S, *values: str) -> None:
        """`values` are those of the writer's labels."""
        labels = sorted(map(_label, self._labels, values))
        joined = ",".join(labels)
        for family, name, lines in self._lines:
            value = family.read(subject)
            if isinstance(value, dict):
                for text, count in value.items():
                    lines.append(_line(name, count, _label(family.labels[-1], text), *labels))
            elif isinstance(value, Histogram):
                bounds = [*map(_number, value.bounds), "+Inf"]
                for bound, count in zip(bounds, accumulate(value.counts), strict=True):
                    lines.append(_line(f"{name}_bucket", count, _label("le", bound), *labels))
                lines.append(_line(f"{name}_count", sum(value.counts), *labels))
                lines.append(_line(f"{name}_sum", value.sum, *labels))
            elif value is not None:
                lines.append(f"{name}{{{joined}}} {_number(value)}\n")

    def flush(self) -> None:
        for (_, _, lines), (_, pieces) in zip(self._lines, self._page, strict=True):
            if lines:
                pieces.append("".join(lines).encode())
                lines.clear()

    def finish(self) -> Page:
        self.flush()
        return self._page


_number: Callable[[float], str] = lru_cache(maxsize=1024)(floatToGoString)


def _line(name: str, value: float, *labels: str) -> str:
    return f"{name}{{{','.join(sorted(labels))}}} {_number(value)}\n"


def _label(name: str, value: str) -> str:
    escaped = value.replace("\\", "\\\\").replace("\n", "\\n").replace('"', '\\"')
    return f'{name}="{escaped}"'
