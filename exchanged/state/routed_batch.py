"""Records how a batch of messages was routed, in the `Pass` message of an event."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, pairwise
from operator import is_not, ne
from typing import TypeAlias

from xxhash import xxh3_64_intdigest

from exchanged.errors import Reason, Refused
from exchanged.routing.cache import Lookups
from exchanged.routing.walk import Route
from exchanged.state import projection, runs
from exchanged.state.capacity import body_size
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1 import messaging_pb2
from exchanged.v1.event_pb2 import Event, Key, Pass

# The most messages in a delayed batch (a `Hold`), which all have the same due time. A batch is
# released all at once, so it must be small.
DELAYED_BATCH_SIZE = 256
# The most messages with differing TTLs in an `Expiry`, which is likewise taken apart all at once.
_SHARED_EXPIRY_SIZE = 256

Outcome: TypeAlias = messaging_pb2.Outcome.ValueType


@dataclass(slots=True)
class RoutedBatch:
    event: Event
    first_sequence: int
    outcomes: list[Outcome]
    # The sequences that took each route.
    routes: dict[Route, Runs]
    # These two are keyed by the index of the message.
    refusals: dict[int, Refused] = field(default_factory=dict)
    duplicates: dict[int, Key] = field(default_factory=dict)

    @property
    def count_before_halt(self) -> int:
        """The number of messages before the first refusal. Refusals by a full queue are ignored."""
        if not self.refusals:
            return len(self.outcomes)
        fatal = (n for n, why in self.refusals.items() if why.reason is not Reason.QUEUE_FULL)
        return min(fatal, default=len(self.outcomes))

    def stored(self, messages: list[bytes]) -> tuple[Runs, list[bytes]]:
        """Returns the sequences and the messages that are neither refused nor duplicates."""
        first = self.first_sequence
        sequences = [first, first + len(messages)]
        if not (self.refusals or self.duplicates):
            return sequences, messages
        unstored = self.refusals.keys() | self.duplicates.keys()
        sequences = runs.toggle(sequences, runs.of([first + index for index in unstored]))
        return sequences, [each for index, each in enumerate(messages) if index not in unstored]

    def part(self, indexes: range) -> "RoutedBatch":
        """Returns the results for a range of the messages, with indexes relative to its start."""
        start = indexes.start
        outcomes = self.outcomes[start : indexes.stop]
        part = RoutedBatch(self.event, self.first_sequence + start, outcomes, {}, {}, {})
        if self.refusals:
            part.refusals = {n - start: self.refusals[n] for n in indexes if n in self.refusals}
        if self.duplicates:
            found = self.duplicates
            part.duplicates = {n - start: found[n] for n in indexes if n in found}
        return part


def outcome_of(route: Route | None) -> Outcome:
    if route is None:
        return messaging_pb2.OUTCOME_REFUSED
    if route.queues:
        return messaging_pb2.OUTCOME_ROUTED
    return (
        messaging_pb2.OUTCOME_DELAYED if route.delayed_exchanges else messaging_pb2.OUTCOME_UNROUTED
    )


def id_hash(message_id: str) -> int:
    return xxh3_64_intdigest(message_id.encode()) | 1 if message_id else 0


def grace_of(ttl: int) -> int:
    """The largest power of two that is at most half the TTL, or 0.

    An `Expiry` for differing TTLs is due this long after its messages were routed, and so at least
    this long before any of them expires.
    """
    return 1 << ttl.bit_length() >> 2


def _sequences_by_route(routes: Sequence[Route | None], first: int) -> dict[Route | None, Runs]:
    starts = list(compress(range(len(routes)), map(is_not, routes, [..., *routes])))
    found: defaultdict[Route | None, Runs] = defaultdict(list)
    for start, end in pairwise([*starts, len(routes)]):
        found[routes[start]] += first + start, first + end
    return found


def _queues_by_routes(routes: Collection[Route]) -> Mapping[tuple[Route, ...], Sequence[str]]:
    """Groups the queues that are reached by the same routes, and so get the same messages."""
    reached_by: defaultdict[str, list[Route]] = defaultdict(list)
    for route in routes:
        for queue in route.queues:
            reached_by[queue].append(route)
    groups: defaultdict[tuple[Route, ...], list[str]] = defaultdict(list)
    for queue, its_routes in reached_by.items():
        groups[tuple(its_routes)].append(queue)
    return groups


def _id_hashes(messages: Sequence[bytes]) -> list[int]:
    """Returns a hash of each message's id, or an empty list if none of them has an id."""
    frame = projection.frame_of(messages)
    if not projection.fields_in(frame).HasField("message_id"):
        return []
    return [id_hash(each.message_id) for each in projection.labels_in(frame)]


def _equal_delays(delays: list[int], start: int, end: int, most: int) -> Iterator[tuple[int, int]]:
    """Cuts these indexes into ranges of at most `most` that each have one delay."""
    these = delays[start:end]
    changes = compress(range(start, end), map(ne, these, [None, *these]))
    for low, high in pairwise([*changes, end]):
        while high - low > most:
            yield low, low + most
            low += most
        yield low, high


class RoutedBatchWriter:
    """Fills in one `Pass`. It handles consecutive messages with the same route together."""

    def __init__(
        self, state: State, event: Event, routed: Pass, messages: Sequence[bytes], now: int
    ) -> None:
        """`routed` is the part of `event` to fill in."""
        self._state = state
        self._event = event
        self._routed = routed
        self._messages = messages
        self._now = now
        self._first = state.next_sequence

    def write(
        self,
        routes: Sequence[Route | None],
        ttls: Mapping[int, int],
        any_ids: bool = True,
        lookups: Lookups | None = None,
    ) -> RoutedBatch:
        """Records the routes and TTLs, which are both indexed by message.

        A message without a route uses up a sequence, and nothing else is recorded for it.
        `lookups` saves reading the delays again.
        """
        first, count = self._first, len(routes)
        self._routed.first_sequence, self._routed.count = first, count
        if count and (route := routes[0]) and routes.count(route) == count:
            taken, outcomes = {route: [first, first + count]}, [outcome_of(route)] * count
            self._enqueue(route.queues, taken[route])
        else:
            by_route = _sequences_by_route(routes, first)
            outcome = {route: outcome_of(route) for route in by_route}
            outcomes = list(map(outcome.__getitem__, routes))
            taken = {route: sequences for route, sequences in by_route.items() if route}
            for routes_in, queues in _queues_by_routes(taken).items():
                self._enqueue(queues, runs.join([taken[route] for route in routes_in]))
        for route in taken:
            if route.delayed_exchanges or route.cycles or not route.queues:
                self._write_unqueued(taken)
                self._delay(taken, any_ids, lookups)
                break
        if ttls:
            self._expire(routes, ttls)
        return RoutedBatch(self._event, first, outcomes, taken, {}, {})

    def _enqueue(self, queues: Sequence[str], sequences: Runs) -> None:
        if not queues:
            return
        queue_slice = self._routed.queued.add()
        queue_slice.queue = queues[0]
        if len(queues) > 1:
            queue_slice.other_queues.extend(queues[1:])
        queue_slice.sequences.steps.extend(runs.steps(sequences))
        if (counting := self._state.counting_bytes) and not counting.isdisjoint(queues):
            messages = (self._messages[each - self._first] for each in runs.each(sequences))
            queue_slice.bytes = sum(map(body_size, messages))

    def _write_unqueued(self, taken: Mapping[Route, Runs]) -> None:
        """Records the messages that went nowhere, and those that a cycle kept out of a queue."""
        cycles: dict[str, list[Runs]] = {}
        unrouted: list[Runs] = []
        for route, sequences in taken.items():
            for queue in route.cycles:
                cycles.setdefault(queue, []).append(sequences)
            if not (route.queues or route.delayed_exchanges):
                unrouted.append(sequences)
        for queue, parts in cycles.items():
            self._routed.cycles.add(queue=queue, sequences=runs.to_proto(runs.join(parts)))
        if unrouted:
            self._routed.unrouted.CopyFrom(runs.to_proto(runs.join(unrouted)))

    def _delay(self, taken: Mapping[Route, Runs], any_ids: bool, lookups: Lookups | None) -> None:
        if not (delayed := [route for route in taken if route.delayed_exchanges]):
            return
        messages = self._messages
        delays = (
            lookups.delays() if lookups else projection.delays_in(projection.frame_of(messages))
        )
        ids = _id_hashes(messages) if any_ids else []
        for route in delayed:
            # A batch is released all at once, so two batches with the same messages would release
            # them out of order. If several exchanges delay a message, it gets batches of its own.
            size = DELAYED_BATCH_SIZE if len(route.delayed_exchanges) == 1 else 1
            edges = [edge - self._first for edge in taken[route]]
            for exchange in route.delayed_exchanges:
                for start, end in zip(edges[::2], edges[1::2], strict=True):
                    self._hold(exchange, _equal_delays(delays, start, end, size), delays, ids)

    def _hold(
        self, exchange: str, ranges: Iterable[tuple[int, int]], delays: list[int], ids: list[int]
    ) -> None:
        add, epoch = self._routed.held.add, self._state.epochs[exchange]
        is_dead = self._event.HasField("dead_lettered")
        for start, end in ranges:
            hold = add()
            hold.exchange, hold.epoch, hold.due = exchange, epoch, self._now + delays[start]
            hold.first_sequence, hold.count = self._first + start, end - start
            if is_dead:
                hold.dead_letters = True
            if ids and any(ids[start:end]):
                hold.ids.extend(ids[start:end])

    def _expire(self, routes: Sequence[Route | None], ttls: Mapping[int, int]) -> None:
        alike: defaultdict[tuple[Route | None, int], list[int]] = defaultdict(list)
        for index, ttl in ttls.items():
            # TTLs of the same bit length have the same grace, and those without one are equal.
            alike[routes[index], ttl.bit_length()].append(index)
        for (route, _), indexes in alike.items():
            if route and route.queues:
                self._add_expiries(route, indexes, list(map(ttls.__getitem__, indexes)))

    def _add_expiries(self, route: Route, indexes: list[int], ttls: list[int]) -> None:
        grace = grace_of(ttls[0]) if ttls.count(ttls[0]) < len(ttls) else 0
        size = _SHARED_EXPIRY_SIZE if grace else len(ttls)
        for start in range(0, len(ttls), size):
            sequences = [self._first + edge for edge in runs.of(indexes[start : start + size])]
            self._routed.expiries.add(
                due=self._now + (grace or ttls[0]),
                sequences=runs.to_proto(sequences),
                queues=route.queues,
                grace=grace,
                later=[ttl - grace for ttl in ttls[start : start + size]] if grace else None,
            )
