"""Random commands that declare, bind and delete.

Names have roles, which keep dead letters from racing other messages into a queue. Only `q0` and
`q1` send them, through `dlx` to `dead`, which has no other source. Only `q0` does so unasked. What
is rejected in `dead` goes back to one of the two.
"""

from tests.interop.differential.commands import Command

EXCHANGES = ("x0", "x1", "x2", "x3 größe")
QUEUES = ("q0", "q1", "q2", "q3 größe", "strict", "dead")
RESERVED = ("", "amq.direct", "amq.new")
PATTERNS = ("a", "a.b", "", "#", "#", "a.*", "*.b", "a.#", "#.b.#", "*", "a..b")


class Topology:
    def __init__(self, random, view):
        self._random, self._view = random, view

    def chance(self, odds):
        return self._random.random() < odds

    def flags(self, **odds):
        return {name: self.chance(each) for name, each in odds.items()}

    def exchange(self):
        if self.chance(0.04):
            return self._random.choice([*EXCHANGES, "", "amq.new"])
        return self._random.choice([x for x in EXCHANGES if x in self._view.exchanges] or EXCHANGES)

    def queue(self, channel=None):
        """Mostly one that exists, and that the channel may use."""
        if self.chance(0.08):
            return self._random.choice([*QUEUES, *self._view.queues, "", ""])
        owners = (None, channel and channel.connection)
        usable = [name for name, count in self._view.counts.items() if count.owner in owners]
        return self._random.choice(usable or QUEUES)

    def declare_exchange(self, name=None):
        random = self._random
        if name is None and self.chance(0.04):
            return Command("Exchange.Declare", {"exchange": "x0", "type": "unknown"})
        if name is None:
            name = random.choice(RESERVED if self.chance(0.1) else [*EXCHANGES, "dlx"])
        types = ["direct", "topic", "fanout", "fanout" if name == "dlx" else "headers"]
        alternate = name != "dlx" and self.chance(0.25)
        fields = {
            "exchange": name,
            "type": random.choice(types),
            **self.flags(durable=0.3, auto_delete=0.3, internal=0.1),
            "arguments": {"alternate-exchange": random.choice(EXCHANGES)} if alternate else {},
        }
        return self._declare("Exchange.Declare", fields, self._view.exchanges.get(name))

    def declare_queue(self, name=None):
        if name is None:
            name = self._random.choice([*QUEUES, *QUEUES, "", "", "amq.new", *self._view.queues])
        fields = {
            "queue": name,
            **self.flags(durable=0.3, exclusive=0.15 if name else 0.6, auto_delete=0.2),
            "arguments": self._queue_arguments(name),
        }
        command = self._declare("Queue.Declare", fields, self._view.queues.get(name))
        # Without the answer, nobody would know the name to count or delete it by.
        return Command(
            command.name, command.fields | {"queue": name} | ({} if name else {"nowait": False})
        )

    def bind_queue(self, channel=None, queue=None):
        queue = self.queue(channel) if queue is None else queue
        meant = queue or self._view.channels[channel].last_queue
        source = "dlx" if meant == "dead" else self.exchange()
        return Command("Queue.Bind", {"queue": queue, "exchange": source, **self._rule(source)})

    def bind_exchange(self):
        source = self.exchange()
        ends = {"destination": self.exchange(), "source": source}
        return Command("Exchange.Bind", ends | self._rule(source))

    def unbind(self, channel):
        known = self._view.bindings[-10:]
        bind = self._random.choice([*known, self.bind_queue(channel), self.bind_exchange()])
        fields = {name: value for name, value in bind.fields.items() if name != "nowait"}
        return Command(bind.name.replace("Bind", "Unbind"), fields)

    def delete_exchange(self):
        name = self._random.choice([*EXCHANGES, *EXCHANGES, "dlx", *RESERVED])
        return Command(
            "Exchange.Delete", {"exchange": name, **self.flags(if_unused=0.6, nowait=0.1)}
        )

    def delete_queue(self, channel):
        flags = self.flags(if_unused=0.4, if_empty=0.4, nowait=0.1)
        return Command("Queue.Delete", {"queue": self.queue(channel), **flags})

    def purge(self, channel):
        return Command("Queue.Purge", {"queue": self.queue(channel), **self.flags(nowait=0.1)})

    def _declare(self, method, fields, earlier):
        """A second declaration is mostly the same as the first, or differs in one field."""
        if earlier:
            changed = self._random.sample(list(fields), self._random.choice([0, 0, 1, 1, 2]))
            fields = earlier.fields | {name: fields[name] for name in changed}
        return Command(method, fields | self.flags(passive=0.2 if earlier else 0.05, nowait=0.1))

    def _queue_arguments(self, name):
        random, arguments = self._random, {}
        if self.chance(0.03):
            wrong = [("x-max-length", -1), ("x-max-length", "1"), ("x-overflow", "spill")]
            wrong += [("x-dead-letter-routing-key", "a"), ("x-message-ttl", -1), ("x-expires", 0)]
            return dict([random.choice(wrong)])
        if name == "strict" or (name in ("q0", "q2") and self.chance(0.6)):
            bounds = [("x-max-length", n) for n in (0, 1, 2, 2, 3, 5)] + [
                ("x-max-length-bytes", 12)
            ]
            arguments.update([random.choice(bounds)])
            if name == "strict" or self.chance(0.3):
                arguments["x-overflow"] = "reject-publish" if name == "strict" else "drop-head"
        if name in ("q0", "q1") and self.chance(0.9):
            arguments["x-dead-letter-exchange"] = "dlx"
            if self.chance(0.3):
                arguments["x-dead-letter-routing-key"] = "a"
        if name == "dead" and self.chance(0.8):
            arguments["x-dead-letter-exchange"] = ""
            arguments["x-dead-letter-routing-key"] = random.choice(["q0", "q1"])
        if self.chance(0.1):
            arguments["x-single-active-consumer"] = True
        if self.chance(0.1):
            arguments["x-message-ttl"] = 7_200_000
        return arguments

    def _rule(self, source):
        random, arguments = self._random, {}
        type = self._view.exchanges.get(source, Command(""))["type"]
        if type == "headers" or self.chance(0.1):
            choices = {
                "x-match": ["all", "any"] * 5 + ["all-with-x", "any-with-x", "some"],
                "colour": ["red", "blue", None],
                "size": [1, 1, 2, "1", True],
            }
            arguments = {k: random.choice(each) for k, each in choices.items() if self.chance(0.6)}
        key = random.choice(PATTERNS if type == "topic" else PATTERNS[:4])
        return {"routing_key": key, "arguments": arguments, **self.flags(nowait=0.1)}
