"""The model's passes: each way in which a message gets a sequence and goes to queues or delays."""

from collections import defaultdict
from itertools import product, takewhile
from typing import NamedTuple

from tests.simulation.queue_model import Delivery
from tests.simulation.topology_model import MS, Landing, OneOf, Refusal, delay_ns

BODY_LIMIT = 100_000


class Choices(NamedTuple):
    """What the broker did where the rules leave it a choice. The model checks each of them."""

    # By sequence. The model cannot foretell them, since it does not know what a hash picks.
    landings: dict
    duplicates: set
    # For each queue's name, its Timed.
    timed: dict
    # The queues for which the turn has left some of what time calls for to the next, and those of
    # them that may still have expired messages.
    late: set
    held_back: set
    # How many delays it has ended.
    released: int
    # What followed the commands, in order: a kind of event, a queue and sequences.
    tending: list
    # By queue, the sequences that it has flagged as redelivered after a power cut.
    flagged: dict


class Delay(NamedTuple):
    """They sort in the order in which they must end."""

    due: int
    sequence: int
    exchange: str
    delivery: Delivery
    dead: bool


class Passes:
    def __init__(self, topology, queues, window, counts):
        self.delays = []
        self.next_sequence = 1
        # By sequence, the delivery and its landing.
        self.stored = {}
        # By sequence, its deaths since it was last published, replayed or redriven; latest first.
        self._deaths = defaultdict(list)
        self._topology, self._queues, self._window, self._counts = topology, queues, window, counts
        # For each idempotency key the end of its window, and its message's sequence and outcome.
        self._keys = {}
        # Those whose window has been over. If the clock goes back into it, they may be gone.
        self._lapsed = set()

    def begin_turn(self, now, choices):
        self._now, self._choices = now, choices
        self._lapsed.update(first for first in self._keys.values() if first[0] <= now)

    def live(self):
        queued = [each for queue in self._queues.values() for each in queue.deliveries()]
        return queued + [delay.delivery for delay in self.delays]

    def queue(self, name):
        if name not in self._queues:
            raise Refusal("QUEUE_NOT_FOUND")
        return self._queues[name]

    def publish(self, messages, all_or_nothing, rehearsed=None):
        """The first sequence, and for each message its outcome or the reason for its refusal."""
        choices, first = rehearsed or self._choices, self.next_sequence
        keys, coming, plan, outcomes, refusals = dict(self._keys), defaultdict(list), [], [], []
        for sequence, message in enumerate(messages, first):
            landing, known = choices.landings.get(sequence), keys.get(message.idempotency_key)
            if known in self._lapsed and sequence not in choices.duplicates:
                known = None
            if len(message.body) > BODY_LIMIT:
                assert landing is None, f"{message} was not refused"
                end = "MESSAGE_TOO_LARGE"
            elif known and known[0] > self._now:
                assert landing is None, f"{message} is a duplicate of {known}, but was stored"
                self._counts["duplicates"] += 1
                outcomes.append(("DUPLICATE", *known[1:]))
                continue
            else:
                end = self._try(message.exchange, message, False, landing, coming)
            outcomes.append(_outcome(end))
            if landing is None:
                refusals.append(end)
                continue
            plan.append((Delivery(sequence, message, self._now), landing))
            if message.idempotency_key:
                keys[message.idempotency_key] = self._now + self._window, sequence, outcomes[-1]
        if all_or_nothing and refusals:
            raise Refusal(refusals[0])
        self._keys = keys
        self._land(plan, len(messages))
        return first, outcomes

    def explain(self, message, published):
        """The queues and the holders, where `published` is what a publish would do."""
        landing = published.landings.get(self.next_sequence)
        end = self._topology.confirm(message.exchange, message, False, landing)
        if landing is None:
            raise Refusal(end)
        later = [
            [each.queues for _, each in self._topology.ways(name, message, after_delay=True)]
            for name in landing.holders
        ]
        return OneOf((landing.queues.union(*each), landing.holders) for each in product(*later))

    def release_delays(self, step):
        self.delays.sort()
        due, count = sum(each.due <= self._now for each in self.delays), self._choices.released
        assert min(due, step) <= count <= due, f"{count} delays ended, where {due} are due"
        ending, self.delays = self.delays[:count], self.delays[count:]
        for delay in ending:
            self._counts["delayed dead letters"] += delay.dead
            self._pass_on(delay.exchange, delay.delivery, None, after_delay=True, dead=delay.dead)

    def dead_letter(self, name, sequence):
        queue = self._queues[name]
        assert sequence in queue.dying, f"{sequence} of {name} was dead-lettered without cause"
        cause, delivery = queue.dying.pop(sequence)
        self._counts[f"dead letters: {cause}"] += 1
        again = (name, cause) in self._deaths[sequence]
        message = _marked(delivery.message, name, queue.arguments, cause, self._now, again)
        self._pass_on(message.exchange, delivery, message, False, True, [(name, cause)])

    def _pass_on(self, start, delivery, message, after_delay, dead, new_deaths=()):
        deaths = self._deaths[self.next_sequence] = [*new_deaths, *self._deaths[delivery.sequence]]
        delivery = delivery.again(self.next_sequence, message)
        unaided = takewhile(lambda death: death[1] in ("expired", "maxlen"), deaths if dead else ())
        cycle = {queue for queue, _ in unaided}
        self._counts["dead letters with a publisher's x-death"] += dead and len(set(deaths)) < len(
            delivery.message.headers["x-death"]
        )

        def amend(end):
            self._counts["cycles ended"] += bool(end.queues & cycle)
            return end._replace(queues=end.queues - cycle)

        landing = self._choices.landings.get(delivery.sequence)
        self._topology.confirm(
            start, delivery.message, after_delay, landing, amend, refusable=False
        )
        self._land([(delivery, landing)], 1, dead)

    def replay(self, sources, to_queue, dry_run, rehearsed):
        if to_queue:
            self.queue(to_queue)
        if rehearsed is None:
            live = {each.sequence for each in self.live()}
            assert not live >= {each[0] for each in sources}, "live messages were not replayed"
            raise Refusal("HISTORY_DROPPED")
        first, coming, plan, outcomes = self.next_sequence, defaultdict(list), [], []
        for sequence, (source, start, after_delay) in enumerate(sources, first):
            delivery = self.stored[source][0].again(sequence)
            if to_queue:
                end = self._straight(to_queue, delivery.message, coming)
            else:
                landing = rehearsed.landings.get(sequence)
                end = self._try(start, delivery.message, after_delay, landing, coming)
            outcomes.append(_outcome(end))
            plan += [(delivery, end)] * isinstance(end, Landing)
        if plan and not dry_run:
            self._land(plan, len(sources))
        return first, outcomes

    def redrive(self, name, start, end, most, dry_run):
        """How many move and how many are skipped, and the sequence to go on from."""
        queue, coming, plan, skipped, after = self.queue(name), defaultdict(list), {}, 0, None
        for sequence, delivery in sorted(queue.ready.items()):
            if start <= sequence < end and len(plan) < most:
                after, message, way = sequence + 1, delivery.message, None
                for death in message.headers.get("x-death", [])[:1]:
                    address = {"exchange": death["exchange"], "key": death["routing-keys"][0]}
                    message = message._replace(**address)
                    if death["queue"] in self._queues:
                        way = self._straight(death["queue"], message, coming)
                if isinstance(way, Landing):
                    plan[sequence] = delivery.again(self.next_sequence + len(plan), message), way
                else:
                    skipped += 1
        if not dry_run:
            queue.ready = {each: queue.ready[each] for each in queue.ready if each not in plan}
            self._land(plan.values(), len(plan))
        return len(plan), skipped, after

    def _try(self, start, message, after_delay, landing, coming):
        """The landing, or why it is refused. `coming` has the batch's messages for each queue."""

        def amend(end):
            return end if isinstance(end, str) else self._if_room(end, message, coming)

        end = self._topology.confirm(start, message, after_delay, landing, amend)
        for name in landing.queues if landing else ():
            coming[name].append(message)
        return end

    def _straight(self, name, message, coming):
        end = self._if_room(Landing(frozenset([name])), message, coming)
        coming[name] += [message] * isinstance(end, Landing)
        return end

    def _if_room(self, landing, message, coming):
        if all(self._queues[name].has_room([*coming[name], message]) for name in landing.queues):
            return landing
        self._counts["full queues"] += 1
        return "QUEUE_FULL"

    def _land(self, plan, sequences, dead=False):
        self.next_sequence += sequences
        for delivery, landing in plan:
            self.stored[delivery.sequence] = delivery, landing
            for name in landing.queues:
                self._queues[name].enter(delivery, self._now)
            for name in sorted(landing.holders):
                due = self._now + delay_ns(delivery.message)
                self.delays.append(Delay(due, delivery.sequence, name, delivery, dead))


def _outcome(end):
    if not isinstance(end, Landing):
        return end
    return "ROUTED" if end.queues else "DELAYED" if end.holders else "UNROUTED"


def _marked(message, queue, arguments, cause, now, again):
    """With the headers that RabbitMQ writes, and addressed to the dead-letter exchange."""
    facts = {"queue": queue, "reason": cause, "exchange": message.exchange}
    death = facts | {"count": 0, "time": now - now % 10**9, "routing-keys": [message.key]}
    if message.ttl is not None:
        death["original-expiration"] = str(message.ttl // MS)
    others = []
    for earlier in message.headers.get("x-death", ()):
        if (earlier["queue"], earlier["reason"]) == (queue, cause):
            death = earlier if again else death | {"count": earlier["count"]}
        else:
            others.append(earlier)
    first, last = ({f"x-{n}-death-{k}": v for k, v in facts.items()} for n in ("first", "last"))
    deaths = [death | {"count": death["count"] + 1}, *others]
    return message._replace(
        exchange=arguments["x-dead-letter-exchange"],
        key=arguments.get("x-dead-letter-routing-key", message.key),
        headers=first | message.headers | last | {"x-death": deaths},
        ttl=None,
    )
