"""The model's exchanges and bindings, and where they send a message.

It follows docs/exchanges.md in the slowest and plainest way, and shares no code with the broker.
"""

from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from math import ceil
from typing import NamedTuple

HASH, DELAYED = "x-consistent-hash", "x-delayed-message"
MATCHING_TYPES = ("direct", "topic", "fanout", "headers", "x-jms-queue", "x-jms-topic", HASH)
BUILT_IN = {"": "direct", "amq.topic": "topic", "amq.fanout": "fanout", "amq.match": "headers"}
MS = 10**6
TEN_YEARS_MS = 3653 * 86_400_000


class Refusal(Exception):
    """Its argument is the reason that the broker must give."""


class OneOf(list):
    """An answer that depends on a hash's pick which has not been seen. It equals each of them."""

    __eq__ = list.__contains__


class Message(NamedTuple):
    exchange: str
    key: str
    body: bytes
    headers: dict
    id: str = ""
    idempotency_key: str = ""
    ttl: int | None = None

    def __repr__(self):
        body = f"{self.body[:8]} of {len(self.body)} bytes"
        return f"<{body} to {self.exchange!r}, key {self.key!r}, {self[3:]}>"


class Binding(NamedTuple):
    source: str
    key: str
    arguments: dict
    # ("queue" or "exchange", name)
    destination: tuple


class Landing(NamedTuple):
    queues: frozenset = frozenset()
    holders: frozenset = frozenset()


@dataclass
class Exchange:
    type: str
    arguments: dict = field(default_factory=dict)
    # For each hashed value, the destinations that agree with all that has been seen of it.
    picks: dict = field(default_factory=dict, compare=False)

    @property
    def rule(self):
        return self.arguments.get("x-delayed-type", self.type)


class _Undecided(Exception):
    """The walk has come to a hash. The arguments are the question and its possible answers."""


class Topology:
    def __init__(self, queues):
        self.exchanges = {name: Exchange(kind) for name, kind in BUILT_IN.items()}
        self.bindings = []
        self._queues = queues

    def declare_exchange(self, name, kind, arguments):
        wanted = Exchange(kind, arguments)
        if self.exchanges.setdefault(name, wanted) != wanted:
            raise Refusal("EXCHANGE_MISMATCH")

    def bind(self, binding):
        kind, name = binding.destination
        if binding.source not in self.exchanges:
            raise Refusal("EXCHANGE_NOT_FOUND")
        if name not in (self._queues if kind == "queue" else self.exchanges):
            raise Refusal(f"{kind.upper()}_NOT_FOUND")
        source = self.exchanges[binding.source]
        if source.rule == HASH and not (binding.key.isdigit() and int(binding.key)):
            raise Refusal("INVALID_BINDING")
        if not any(_same(binding, each) for each in self.bindings):
            self.bindings.append(binding)
            source.picks.clear()

    def unbind(self, binding):
        self.unbind_all(lambda each: _same(binding, each))

    def unbind_all(self, condition):
        for binding in filter(condition, self.bindings):
            self.exchanges[binding.source].picks.clear()
        self.bindings = [each for each in self.bindings if not condition(each)]

    def confirm(self, start, message, after_delay, landing, amend=lambda end: end, refusable=True):
        """Demands that some picks of the hashes lead to the landing, and returns it. If it is None
        they must lead to a refusal, whose reason is returned. `amend` applies the queues' rules."""
        ways = [
            (picks, amend(end)) for picks, end in self.ways(start, message, after_delay, refusable)
        ]
        fitting = [way for way in ways if landing == (None if isinstance(way[1], str) else way[1])]
        assert fitting, f"{message} from {start!r} came to {landing}; the ways are {ways}"
        for question in set.intersection(*(set(picks) for picks, _ in fitting)):
            name, value = question
            self.exchanges[name].picks[value] = sorted({picks[question] for picks, _ in fitting})
        return landing or OneOf(end for _, end in fitting)

    def ways(self, start, message, after_delay, refusable=True):
        """Each set of picks, with the landing or the reason for a refusal that it leads to."""
        untried = [({}, after_delay)]
        while untried:
            picks, after_delay = untried.pop()
            try:
                yield picks, self._walk(start, message, after_delay, picks)
            except Refusal as refusal:
                if refusable:
                    yield picks, refusal.args[0]
                elif start in self.exchanges:
                    untried.append((picks, True))
                else:
                    yield picks, Landing()
            except _Undecided as undecided:
                question, answers = undecided.args
                untried += [({**picks, question: answer}, after_delay) for answer in answers]

    def _walk(self, start, message, after_delay, picks):
        if start not in self.exchanges:
            raise Refusal("EXCHANGE_NOT_FOUND")
        queues, holders, visited = set(), set(), []

        def alternate(name):
            other = self.exchanges[name].arguments.get("alternate-exchange")
            return [other] if other in self.exchanges else []

        def spread(names):
            while names:
                if (name := names.pop(0)) in visited:
                    continue
                visited.append(name)
                if self.exchanges[name].type == DELAYED and not after_delay and delay_ns(message):
                    holders.add(name)
                elif matched := self._match(name, message, picks):
                    queues.update(to for kind, to in matched if kind == "queue")
                    names += sorted(to for kind, to in matched if kind == "exchange")
                else:
                    names += alternate(name)

        spread([start])
        for name in visited:
            if not queues and not holders:
                spread(alternate(name))
        return Landing(frozenset(queues), frozenset(holders))

    def _match(self, name, message, picks):
        if name == "":
            return [("queue", message.key)] if message.key in self._queues else []
        exchange = self.exchanges[name]
        bindings = [each for each in self.bindings if each.source == name]
        if exchange.rule != HASH:
            return [each.destination for each in bindings if _fits(exchange.rule, each, message)]
        if not bindings:
            return []
        header = exchange.arguments.get("hash-header")
        value = _typed(message.headers.get(header) if header else message.key)
        if (name, value) not in picks:
            bound = sorted({each.destination for each in bindings})
            raise _Undecided((name, value), exchange.picks.get(value, bound))
        return [picks[name, value]]


def delay_ns(message):
    try:
        milliseconds = Decimal(message.headers.get("x-delay", 0))
    except InvalidOperation:
        raise Refusal("INVALID_DELAY") from None
    if milliseconds > TEN_YEARS_MS:
        raise Refusal("INVALID_DELAY")
    return max(0, ceil(milliseconds * MS))


def _fits(rule, binding, message):
    match rule:
        case "direct" | "x-jms-queue":
            return binding.key == message.key
        case "topic" | "x-jms-topic":
            return _pattern_fits(_words(binding.key), _words(message.key))
        case "headers":
            met = [
                name in message.headers
                and (wanted in (None, "") or _typed(wanted) == _typed(message.headers[name]))
                for name, wanted in binding.arguments.items()
                if name != "x-match"
            ]
            return any(met) if binding.arguments.get("x-match") == "any" else all(met)
    return rule == "fanout"


def _words(key):
    return key.split(".") if key else []


def _pattern_fits(pattern, words):
    if not pattern:
        return not words
    if pattern[0] == "#":
        return any(_pattern_fits(pattern[1:], words[n:]) for n in range(len(words) + 1))
    return bool(words) and pattern[0] in ("*", words[0]) and _pattern_fits(pattern[1:], words[1:])


def _typed(value):
    """Python takes True for 1, and the broker must not."""
    return isinstance(value, bool), value


def _same(one, other):
    arguments = one.arguments.items()
    return one == other and all(_typed(v) == _typed(other.arguments[k]) for k, v in arguments)
