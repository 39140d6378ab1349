"""A virtual host's state, and `apply`: the only way that it changes, live or in replay."""

from collections.abc import Callable, Iterable

from exchanged import limits
from exchanged.errors import Reason, Refused, quote
from exchanged.routing.cache import Routes
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Binding, Destination
from exchanged.state import runs
from exchanged.state.events import pass_of, portion_of
from exchanged.state.queue import Queue
from exchanged.v1 import topology_pb2
from exchanged.v1.event_pb2 import Event, Hold, Pass, Portion

DEFAULT_EXCHANGE = ""
BUILT_IN = {
    DEFAULT_EXCHANGE: "direct",
    "amq.direct": "direct",
    "amq.topic": "topic",
    "amq.fanout": "fanout",
    "amq.headers": "headers",
    "amq.match": "headers",
}


class State:
    def __init__(self, name: str) -> None:
        self.name = name
        self.exchanges = {
            name: Exchange(topology_pb2.Exchange(name=name, type=kind))
            for name, kind in BUILT_IN.items()
        }
        self.queues: dict[str, Queue] = {}
        # How many messages each delayed exchange holds. Which, and until when, is on disk.
        self.held: dict[str, int] = {}
        self.epochs: dict[str, int] = {}
        self.next_sequence = 1
        self.last_lease = 0
        self.binding_count = 0
        # The queues with these settings, so that the others cost nothing.
        self.rejecting: set[str] = set()
        self.counting_bytes: set[str] = set()
        self.with_ttl: set[str] = set()
        self.transient: set[str] = set()
        self.exclusive: set[str] = set()
        # Exchanges.
        self.internal: set[str] = set()
        self.publish_routes = Routes(self.exchanges, served=False)
        self.release_routes = Routes(self.exchanges, served=True)
        # The queues that a snapshot under way has yet to save, as they were when it began.
        self.unsaved: dict[str, Queue] = {}
        self._bindings_to: dict[Destination, list[Binding]] = {}

    def exchange(self, name: str) -> Exchange:
        if name not in self.exchanges:
            raise self._missing(Reason.EXCHANGE_NOT_FOUND, "exchange", name)
        return self.exchanges[name]

    def queue(self, name: str) -> Queue:
        if name not in self.queues:
            raise self._missing(Reason.QUEUE_NOT_FOUND, "queue", name)
        return self.queues[name]

    def bindings_to(self, destination: Destination) -> list[Binding]:
        return self._bindings_to.get(destination, [])

    def _missing(self, reason: Reason, kind: str, name: str) -> Refused:
        limits.check_name(f"the {kind} name", name)
        return Refused(
            reason,
            f"there is no {kind} {quote(name)} in virtual host {quote(self.name)}; "
            "declare it first",
        )

    def apply(self, event: Event) -> None:
        kind = event.WhichOneof("kind")
        if moved := portion_of(event):
            self._move(event, moved)
        elif kind == "released":
            self._count_holds(event.released.holds, -1)
        elif kind == "reheld":
            self._count_holds(event.reheld.old, -1)
            self._count_holds(event.reheld.new, +1)
        elif kind == "delays_cleared":
            self._begin_epoch(event.delays_cleared)
        elif kind == "queue_purged":
            self._to_change(event.queue_purged).purge()
        elif kind not in ("published", "replayed"):
            self._change_topology(event)
            self.publish_routes.forget()
            self.release_routes.forget()
        if routed := pass_of(event):
            self._place(routed)

    def _move(self, event: Event, moved: Portion) -> None:
        queue, sequences = self._to_change(moved.queue), runs.from_proto(moved.sequences)
        match event.WhichOneof("kind"):
            case "delivered":
                queue.deliver(sequences, moved.bytes, event.delivered.lease, event.delivered.until)
                self.last_lease = max(self.last_lease, event.delivered.lease)
            case "settled":
                settled = event.settled
                queue.settle(
                    sequences, moved.bytes, settled.how, bool(settled.until), settled.lease
                )
            case "woken":
                queue.wake(sequences, moved.bytes)
            case "dropped":
                queue.drop(sequences, moved.bytes, event.dropped.why)
            case "redriven":
                queue.drop(sequences, moved.bytes, None)
            case "dead_lettered":
                queue.bury(sequences, event.dead_lettered.why)

    def _count_holds(self, holds: Iterable[Hold], sign: int) -> None:
        for hold in holds:
            self.held[hold.exchange] += sign * hold.count

    def _begin_epoch(self, exchange: str) -> None:
        self.held[exchange], self.epochs[exchange] = 0, self.next_sequence

    def _to_change(self, name: str) -> Queue:
        queue = self.queues[name]
        if self.unsaved.get(name) is queue:
            self.unsaved[name] = queue.copy()
        return queue

    def _place(self, routed: Pass) -> None:
        if not routed.count:
            # A pass without messages skips sequences that a cluster's database may have lost.
            self.next_sequence = max(self.next_sequence, routed.first_sequence)
        if routed.first_sequence != self.next_sequence:
            raise ValueError(f"sequence {routed.first_sequence} where {self.next_sequence} is next")
        self.next_sequence += routed.count
        for portion in routed.queued:
            self._to_change(portion.queue).enqueue(
                runs.from_proto(portion.sequences), portion.bytes
            )
        for expiry in routed.expiries:
            for name in expiry.queues:
                self._to_change(name).has_own_ttls = True
        self._count_holds(routed.held, +1)

    def _change_topology(self, event: Event) -> None:
        match event.WhichOneof("kind"):
            case "exchange_declared":
                exchange = Exchange(event.exchange_declared)
                self.exchanges[exchange.name] = exchange
                if exchange.declaration.internal:
                    self.internal.add(exchange.name)
                if exchange.delays:
                    self._begin_epoch(exchange.name)
            case "exchange_deleted":
                name = event.exchange_deleted
                self._unbind_all_to(Destination("exchange", name))
                for destination in {each.destination for each in self.exchanges.pop(name).bindings}:
                    self._keep_inbound(destination, lambda each: each.source != name)
                self.held.pop(name, None)
                self.epochs.pop(name, None)
                self.internal.discard(name)
            case "queue_declared":
                queue = Queue(event.queue_declared)
                self.queues[queue.name] = queue
                for names, wanted in (
                    (self.rejecting, queue.settings.rejects_publishes),
                    (self.counting_bytes, queue.settings.max_bytes is not None),
                    (self.with_ttl, queue.settings.ttl is not None),
                    (self.transient, event.queue_declared.transient),
                    (self.exclusive, event.queue_declared.exclusive),
                ):
                    names.update([queue.name] * wanted)
                self.exchanges[DEFAULT_EXCHANGE].router.add(_implicit_binding(queue.name))
            case "queue_deleted":
                name = event.queue_deleted
                self._unbind_all_to(Destination("queue", name))
                self.exchanges[DEFAULT_EXCHANGE].router.remove(_implicit_binding(name))
                del self.queues[name]
                for names in (self.rejecting, self.counting_bytes, self.with_ttl):
                    names.discard(name)
                self.transient.discard(name)
                self.exclusive.discard(name)
            case "bound":
                binding = Binding.from_proto(event.bound)
                self.exchanges[binding.source].bind(binding)
                self._bindings_to.setdefault(binding.destination, []).append(binding)
                self.binding_count += 1
            case "unbound":
                binding = Binding.from_proto(event.unbound)
                self.exchanges[binding.source].unbind(binding)
                self._keep_inbound(binding.destination, binding.__ne__)
            case _:
                raise ValueError("an event of an unknown kind")

    def _unbind_all_to(self, destination: Destination) -> None:
        for binding in self._bindings_to.pop(destination, ()):
            self.exchanges[binding.source].unbind(binding)
            self.binding_count -= 1

    def _keep_inbound(self, destination: Destination, keep: Callable[[Binding], bool]) -> None:
        inbound = self._bindings_to.pop(destination)
        if kept := list(filter(keep, inbound)):
            self._bindings_to[destination] = kept
        self.binding_count -= len(inbound) - len(kept)


def _implicit_binding(queue: str) -> Binding:
    return Binding(DEFAULT_EXCHANGE, Destination("queue", queue), queue)
