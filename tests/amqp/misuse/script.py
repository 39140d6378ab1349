"""Plays a case to a broker, and says how it ended.

A case is its outcome, then its steps: bytes to send, or the name of the method that must come next.
"""

from contextlib import contextmanager, suppress

from tests.amqp import spec
from tests.amqp.raw import Dropped, Peer
from tests.amqp.spec import method

ACCEPTED, DROPPED, GREETED = "accepted", "dropped", "told the protocol"
GREETED_IN_1_0 = "told of AMQP 1.0"

# Before each case on an open connection, Q and the direct exchange X are new, and there is no NEW.
Q, X, NEW, MISSING = "misuse.q", "misuse.x", "misuse.new", "misuse.missing"
LOCKED = "misuse.locked"

# A step that reads the outcome. RabbitMQ's channels race, so the probe could overtake it.
WAIT = None

# A refusal that no case causes. It comes only if all before it was accepted.
_END = "misuse.end"
_PROBE = method("queue.declare", queue=_END, passive=True)


def channel(code, cause=None):
    return f"channel closed with {code} by {cause}"


def connection(code, cause=None):
    return f"connection closed with {code} by {cause}"


def ask(name, /, channel=None, **fields):
    """The steps of a method that succeeds."""
    return [method(name, channel, **fields), name + "-ok"]


@contextmanager
def locked_queue(address, vhost):
    with Peer(address) as owner:
        owner.open(vhost).call("queue.declare", queue=LOCKED, exclusive=True)
        yield


def play_from_start(address, steps):
    with Peer(address) as peer:
        return _play(peer, steps)


def play_when_open(address, vhost, steps):
    with Peer(address) as peer:
        peer.open(vhost)
        peer.send(
            *(method("queue.delete", queue=name, no_wait=True) for name in (Q, NEW)),
            *(method("exchange.delete", exchange=name, no_wait=True) for name in (X, NEW)),
            method("exchange.declare", exchange=X, type="direct", no_wait=True),
        )
        peer.call("queue.declare", queue=Q)
        # The channel would remember Q as the queue that an empty name means.
        peer.call("channel.close")
        peer.call("channel.open")
        return _play(peer, steps)


def _flat(steps):
    for step in steps:
        yield from _flat(step) if isinstance(step, list) else [step]


def _play(peer, steps):
    try:
        for step in [*_flat(steps), _PROBE, WAIT]:
            if isinstance(step, bytes):
                # The reason for a drop may be waiting to be read.
                with suppress(Dropped):
                    peer.send(step)
            elif peer.peek(4) == b"AMQP":
                if peer.peek(8) == b"AMQP\x03\x01\x00\x00":
                    return GREETED_IN_1_0
                assert peer.wait_for_drop() == spec.GREETING
                return GREETED
            elif (reply := peer.receive()).name != step:
                return _outcome(reply)
    except Dropped:
        return DROPPED


def _outcome(reply):
    if reply.name not in ("channel.close", "connection.close"):
        return f"answered with {reply.name}"
    if _END in reply.text:
        return ACCEPTED
    ids = (reply.class_id, reply.method_id)
    closed = channel if reply.name == "channel.close" else connection
    return closed(reply.code, spec.NAMES.get(ids, ids if any(ids) else None))
