"""What a virtual host must do, one command at a time. It shares no code with the broker."""

from typing import NamedTuple

from tests.simulation.queue_model import Delivery, Queue
from tests.simulation.topology_model import BUILT_IN, Refusal, Topology, delay_ns

BODY_LIMIT = 100_000


class Delay(NamedTuple):
    """They sort in the order in which they must end."""

    due: int
    sequence: int
    exchange: str
    delivery: Delivery


class Model:
    def __init__(self):
        self.queues = {}
        self.topology = Topology(self.queues)
        self.delays = []
        self.next_sequence = 1
        self._settled = []
        self._now = 0
        self._landings = {}

    @property
    def consumers(self):
        return [consumer for queue in self.queues.values() for consumer in queue.consumers]

    def has_work(self, now):
        return bool(self._settled) or any(delay.due <= now for delay in self.delays)

    def begin_turn(self, now, landings):
        """`landings` is where the broker put each new sequence. The model checks every one, but
        cannot foretell them, since it does not know what a hash picks."""
        self._now, self._landings = now, landings
        for queue, sequence, how in self._settled:
            if how == "requeue":
                queue.put_back(sequence, counts=True)
            else:
                del queue.out[sequence]
        self._settled.clear()

    def release_delays(self):
        due = sorted(delay for delay in self.delays if delay.due <= self._now)
        self.delays = [delay for delay in self.delays if delay.due > self._now]
        for delay in due:
            again = delay.delivery._replace(sequence=self.next_sequence, origin=delay.sequence)
            self._route(delay.exchange, again, served=True)

    def go_down(self, reason):
        self._settled.clear()
        for queue in self.queues.values():
            queue.end_consumers(reason)

    def publish(self, messages, all_or_nothing):
        """The first sequence, and for each message its outcome or the reason for its refusal."""
        refusals = [self._refusal(message) for message in messages]
        if all_or_nothing and any(refusals):
            raise Refusal(next(filter(None, refusals)))
        first, outcomes = self.next_sequence, []
        for message, refusal in zip(messages, refusals, strict=True):
            if refusal:
                assert self.next_sequence not in self._landings, f"{message} was not refused"
                self.next_sequence += 1
            delivery = Delivery(self.next_sequence, message, self._now)
            outcomes.append(refusal or self._route(message.exchange, delivery, served=False))
        return first, outcomes

    def _refusal(self, message):
        if len(message.body) > BODY_LIMIT:
            return "MESSAGE_TOO_LARGE"
        return None if message.exchange in self.topology.exchanges else "EXCHANGE_NOT_FOUND"

    def _route(self, start, delivery, served):
        sequence, message = delivery.sequence, delivery.message
        self.next_sequence += 1
        landing = self._landings.get(sequence)
        self.topology.confirm(start, message, served, landing)
        if landing is None:
            return "INVALID_DELAY"
        for name in landing.queues:
            self.queues[name].ready[sequence] = delivery
        for name in sorted(landing.holders):
            self.delays.append(Delay(self._now + delay_ns(message), sequence, name, delivery))
        return "ROUTED" if landing.queues else "DELAYED" if landing.holders else "UNROUTED"

    def delete_exchange(self, name, if_unused):
        if name in BUILT_IN:
            raise Refusal("RESERVED_NAME")
        dropped = sum(delay.exchange == name for delay in self.delays)
        if if_unused and (dropped or any(each.source == name for each in self.topology.bindings)):
            raise Refusal("EXCHANGE_IN_USE")
        self.topology.unbind_all(lambda b: name == b.source or b.destination == ("exchange", name))
        self.topology.exchanges.pop(name, None)
        self.delays = [delay for delay in self.delays if delay.exchange != name]
        return dropped

    def declare_queue(self, name):
        self.queues.setdefault(name, Queue())

    def purge_queue(self, name):
        queue = self._queue(name)
        dropped, queue.ready = len(queue.ready), {}
        return dropped

    def delete_queue(self, name, if_unused, if_empty):
        queue = self.queues.get(name, Queue())
        if if_unused and queue.consumers:
            raise Refusal("QUEUE_IN_USE")
        if if_empty and len(queue):
            raise Refusal("QUEUE_NOT_EMPTY")
        queue.end_consumers("QUEUE_NOT_FOUND")
        self.topology.unbind_all(lambda binding: binding.destination == ("queue", name))
        self.queues.pop(name, None)
        return len(queue)

    def subscribe(self, consumer):
        self._queue(consumer.queue).consumers.append(consumer)

    def unsubscribe(self, consumer):
        if consumer in self.consumers:
            self.queues[consumer.queue].remove(consumer)

    def settle(self, consumer, how, sequences):
        """It takes effect with the next turn, and is lost if that is."""
        for sequence in sequences:
            if sequence in consumer.held:
                consumer.held.remove(sequence)
                self._settled.append((self.queues[consumer.queue], sequence, how))

    def _queue(self, name):
        if name not in self.queues:
            raise Refusal("QUEUE_NOT_FOUND")
        return self.queues[name]
