"""A virtual host's state, and `apply`: the only way that it changes, live or in replay."""

from collections.abc import Callable

from exchanged import limits
from exchanged.errors import Reason, Refused, quote
from exchanged.routing.exchange import Exchange
from exchanged.routing.router import Binding, Destination
from exchanged.routing.walk import Routes
from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.v1 import topology_pb2
from exchanged.v1.event_pb2 import Event, Pass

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
        self.next_sequence = 1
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
        match event.WhichOneof("kind"):
            case "published":
                self._place(event.published)
            case "delivered":
                delivered = event.delivered
                self._to_change(delivered.queue).deliver(runs.from_proto(delivered.sequences))
            case "settled":
                settled = event.settled.messages
                sequences = runs.from_proto(settled.sequences)
                self._to_change(settled.queue).settle(sequences, event.settled.how)
            case "released":
                for hold in event.released.holds:
                    self.held[hold.exchange] -= hold.count
                self._place(event.released.routed)
            case "queue_purged":
                self._to_change(event.queue_purged).purge()
            case _:
                self._change_topology(event)
                self.publish_routes.forget()
                self.release_routes.forget()

    def _to_change(self, name: str) -> Queue:
        queue = self.queues[name]
        if self.unsaved.get(name) is queue:
            self.unsaved[name] = queue.copy()
        return queue

    def _place(self, routed: Pass) -> None:
        if routed.first_sequence != self.next_sequence:
            raise ValueError(f"sequence {routed.first_sequence} where {self.next_sequence} is next")
        self.next_sequence += routed.count
        for portion in routed.queued:
            self._to_change(portion.queue).ready.add(runs.from_proto(portion.sequences))
        for hold in routed.held:
            self.held[hold.exchange] += hold.count

    def _change_topology(self, event: Event) -> None:
        match event.WhichOneof("kind"):
            case "exchange_declared":
                exchange = Exchange(event.exchange_declared)
                self.exchanges[exchange.name] = exchange
                if exchange.delays:
                    self.held[exchange.name] = 0
            case "exchange_deleted":
                name = event.exchange_deleted
                self._unbind_all_to(Destination("exchange", name))
                for destination in {each.destination for each in self.exchanges.pop(name).bindings}:
                    self._keep_inbound(destination, lambda each: each.source != name)
                self.held.pop(name, None)
            case "queue_declared":
                queue = Queue(event.queue_declared)
                self.queues[queue.name] = queue
                self.exchanges[DEFAULT_EXCHANGE].router.add(_implicit_binding(queue.name))
            case "queue_deleted":
                name = event.queue_deleted
                self._unbind_all_to(Destination("queue", name))
                self.exchanges[DEFAULT_EXCHANGE].router.remove(_implicit_binding(name))
                del self.queues[name]
            case "bound":
                binding = Binding.from_proto(event.bound)
                self.exchanges[binding.source].bind(binding)
                self._bindings_to.setdefault(binding.destination, []).append(binding)
            case "unbound":
                binding = Binding.from_proto(event.unbound)
                self.exchanges[binding.source].unbind(binding)
                self._keep_inbound(binding.destination, binding.__ne__)
            case _:
                raise ValueError("an event of an unknown kind")

    def _unbind_all_to(self, destination: Destination) -> None:
        for binding in self._bindings_to.pop(destination, ()):
            self.exchanges[binding.source].unbind(binding)

    def _keep_inbound(self, destination: Destination, keep: Callable[[Binding], bool]) -> None:
        if kept := list(filter(keep, self._bindings_to.pop(destination))):
            self._bindings_to[destination] = kept


def _implicit_binding(queue: str) -> Binding:
    return Binding(DEFAULT_EXCHANGE, Destination("queue", queue), queue)
