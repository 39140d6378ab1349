"""Random steps, each chosen in view of the outcomes so far."""

import itertools
from random import Random

from tests.interop.differential.commands import REPLY_TO, Channel, Command, Step
from tests.interop.differential.messages import draw_content
from tests.interop.differential.topology import EXCHANGES, QUEUES, Topology

CHANNELS = [Channel(connection, number) for connection in "AB" for number in (1, 2)]
KEYS = ("a", "a", "a.b", "a.b", "", "b", "a.b.c", "a..b", "#")
TAGS = ("c0", "c1", "c2", "c3 größe")


def generate(seed, length, view):
    """Builds a topology, plays at random, and then empties the queues to see what they held."""
    generator = _Generator(Random(seed), view)
    yield from itertools.islice(generator.steps(), length)
    for channel in CHANNELS:
        yield Step(channel, Command("Channel.Close", _GOODBYE))
    for name, count in view.counts.items():
        for _ in range(min(count.messages, 5)):
            get = Command("Basic.Get", {"queue": name, "no_ack": True})
            yield Step(Channel(count.owner or "A", 1), get)


_GOODBYE = {"reply_code": 200, "reply_text": "", "class_id": 0, "method_id": 0}


def _steps(channel, drawn):
    """A draw gives a command, a step, several steps, or nothing."""
    if isinstance(drawn, Command):
        return [Step(channel, drawn)]
    return [drawn] if isinstance(drawn, Step) else drawn or []


class _Generator:
    def __init__(self, random, view):
        self._random, self._view = random, view
        self._topology = topology = Topology(random, view)
        self._chance, self._flags = topology.chance, topology.flags
        self._numbers = itertools.count()
        weights = {
            lambda _: topology.declare_exchange(): 5,
            lambda _: topology.declare_queue(): 8,
            lambda _: topology.bind_exchange(): 3,
            lambda _: topology.delete_exchange(): 1,
            topology.bind_queue: 7,
            topology.unbind: 3,
            topology.delete_queue: 2,
            topology.purge: 1,
            self._publish: 30,
            self._get: 10,
            self._consume: 5,
            self._cancel: 3,
            self._settle: 45,
            self._qos: 3,
            self._recover: 1,
            self._select: 5,
            self._end_transaction: 10,
            self._transact: 3,
            self._call: 2,
            self._answer: 2,
            self._close: 2,
            self._end_connection: 1,
        }
        # Each seed has leanings of its own, which reaches states that an even mix seldom does.
        self._weights = {
            draw: each * random.choice([0.3, 1, 1, 2]) for draw, each in weights.items()
        }

    def steps(self):
        random, topology = self._random, self._topology
        for name in [*EXCHANGES, "dlx"]:
            yield Step(CHANNELS[0], topology.declare_exchange(name))
        for name in QUEUES:
            channel = random.choice(CHANNELS)
            yield Step(channel, topology.declare_queue(name))
            yield Step(channel, topology.bind_queue(channel, name))
        while True:
            if shared := self._view.shared_consumers():
                channel, tag = random.choice(shared)
                yield Step(channel, Command("Basic.Cancel", {"consumer_tag": tag}))
            channel = random.choice(CHANNELS)
            (draw,) = random.choices(list(self._weights), self._weights.values())
            yield from _steps(channel, draw(channel))

    def _publish(self, channel):
        if self._chance(0.45):
            exchange, key = "", self._random.choice([*self._view.queues, "q0", "q1", "strict"])
        else:
            exchange, key = self._topology.exchange(), self._random.choice(KEYS)
        copies = self._random.choice([1, 1, 1, 2, 5])
        return Step(channel, self._message(exchange, key), copies)

    def _message(self, exchange, key, **properties):
        content = draw_content(self._random, next(self._numbers))
        content.properties.update(properties)
        fields = {"exchange": exchange, "routing_key": key, **self._flags(mandatory=0.4)}
        return Command("Basic.Publish", fields, content)

    def _get(self, channel):
        filled = [name for name, count in self._view.counts.items() if count.messages]
        queue = self._random.choice([*filled, self._topology.queue(channel)])
        return Command("Basic.Get", {"queue": queue, **self._flags(no_ack=0.2)})

    def _consume(self, channel):
        fields = {"queue": self._topology.queue(channel)}
        free = [tag for tag in TAGS if tag not in self._view.channels[channel].consumers]
        fields["consumer_tag"] = tag = self._random.choice([*free, ""])
        flags = self._flags(no_ack=0.2, exclusive=0.15, no_local=0.05, nowait=0.1 if tag else 0)
        return Command("Basic.Consume", fields | flags)

    def _cancel(self, channel):
        tags = list(self._view.channels[channel].consumers)
        if tags or self._chance(0.2):
            tag = self._random.choice([*tags, *tags, "unknown"])
            return Command("Basic.Cancel", {"consumer_tag": tag, **self._flags(nowait=0.1)})
        return None

    def _settle(self, channel):
        tags = list(self._view.channels[channel].unacked)
        if self._chance(0.015):
            tags = [0, 1, 2, 999]
        if not tags:
            return None
        method = self._random.choice(["Ack", "Nack", "Reject"])
        odds = {"multiple": 0.4} if method != "Reject" else {}
        flags = self._flags(**odds, **({"requeue": 0.4} if method != "Ack" else {}))
        tag = 0 if flags.get("multiple") and self._chance(0.2) else self._random.choice(tags)
        return Command(f"Basic.{method}", {"delivery_tag": tag, **flags})

    def _qos(self, _):
        count = self._random.choice([0, 1, 1, 2, 3])
        return Command("Basic.Qos", {"prefetch_count": count, **self._flags(global_qos=0.3)})

    def _recover(self, _):
        method = "Basic.RecoverAsync" if self._chance(0.2) else "Basic.Recover"
        return Command(method, {"requeue": True})

    def _select(self, channel):
        if self._view.channels[channel].mode and self._chance(0.7):
            return None
        if self._chance(0.15):
            return Command("Tx.Select")
        return Command("Confirm.Select", self._flags(nowait=0.1))

    def _end_transaction(self, channel):
        if self._view.channels[channel].uncommitted or self._chance(0.03):
            return Command("Tx.Commit" if self._chance(0.75) else "Tx.Rollback")
        return None

    def _transact(self, channel):
        state = self._view.channels[channel]
        if state.mode == "Confirm.Select":
            return
        if not state.mode:
            yield Step(channel, Command("Tx.Select"))
        for _ in range(self._random.randint(1, 4)):
            draw = self._random.choice([self._publish, self._get, self._settle, self._settle])
            yield from _steps(channel, draw(channel))
        yield from _steps(channel, self._end_transaction(channel))

    def _call(self, channel):
        """A request with direct reply-to, its receipt, and an answer, with some left out."""
        server, queue = self._random.choice(CHANNELS), self._topology.queue()
        # Callers have channels of their own, so that their only consumer is that of replies.
        channel = channel._replace(number=3)
        if bool(self._view.channels[channel].consumers) == self._chance(0.1):
            fields = {"queue": REPLY_TO, "consumer_tag": "", **self._flags(no_ack=0.9)}
            yield Step(channel, Command("Basic.Consume", fields))
        yield Step(channel, self._message("", queue, reply_to=REPLY_TO))
        yield Step(server, Command("Basic.Get", {"queue": queue}))
        if self._chance(0.2):
            yield from _steps(channel, self._random.choice([self._cancel, self._close])(channel))
        yield from _steps(server, self._answer(server))

    def _answer(self, _):
        if not self._view.reply_addresses:
            return None
        address = self._view.reply_addresses[-1]
        if self._chance(0.2):
            # RabbitMQ crashes if the channel that the address leads to is the one that asks.
            declare = Command("Queue.Declare", {"queue": address, **self._flags(passive=0.5)})
            return Step(Channel("A", 4), declare)
        return self._message("", address)

    def _close(self, _):
        return Command("Channel.Close", _GOODBYE)

    def _end_connection(self, channel):
        immediate = self._message("", "q0")
        immediate.fields["immediate"] = True
        commands = [
            *[Command("Connection.Close", _GOODBYE), Command("Socket.Close")] * 3,
            immediate,
            Command("Basic.Recover", {"requeue": False}),
            Command("Basic.Qos", {"prefetch_size": 1}),
            Command("Channel.Flow", {"active": False}),
            Command("Channel.Open"),
            *(
                Command("Basic.Consume", {"queue": self._topology.queue(), "consumer_tag": tag})
                for tag in self._view.channels[channel].consumers
            ),
        ]
        return Step(channel, self._random.choice(commands), fatal=True)
