"""Fuzzes the parser, then a daemon of its own: python -m tests.amqp.fuzz --seed N --seconds S

Each round has a seed of its own, which a failure names. `--first R` starts at that round.
"""

import argparse
import itertools
import socket
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from random import Random

from exchanged.amqp import frames, methods, properties
from exchanged.amqp.errors import AmqpError
from exchanged.errors import Refused
from exchanged.v1.message_pb2 import Message
from tests.amqp import mutations, spec
from tests.amqp.raw import Dropped, Peer, start_ok, tune_ok
from tests.amqp.spec import method
from tests.harness import EXCHANGED, Daemon, clean_environment

# No generated frame is on this channel.
_QUIET = 9


@contextmanager
def _round(seed, number):
    try:
        yield Random(f"{seed}/{number}")
    except Exception as error:
        error.add_note(f"in round {number} of seed {seed}")
        raise


def frames_of(pieces):
    """The frames that the door finds in a stream, and the fault at which it stops."""
    parser, found = frames.Parser(131_072), []
    try:
        for piece in pieces:
            parser.feed(piece)
            for each in parser:
                found.append(each)
    except AmqpError as fault:
        return found, fault.detail
    return found, None


def parse(kind, payload):
    """Any exception but the door's two is a finding, as are properties that change on the way."""
    try:
        if kind == spec.METHOD:
            methods.decode(methods.method_of(payload), payload)
        elif kind == spec.HEADER:
            message = Message.FromString(properties.decode(payload[12:]).SerializeToString())
    except (AmqpError, Refused):
        return "refused"
    if kind == spec.HEADER:
        assert properties.encode(message) == payload[12:]
        # As a dead letter would.
        message.headers["added"].int_value = 1
        assert set(properties.decode(properties.encode(message)).headers) == set(message.headers)
    return "parsed"


def fuzz_parser(seed, rounds):
    counts = Counter()
    for number in rounds:
        with _round(seed, number) as random:
            sent = [each for _ in range(3) for each in mutations.command(random)]
            for _ in range(random.randint(1, 2)):
                sent = mutations.damage_frames(random, sent)
            stream = mutations.encode(sent)
            if random.random() < 0.2:
                stream = mutations.damage_bytes(random, stream)
            found, fault = frames_of([stream])
            at = random.randint(0, len(stream))
            assert frames_of([stream[:at], stream[at:]]) == (found, fault)
            counts.update(["rounds", *(parse(kind, data) for kind, _, data in found)])
    return counts


def _listen(peer, counts, until):
    """Answers as a client would, up to that method. Says whether the connection is still open."""
    while True:
        reply = peer.receive()
        if reply.name.endswith(".close"):
            assert reply.code != 541, reply
            counts[f"{reply.name} {reply.code}"] += 1
        elif hasattr(reply, "body"):
            counts["messages received"] += 1
        if reply.name in ("connection.close", "connection.close-ok"):
            return False
        if reply.name == "channel.close":
            peer.send(method("channel.close-ok", reply.channel))
            peer.send(method("channel.open", reply.channel))
        if (reply.name, reply.channel) == until:
            return True


def _converse(peer, random, counts):
    peer.open()
    for channel in (2, _QUIET):
        peer.call("channel.open", channel)
    if random.random() < 0.5:
        peer.send(*mutations.scene(random))
    for _ in range(random.randint(1, 30)):
        sent = [each for _ in range(random.randint(1, 3)) for each in mutations.command(random)]
        if random.random() < 0.15:
            sent = mutations.damage_frames(random, sent)
        counts["frames"] += len(sent)
        peer.send(mutations.encode(sent), method("basic.qos", _QUIET))
        if not _listen(peer, counts, ("basic.qos-ok", _QUIET)):
            return
    if random.random() < 0.5:
        peer.send(method("connection.close"))
        _listen(peer, counts, None)


def _babble(peer, random, counts):
    """Damage anywhere, the handshake and the frames' sizes included."""
    stream = spec.GREETING + start_ok() + tune_ok() + method("connection.open", vhost="/")
    stream += method("channel.open") + mutations.encode(mutations.command(random))
    peer.send(mutations.damage_bytes(random, stream))
    with suppress(OSError):
        peer.socket.shutdown(socket.SHUT_WR)
    if peer.peek(4) != b"AMQP":
        while True:
            _listen(peer, counts, None)


def fuzz_daemon(directory, seed, rounds):
    counts, daemon = Counter(), Daemon(directory)
    try:
        with Peer(daemon.start().amqp_address) as bystander:
            bystander.open().call("queue.declare", queue="bystander")
            for number in rounds:
                with _round(seed, number) as random:
                    with Peer(daemon.amqp_address) as peer, suppress(Dropped):
                        (_converse if random.random() < 0.8 else _babble)(peer, random, counts)
                    bystander.send(spec.publish("bystander", b"%d" % number))
                    assert [m.body for m in bystander.drain("bystander")] == [b"%d" % number]
                    assert "Traceback" not in daemon.log
                counts["rounds"] += 1
        assert daemon.stop() == 0
        assert "Traceback" not in daemon.log
    except Exception as error:
        error.add_note(daemon.log[-4000:])
        raise
    finally:
        daemon.kill()
    verify = [*EXCHANGED, "verify", "--data-dir", str(daemon.data_dir)]
    verified = subprocess.run(verify, capture_output=True, text=True, env=clean_environment())
    assert verified.returncode == 0, verified.stdout + verified.stderr
    return counts


def _rounds(first, seconds):
    deadline = time.monotonic() + seconds
    return itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count(first))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    counts = fuzz_parser(options.seed, _rounds(options.first, options.seconds / 4))
    print("parser:", dict(sorted(counts.items())), flush=True)
    with tempfile.TemporaryDirectory() as directory:
        rounds = _rounds(options.first, options.seconds * 3 / 4)
        counts = fuzz_daemon(Path(directory), options.seed, rounds)
    print("daemon:", dict(sorted(counts.items())))


if __name__ == "__main__":
    main()
