"""Random messages, with every property and every type of header."""

import struct

from tests.interop.differential.content import WIDTHS, Content
from tests.interop.differential.link import FRAME_MAX

TEXTS = ("", "a", "text/plain", "größe 📦", "x" * 255)
PLAIN = ("content_type", "content_encoding", "correlation_id", "reply_to", "message_id", "type")
# The headers that bindings ask for, with one number in several types.
ROUTED = {
    "colour": [("S", b"red"), ("S", b"blue"), ("V", b"")],
    "size": [
        *[(type, (1).to_bytes(WIDTHS[type])) for type in "btsIl"],
        *[("I", (2).to_bytes(4)), ("d", struct.pack(">d", 1)), ("S", b"1")],
    ],
}


def draw_content(random, number):
    properties = {}
    if random.random() < 0.5:
        choices = dict.fromkeys([*PLAIN, "app_id", "cluster_id"], TEXTS) | {
            "delivery_mode": (0, 1, 2, 2),
            "priority": (0, 5, 255),
            "timestamp": (0, 1_700_000_000, 2**64 - 1),
            "expiration": ("3600000",) * 20 + ("soon", "-1", ""),
            "user_id": ("guest",) * 20 + ("another",),
        }
        properties = {
            n: random.choice(each) for n, each in choices.items() if random.random() < 0.3
        }
    if random.random() < 0.6:
        routed = [(k, *random.choice(each)) for k, each in ROUTED.items() if random.random() < 0.7]
        headers = [*routed, *_table(random, depth=2)]
        properties["headers"] = tuple(random.sample(headers, len(headers)))
    body = b"m%d" % number
    size = random.choices([len(body), 0, FRAME_MAX - 8, 3 * FRAME_MAX], [30, 1, 1, 1])[0]
    return Content(properties, body.ljust(size, b".")[:size])


def _table(random, depth):
    keys = random.sample(["a", "b", "x-b", "größe", "k" * 200], random.choice([0, 0, 1, 3]))
    return tuple((key, *_value(random, depth)) for key in keys)


def _value(random, depth):
    match type := random.choice([*WIDTHS, *"SSx", *"AF" * depth]):
        case "F":
            return type, _table(random, depth - 1)
        case "A":
            return type, tuple(_value(random, depth - 1) for _ in range(random.randrange(3)))
        case "S" | "x":
            return type, random.choice([b"", b"text", "größe".encode(), b"\xff\0"])
        case "t":
            return type, random.choice([b"\0", b"\1"])
        case "f" | "d":
            return type, struct.pack(f">{type}", random.choice([0.1, -0.0, 1.0, 1e30]))
    return type, random.choice([random.randbytes(WIDTHS[type]), bytes(WIDTHS[type])])
