"""Makes AMQP traffic from a seed: plausible at first, then damaged."""

import struct

from tests.amqp import spec

CHANNELS = (1, 1, 1, 2)
QUEUES = ["a", "a", "a", "b", "b", "", "amq.rabbitmq.reply-to"]
EXCHANGES = ["", "x", "x", "y", "amq.topic", "amq.headers"]
TYPES = ["direct", "topic", "fanout", "headers", "x-consistent-hash", "x-delayed-message"]
ODD_TEXTS = ["", "amq.", "n" * 255, "é" * 127, "\0", "a\nb", "%s{}", "#.*..#", b"\xff", "²", "-1"]
TEXTS = {
    "queue": QUEUES,
    "exchange": EXCHANGES,
    "source": EXCHANGES[1:],
    "destination": EXCHANGES[1:],
    "type": TYPES,
    "key": ["a", "a", "b", "#", "1", "1", "amq.rabbitmq.reply-to.x"],
    "consumer": ["", "", "c", "d"],
    "expiration": ["0", "1", "60000"],
    "user_id": ["guest"],
    "reply_to": ["a", "a", "amq.rabbitmq.reply-to"],
}
ARGUMENTS = {
    "alternate-exchange": EXCHANGES,
    "hash-header": ["h", "x-delay"],
    "h": [1, "v"],
    "x-dead-letter-exchange": EXCHANGES,
    "x-dead-letter-routing-key": ["a", "b"],
    "x-death": [[{"count": 1, "queue": "a", "reason": "expired"}], [1], [{"count": "x"}]],
    "x-delay": [1, 5, "2"],
    "x-delayed-type": TYPES,
    "x-delivery-limit": [0, 1],
    "x-expires": [1, 60_000],
    "x-match": ["all", "any"],
    "x-max-length": [0, 1, 5],
    "x-max-length-bytes": [0, 100],
    "x-message-ttl": [0, 1, 60_000],
    "x-overflow": ["drop-head", "reject-publish"],
    "x-single-active-consumer": [True],
}
ODD_VALUES = [
    *(None, True, -1, (1 << 63) - 1, 1e308, float("nan"), float("inf"), "", "9" * 5000, [], {}),
    *(b"b\x80", b"B\xff", b"s\x80\0", b"u\xff\xff", b"I\x80\0\0\0", b"i\xff\xff\xff\xff"),
    *(b"f\x7f\x80\0\0", b"D\xff\xff\xff\xff\xff", b"T" + b"\xff" * 8, b"L" + b"\xff" * 8),
    *(b"x" + spec.long(b"\xff"), b"S" + spec.long(b"\xff"), [[[{"": [None]}]]], {b"\xff": 1}),
]
_CLIENTS = [
    name
    for name in spec.FIELDS
    if name.split(".")[0] in ("exchange", "queue", "basic", "tx", "confirm")
    and not name.endswith(("-ok", "return", "deliver", "empty"))
]
_METHODS = _CLIENTS + ["basic.publish"] * 12 + ["queue.declare", "queue.bind", "basic.get"] * 3
_BOUNDS = ["x-delivery-limit", "x-max-length", "x-message-ttl", "x-overflow"]
_RARE_BITS = ("immediate", "passive", "internal")


def _table(random):
    names = random.sample(list(ARGUMENTS), random.choice([0, 0, 1, 2, 3]))
    return {n: random.choice(ODD_VALUES if random.random() < 0.2 else ARGUMENTS[n]) for n in names}


def _field(random, name, kind):
    odd = random.random() < 0.04
    if kind == "F":
        return _table(random)
    if kind in "sS":
        return random.choice(ODD_TEXTS if odd else TEXTS.get(name, ["text"]))
    if kind == "?":
        return odd if name in _RARE_BITS else random.random() < (0.9 if name == "requeue" else 0.3)
    if odd:
        return (1 << 8 * struct.calcsize(">" + kind)) - 1
    return 0 if name == "size" else random.choice([1, 2] if kind == "B" else [0, 1, 1, 2, 3])


def command(random):
    """The frames of one method and its content, each as (type, channel, payload)."""
    name = random.choice(_METHODS if random.random() < 0.98 else list(spec.FIELDS))
    fields = {field: _field(random, field, kind) for field, kind in spec.FIELDS[name].items()}
    channel = random.choice(CHANNELS)
    frames = [(spec.METHOD, channel, spec.payload(name, **fields))]
    if name == "basic.publish":
        names = random.sample(list(spec.PROPERTIES), random.randrange(4))
        names += ["headers"] * random.randrange(2)
        given = {each: _field(random, each, spec.PROPERTIES[each]) for each in names}
        pieces = [random.randbytes(random.choice([1, 9, 5000])) for _ in range(random.randrange(3))]
        head = struct.pack(">HHQ", 60, 0, sum(map(len, pieces))) + spec.properties(**given)
        frames += [(spec.HEADER, channel, head), *((spec.BODY, channel, p) for p in pieces)]
    return frames


def scene(random):
    """Fresh queues and exchanges with sound arguments, so that what follows finds something."""

    def sound(*names):
        return {name: random.choice(ARGUMENTS[name]) for name in names}

    sent = []
    for exchange, queue in ("xa", "yb"):
        kind = random.choice(TYPES)
        own = {"x-delayed-type": random.choice(TYPES[:-1])} | sound("alternate-exchange")
        bounds = sound("x-dead-letter-exchange", *random.sample(_BOUNDS, 2))
        sent += [
            spec.method("exchange.delete", exchange=exchange),
            spec.method("queue.delete", queue=queue),
            spec.method("exchange.declare", exchange=exchange, type=kind, arguments=own),
            spec.method("queue.declare", queue=queue, arguments=bounds),
            spec.method("queue.bind", queue=queue, exchange=exchange, key="1"),
        ]
    mode = random.choice(["basic.qos", "confirm.select", "tx.select"])
    return [*sent, spec.method("basic.consume", queue="a"), spec.method(mode)]


def damage_bytes(random, data):
    at = random.randint(0, len(data))
    size = random.choice([1, 1, 1, 2, 4, 8])
    put = random.choice(
        [
            b"",
            random.randbytes(size),
            b"\xff" * size,
            bytes(size),
            bytes([random.choice(b"FASVtx")]),
        ]
    )
    rest = random.choice([data[at + len(put) :]] * 4 + [data[at:], data[at + size :], b""])
    return data[:at] + put + rest


def damage_frames(random, frames):
    """Spoils one frame or their order. Each frame is still well delimited."""
    at = random.randrange(len(frames))
    kind, channel, data = frames[at]
    instead = random.choice(
        [
            *([(kind, channel, damage_bytes(random, data))] for _ in range(8)),
            [],
            [frames[at], random.choice(frames)],
            [(random.choice([0, 1, 2, 3, 8]), channel, data)],
            [(kind, random.choice([0, 1, 2, 3, 65_535]), data)],
        ]
    )
    return frames[:at] + instead + frames[at + 1 :]


def encode(frames):
    return b"".join(spec.frame(*each) for each in frames)
