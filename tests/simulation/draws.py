"""Names and values come from small pools, so that they collide, form cycles and are refused."""

from tests.simulation.topology_model import DELAYED, MS, Binding, Message

QUEUES = ("q0", "q1", "q2", "q3")
EXCHANGES = ("x0", "x1", "x2", "x3", "x4", "x5")
KEYS = ("", "a", "b", "a.b", "a..b", "q0")
PATTERNS = (*KEYS, "#", "#", "*", "a.#", "#.b", "*.*", "#.*.#")
VALUES = (1, 1.0, True, "1", "", None)
DELAYS = (0, -5, 1, 20, 20, 0.25, "1500", "2.5", 60_000, 365 * 86_400_000)
BAD_DELAYS = ("soon", 10**13)
IDS = ("", "m0", "m1", "m2")
SPANS = (1, 20 * MS, 1500 * MS, 10_000 * MS, 600_000 * MS)
# Each with how often it is given.
QUEUE_ARGUMENTS = {
    "x-message-ttl": (0.35, (0, 20, 5000, 60_000)),
    "x-max-length": (0.45, (0, 1, 3, 10)),
    "x-max-length-bytes": (0.3, (0, 40, 1000, 80_000)),
    "x-overflow": (0.55, ("drop-head", *["reject-publish"] * 4)),
    "x-delivery-limit": (0.4, (0, 1, 2, -1)),
    "x-dead-letter-exchange": (0.8, (*EXCHANGES, "", "", "", "amq.fanout", "amq.fanout")),
    "x-single-active-consumer": (0.25, (True, True, False)),
    "x-expires": (0.2, (20, 10_000, 60_000)),
}


def some_queue_arguments(random):
    arguments = {}
    for argument, (share, values) in QUEUE_ARGUMENTS.items():
        if random.random() < share:
            arguments[argument] = random.choice(values)
    if "x-dead-letter-exchange" in arguments and random.random() < 0.6:
        keys = KEYS if arguments["x-dead-letter-exchange"] else QUEUES
        arguments["x-dead-letter-routing-key"] = random.choice(keys)
    return arguments


def some_attributes(random):
    return {name: random.choice(VALUES) for name in ("h", "x-h") if random.random() < 0.5}


def some_binding(client, random):
    source = random.choice((*EXCHANGES, *EXCHANGES, "amq.topic", "amq.fanout", "amq.match"))
    keys, arguments = PATTERNS, {}
    match getattr(client.model.topology.exchanges.get(source), "rule", None):
        case "direct" | "x-jms-queue":
            keys = KEYS
        case "headers":
            arguments = some_attributes(random) | {"x-match": random.choice(("all", "any"))}
        case "x-consistent-hash":
            keys = ("1", "2", "50", "0")
    kind, names = ("queue", QUEUES) if random.random() < 0.6 else ("exchange", EXCHANGES)
    return Binding(source, random.choice(keys), arguments, (kind, random.choice(names)))


def some_message(random):
    exchange = random.choice((*EXCHANGES, "", "", "amq.topic", "amq.fanout", "amq.match"))
    key, headers = random.choice(KEYS if exchange else QUEUES), some_attributes(random)
    if random.random() < 0.6:
        headers["x-delay"] = random.choice(DELAYS + BAD_DELAYS)
    if random.random() < 0.1:
        death = {"reason": "expired", "count": 2, "exchange": "", "routing-keys": ["a"]}
        headers["x-death"] = [death | {"queue": name} for name in random.sample(QUEUES, 2)]
    ttl = random.choice((0, *SPANS)) if random.random() < 0.25 else None
    return Message(exchange, key, b"", headers, ttl=ttl)


def some_recent(client, random):
    """It may be given out in this very turn."""
    return max(0, client.model.passes.next_sequence + random.randint(-20, 5))


def some_held(client, random):
    """An exchange, a due time and a sequence, mostly those of a delayed message."""
    if client.model.passes.delays and random.random() < 0.8:
        delay = random.choice(client.model.passes.delays)
        return delay.exchange, delay.due, delay.sequence
    delayed = [n for n, each in client.model.topology.exchanges.items() if each.type == DELAYED]
    return random.choice((*delayed, random.choice(EXCHANGES))), 0, some_recent(client, random)
