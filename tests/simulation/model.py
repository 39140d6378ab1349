"""What a virtual host must do, one command at a time. It shares no code with the broker."""

import pickle
from math import inf

from tests.simulation.passes_model import Passes
from tests.simulation.queue_model import Lease, Queue
from tests.simulation.topology_model import BUILT_IN, DELAYED, MS, TEN_YEARS_MS, Refusal, Topology

# A turn may leave dead letters for the next once it has moved a step of them, or this much. The
# bound is on entries, of which the model knows the bodies and only roughly the rest.
_TURN_BYTES = 8 << 20
_BESIDE_BODY = 2000


class Suspended(Exception):
    """The command must wait for its queue's dead letters."""


class Model:
    def __init__(self, dedup_window, step, most_flagged, counts):
        self.queues = {}
        self.topology = Topology(self.queues)
        self.passes = Passes(self.topology, self.queues, dedup_window, counts)
        self.last_lease = 0
        self._queue = self.passes.queue
        self._step = step
        self._most_flagged = most_flagged
        # From a power cut until the next turn: by queue, what consumers had been given before it.
        self._seen_before_cut = None
        self._counts = counts
        self._settled = []
        self._started = False

    @property
    def consumers(self):
        return [consumer for queue in self.queues.values() for consumer in queue.consumers]

    def due_times(self):
        times = [time for queue in self.queues.values() for time in queue.due_times()]
        return [time for time in times if time < inf] + [each.due for each in self.passes.delays]

    def has_work(self, now):
        dying = any(queue.dying for queue in self.queues.values())
        return dying or bool(self._settled) or any(time <= now for time in self.due_times())

    def begin_turn(self, now, choices):
        self._now, self._tending = now, choices.tending
        self.passes.begin_turn(now, choices)
        self._counts["turns behind"] += bool(choices.held_back)
        self._judge_flags(choices.flagged)
        for name, queue in self.queues.items():
            queue.timed = choices.timed[name]
            queue.behind, queue.held_back = name in choices.late, name in choices.held_back
            if not self._started:
                queue.start(now)
        for queue, sequence, how, wait in self._settled:
            queue.settle(sequence, how, now, wait)
        self._settled, self._started = [], True
        for name, queue in list(self.queues.items()):
            unused = not queue.consumers and not queue.leases
            if queue.timed.deleted:
                assert unused and queue.idle_at <= now, f"{name} was deleted, though not idle"
                queue.pass_time(now)
                assert not queue.owes_dead_letters, f"{name} was deleted with its dead letters"
                self._counts["idle queues deleted"] += 1
                self.delete_queue(name, if_unused=False, if_empty=False)
                continue
            queue.pass_time(now)
            if unused and queue.gone_at <= now:
                assert queue.behind, f"{name} is idle, but was not deleted"

    def _judge_flags(self, flagged):
        seen, self._seen_before_cut = self._seen_before_cut, None
        assert seen is not None or not flagged, f"{flagged} were flagged without a power cut"
        for name, queue in self.queues.items() if seen is not None else ():
            owed = {n for n in seen[name] & queue.ready.keys() if not queue.ready[n].redelivered}
            self._counts["deliveries whose record was lost"] += len(owed)
            if name in flagged:
                queue.flag(flagged[name], self._most_flagged)
            missed = owed.difference(flagged.get(name, ()))
            assert not missed, f"{missed} of {name} were delivered, but have not been flagged"

    def end_turn(self):
        """The broker chooses the order of these steps. Each must be called for, and none left."""
        moved = []
        for kind, name, sequences in self._tending:
            if kind == "delivered":
                self.queues[name].deal(sequences)
            elif kind == "dropped":
                self.queues[name].drop_head(sequences)
            for sequence in sequences if kind == "dead_lettered" else ():
                self.passes.dead_letter(name, sequence)
                moved.append(len(self.passes.stored[sequence][0].message.body) + _BESIDE_BODY)
        spent = len(moved) >= self._step or sum(moved) >= _TURN_BYTES
        for name, queue in self.queues.items():
            self._counts["dead letters put off"] += bool(queue.dying)
            assert not queue.dying or spent, f"{name} has kept {queue.dying}"
            if not queue.held_back and not queue.has_uncovered_an_expiry(self._now):
                assert not (queue.ready and queue.credit), f"{name} has left its consumers waiting"
                assert not queue.overflows(), f"{name} is over its bound"

    def go_down(self, reason):
        self._settled, self._started = [], False
        for queue in self.queues.values():
            queue.end_consumers(reason)

    def save(self):
        return pickle.dumps(self)

    def after_a_power_cut(self, saved, seen):
        """Returns the model as it was saved. The consumers have `seen` what came after that too."""
        model = pickle.loads(saved)
        model._counts = model.passes._counts = self._counts
        model._seen_before_cut = seen
        model.go_down(None)
        return model

    def delete_exchange(self, name, if_unused):
        if name in BUILT_IN:
            raise Refusal("RESERVED_NAME")
        held = any(delay.exchange == name for delay in self.passes.delays)
        if if_unused and (held or any(each.source == name for each in self.topology.bindings)):
            raise Refusal("EXCHANGE_IN_USE")
        dropped = self.cancel_delays(name, None) if held else 0
        self.topology.unbind_all(lambda b: name == b.source or b.destination == ("exchange", name))
        self.topology.exchanges.pop(name, None)
        return dropped

    def list_delays(self, exchange, after):
        return sorted(each[:2] for each in self._delays(exchange, None) if each[:2] > after)

    def cancel_delays(self, exchange, which):
        chosen = self._delays(exchange, which)
        self.passes.delays = [each for each in self.passes.delays if each not in chosen]
        return len(chosen)

    def reschedule(self, exchange, which, time, from_now):
        due = self._now + time if from_now else max(time, self._now)
        if due - self._now > TEN_YEARS_MS * MS:
            raise Refusal("INVALID_DURATION")
        moved = [each._replace(due=due) for each in self._delays(exchange, which)]
        self.cancel_delays(exchange, which)
        self.passes.delays += moved
        return len(moved)

    def _delays(self, exchange, which):
        """`which` is a sequence, a message id, or None for all."""
        if exchange not in self.topology.exchanges:
            raise Refusal("EXCHANGE_NOT_FOUND")
        if self.topology.exchanges[exchange].type != DELAYED:
            raise Refusal("NOT_A_DELAYED_EXCHANGE")
        held = [each for each in self.passes.delays if each.exchange == exchange]
        return [each for each in held if which in (None, each.sequence, each.delivery.message.id)]

    def declare_queue(self, name, arguments):
        usual = {"x-delivery-limit": -1}
        if usual | self.queues.setdefault(name, Queue(arguments)).arguments != usual | arguments:
            raise Refusal("QUEUE_MISMATCH")
        self.queues[name].use(self._now)

    def purge_queue(self, name):
        if (queue := self._queue(name)).owes_dead_letters:
            raise Suspended
        dropped, queue.ready, queue.waiting = len(queue.ready) + len(queue.waiting), {}, {}
        return dropped

    def delete_queue(self, name, if_unused, if_empty):
        queue = self.queues.get(name, Queue({}))
        if queue.owes_dead_letters:
            raise Suspended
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
            self.queues[consumer.queue].remove(consumer, self._now)

    def settle(self, consumer, how, sequences, wait):
        """It takes effect with the next turn, and is lost if that is."""
        for sequence in sequences:
            if sequence in consumer.held:
                consumer.held.remove(sequence)
                self._settled.append((self.queues[consumer.queue], sequence, how, wait))

    def pull(self, name, most, duration):
        """The deliveries, and the number and the end of their lease."""
        queue = self._queue(name)
        queue.use(self._now)
        occupied = queue.single and (queue.consumers or queue.leases)
        if occupied or queue.held_back or not queue.ready:
            return [], 0, 0
        self._counts["leases"] += 1
        self.last_lease += 1
        taken, until = queue.take(most), self._now + duration
        queue.leases[self.last_lease] = Lease(until, {each.sequence for each in taken})
        return taken, self.last_lease, until

    def settle_lease(self, name, number, named, wait):
        queue = self._queue(name)
        queue.use(self._now)
        held = queue.leases[number].held if number in queue.leases else set()
        before = len(held)
        for how, sequences in named.items():
            for sequence in held.intersection(sequences):
                held.remove(sequence)
                queue.settle(sequence, how, self._now, wait)
        if not held:
            queue.leases.pop(number, None)
        return before - len(held)

    def peek(self, name, most, after):
        queue = self._queue(name)
        ready = {} if queue.held_back else queue.ready
        return [ready[sequence] for sequence in sorted(ready) if sequence > after][:most]
