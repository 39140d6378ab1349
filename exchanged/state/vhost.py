"""A virtual host's state. Only `apply` changes it, both while serving and in a replay."""

from collections.abc import Collection, Iterable

from exchanged import limits
from exchanged.errors import Reason, Refused, quote
from exchanged.routing.cache import Routes
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Binding, Destination
from exchanged.routing.walk import Route
from exchanged.state import runs
from exchanged.state.events import queues_of
from exchanged.state.fifo_queue import FifoQueue
from exchanged.state.queue import Queue
from exchanged.state.queue_settings import logged_settings
from exchanged.state.runs import Runs
from exchanged.state.sequence_set import SequenceSet
from exchanged.v1 import topology_pb2
from exchanged.v1.event_pb2 import Event, Hold, Pass, Portion

QUEUE_KINDS: dict[str, type[Queue]] = {"fifo": FifoQueue}
DEFAULT_EXCHANGE = ""
BUILT_IN = {
    DEFAULT_EXCHANGE: "direct",
    "amq.direct": "direct",
    "amq.topic": "topic",
    "amq.fanout": "fanout",
    "amq.headers": "headers",
    "amq.match": "headers",
}
# If more than this many queues receive the same messages, and the runs of those messages have more
# than this many edges, the sequences are encoded once and the queues share them.
_WORTH_SHARING = 16
_LONGEST_LIST = 64


class State:
    def __init__(self, name: str) -> None:
        self.name = name
        self.exchanges = {
            name: Exchange(topology_pb2.Exchange(name=name, type=kind))
            for name, kind in BUILT_IN.items()
        }
        self.queues: dict[str, Queue] = {}
        # The number of messages in each delayed exchange. Their sequences and due times are on
        # disk.
        self.held: dict[str, int] = {}
        self.epochs: dict[str, int] = {}
        self.next_sequence = 1
        self.last_lease = 0
        self.binding_count = 0
        # Counts deleted exchanges and queues. A route found before a deletion may now be invalid.
        self.deletions = 0
        # The names of the queues with each of these settings, to avoid looking at all the queues.
        self.rejecting: set[str] = set()
        self.counting_bytes: set[str] = set()
        self.transient: set[str] = set()
        self.exclusive: set[str] = set()
        # The internal exchanges, which refuse publishes.
        self.internal: set[str] = set()
        self.publish_routes = Routes(self.exchanges, after_delay=False)
        self.release_routes = Routes(self.exchanges, after_delay=True)
        # The queues that the snapshot in progress has yet to save, as they were when it began.
        self.unsaved: dict[str, Queue] = {}
        self._bindings_to: dict[Destination, list[Binding] | dict[Binding, None]] = {}

    def exchange(self, name: str) -> Exchange:
        if name not in self.exchanges:
            raise self._missing(Reason.EXCHANGE_NOT_FOUND, "exchange", name)
        return self.exchanges[name]

    def queue(self, name: str) -> Queue:
        if name not in self.queues:
            raise self._missing(Reason.QUEUE_NOT_FOUND, "queue", name)
        return self.queues[name]

    def bindings_to(self, destination: Destination) -> Collection[Binding]:
        return self._bindings_to.get(destination, ())

    def transient_exchanges(self) -> list[str]:
        return [name for name, each in self.exchanges.items() if each.declaration.transient]

    def still_exists(self, route: Route) -> bool:
        """Whether everything that the route names is still there."""
        return (
            all(map(self.queues.__contains__, route.queues))
            and all(map(self.epochs.__contains__, route.delayed_exchanges))
            and all(map(self.exchanges.__contains__, (route.exchange, *route.missing_alternates)))
        )

    def _missing(self, reason: Reason, kind: str, name: str) -> Refused:
        limits.check_name(f"the {kind} name", name)
        return Refused(
            reason,
            f"there is no {kind} {quote(name)} in virtual host {quote(self.name)}; "
            "declare it first",
        )

    def apply(self, event: Event) -> None:
        match event.WhichOneof("kind"):
            case "published":
                self._place(event.published)
            case "delivered":
                delivered = event.delivered
                queue, sequences, size = self._unpack(delivered.messages)
                if lease := delivered.lease:
                    self.last_lease = max(self.last_lease, lease)
                queue.take(sequences, size, lease, lease and delivered.until)
            case "settled":
                settled = event.settled
                queue, sequences, size = self._unpack(settled.messages)
                queue.settle(sequences, size, settled.how, bool(settled.until), settled.lease)
            case "flagged":
                queue, sequences, _ = self._unpack(event.flagged)
                queue.mark_delivered(sequences)
            case "woken":
                queue, sequences, size = self._unpack(event.woken)
                queue.wake(sequences, size)
            case "dropped":
                queue, sequences, size = self._unpack(event.dropped.messages)
                queue.remove(sequences, size, event.dropped.why)
            case "dead_lettered":
                queue, sequences, _ = self._unpack(event.dead_lettered.messages)
                queue.remove_dead_letters(sequences, event.dead_lettered.why)
                self._place(event.dead_lettered.routed)
            case "redriven":
                queue, sequences, size = self._unpack(event.redriven.messages)
                queue.remove(sequences, size, None)
                self._place(event.redriven.routed)
            case "replayed":
                self._place(event.replayed.routed)
            case "released":
                self._count_delayed(event.released.holds, -1)
                self._place(event.released.routed)
            case "reheld":
                self._count_delayed(event.reheld.old, -1)
                self._count_delayed(event.reheld.new, +1)
            case "delays_cleared":
                self._begin_epoch(event.delays_cleared)
            case "queue_purged":
                self._to_change(event.queue_purged).purge()
            case _:
                self._change_topology(event)

    def _unpack(self, portion: Portion) -> tuple[Queue, Runs, int]:
        return self._to_change(portion.queue), runs.from_proto(portion.sequences), portion.bytes

    def _count_delayed(self, batches: Iterable[Hold], sign: int) -> None:
        for batch in batches:
            self.held[batch.exchange] += sign * batch.count

    def _begin_epoch(self, exchange: str) -> None:
        """Starts a new epoch, which invalidates all the delayed batches of the exchange."""
        self.held[exchange], self.epochs[exchange] = 0, self.next_sequence

    def _to_change(self, name: str) -> Queue:
        """Returns a queue for changing.

        If a snapshot has yet to save it, that gets a copy first.
        """
        queue = self.queues[name]
        if self.unsaved.get(name) is queue:
            self.unsaved[name] = queue.copy()
        return queue

    def _place(self, routed: Pass) -> None:
        if not routed.count:
            # A batch with no messages skips sequences that a cluster's database may have lost.
            self.next_sequence = max(self.next_sequence, routed.first_sequence)
        if routed.first_sequence != self.next_sequence:
            raise ValueError(f"sequence {routed.first_sequence} where {self.next_sequence} is next")
        self.next_sequence += routed.count
        # A slice of a repeated field is quicker to go through than the field itself.
        for queue_slice in routed.queued[:]:
            names, found, size = (
                queues_of(queue_slice),
                runs.from_proto(queue_slice.sequences),
                queue_slice.bytes,
            )
            is_shared = min(len(names), len(found)) > _WORTH_SHARING
            sequences: Runs | SequenceSet = SequenceSet.encoded(found) if is_shared else found
            for name in names:
                self._to_change(name).add(sequences, size)
        for expiry in routed.expiries[:]:
            for name in expiry.queues:
                self._to_change(name).has_own_ttls = True
        self._count_delayed(routed.held[:], +1)

    def _change_topology(self, event: Event) -> None:
        match event.WhichOneof("kind"):
            case "exchange_declared":
                self._add_exchange(Exchange(event.exchange_declared))
            case "exchange_deleted":
                self._remove_exchange(event.exchange_deleted)
            case "queue_declared":
                settings = logged_settings(event)
                queue = QUEUE_KINDS[settings.kind](event.queue_declared, settings)
                self._add_queue(queue, event.queue_declared)
            case "queue_deleted":
                self._remove_queue(event.queue_deleted)
            case "bound":
                self._bind(Binding.from_proto(event.bound))
            case "unbound":
                self._unbind(Binding.from_proto(event.unbound))
            case _:
                raise ValueError("an event of an unknown kind")

    def _add_exchange(self, exchange: Exchange) -> None:
        self.exchanges[exchange.name] = exchange
        if exchange.declaration.internal:
            self.internal.add(exchange.name)
        if exchange.delays:
            self._begin_epoch(exchange.name)
        self._forget_routes_through(exchange.name)

    def _remove_exchange(self, name: str) -> None:
        self._unbind_all_to(Destination("exchange", name))
        for binding in self.exchanges.pop(name).bindings:
            self._remove_inbound(binding)
        self.held.pop(name, None)
        self.epochs.pop(name, None)
        self.internal.discard(name)
        self.deletions += 1
        self._forget_routes_through(name)

    def _add_queue(self, queue: Queue, declaration: topology_pb2.Queue) -> None:
        self.queues[queue.name] = queue
        for names, wanted in (
            (self.rejecting, queue.settings.rejects_publishes),
            (self.counting_bytes, queue.settings.max_bytes is not None),
            (self.transient, declaration.transient),
            (self.exclusive, declaration.exclusive),
        ):
            if wanted:
                names.add(queue.name)
        self.exchanges[DEFAULT_EXCHANGE].router.add(_implicit_binding(queue.name))
        self._forget_routes_to(queue.name)

    def _remove_queue(self, name: str) -> None:
        self._unbind_all_to(Destination("queue", name))
        self.exchanges[DEFAULT_EXCHANGE].router.remove(_implicit_binding(name))
        del self.queues[name]
        for names in (self.rejecting, self.counting_bytes, self.transient, self.exclusive):
            names.discard(name)
        self.deletions += 1
        self._forget_routes_to(name)

    def _bind(self, binding: Binding) -> None:
        self.exchanges[binding.source].bind(binding)
        # A list takes less memory, but removing from a long one is slow, so it becomes a dict.
        inbound = self._bindings_to.setdefault(binding.destination, [])
        if isinstance(inbound, dict):
            inbound[binding] = None
        elif len(inbound) < _LONGEST_LIST:
            inbound.append(binding)
        else:
            self._bindings_to[binding.destination] = dict.fromkeys((*inbound, binding))
        self.binding_count += 1
        self._forget_routes_through(binding.source)

    def _unbind(self, binding: Binding) -> None:
        self.exchanges[binding.source].unbind(binding)
        self._remove_inbound(binding)
        self._forget_routes_through(binding.source)

    def _unbind_all_to(self, destination: Destination) -> None:
        inbound = self._bindings_to.pop(destination, ())
        for binding in inbound:
            self.exchanges[binding.source].unbind(binding)
        self.binding_count -= len(inbound)
        for source in {binding.source for binding in inbound}:
            self._forget_routes_through(source)

    def _remove_inbound(self, binding: Binding) -> None:
        inbound = self._bindings_to[binding.destination]
        if isinstance(inbound, dict):
            del inbound[binding]
        else:
            inbound.remove(binding)
        if not inbound:
            del self._bindings_to[binding.destination]
        self.binding_count -= 1

    def _forget_routes_through(self, exchange: str) -> None:
        self.publish_routes.forget_exchange(exchange)
        self.release_routes.forget_exchange(exchange)

    def _forget_routes_to(self, queue: str) -> None:
        self.publish_routes.forget_queue(queue)
        self.release_routes.forget_queue(queue)


def _implicit_binding(queue: str) -> Binding:
    return Binding(DEFAULT_EXCHANGE, Destination("queue", queue), queue)
