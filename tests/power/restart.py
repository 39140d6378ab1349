"""Starts the real daemon on what a power cut has left, and reads all that it has."""

from dataclasses import dataclass
from datetime import timedelta

import grpc

from exchanged.v1 import delay_pb2, delay_pb2_grpc, messaging_pb2
from tests.harness import wait_until
from tests.power.daemons import Forked, ForkedDaemon
from tests.power.load import EXPIRING, HELD
from tests.wire import TIMEOUT, Wire, message

_ALL = 1000


class Unusable(Exception):
    """The store does not verify, or the daemon does not serve it."""


@dataclass
class Found:
    # Pairs of a kind and a name.
    declared: set
    # The deliveries of each queue, in their order.
    queues: dict
    # The bodies in the delayed exchange.
    held: list
    # The sequence of the first publish, for each idempotency key that is known.
    keys: dict
    next_sequence: int


def restart(directory, keys):
    """`directory` has the data directory, unless the cut came before that was made."""
    daemon = ForkedDaemon(directory)
    if (daemon.data_dir / "catalog.json").exists():
        _verify(daemon.data_dir, "before the start")
    try:
        daemon.start()
        with Wire(daemon.address) as wire:
            found = _read(wire, keys)
        assert daemon.stop() == 0 and "Traceback" not in daemon.log, daemon.log
    except (AssertionError, grpc.RpcError) as error:
        raise Unusable(f"the daemon does not serve: {error}") from error
    finally:
        daemon.kill()
    _verify(daemon.data_dir, "after the start")
    return found


def _verify(data_dir, when):
    log = data_dir.with_name("verify.log")
    process = Forked(["verify", "--data-dir", str(data_dir)], log)
    try:
        if process.wait(TIMEOUT) != 0:
            raise Unusable(f"verify fails {when}: {log.read_text()}")
    finally:
        process.kill()


def _read(wire, keys):
    # This comes first, as the first of all sequences would be the first to be used again.
    next_sequence = wire.publish(message("amq.direct")).first_sequence
    declared = {("vhost", each.name) for each in wire.call("ListVhosts").vhosts}
    for _, name in declared:
        wire.call("ListExchanges", vhost=name)
    for each in wire.call("ListExchanges", page_size=_ALL).exchanges:
        declared.add(("exchange", each.exchange.name))
    for each in wire.call("ListBindings", page_size=_ALL).bindings:
        declared.add(("binding", (each.source, each.queue)))
    has_delays = ("exchange", HELD) in declared
    wait_until(lambda: not has_delays or not any(map(_is_due_soon, _held(wire))))
    wait_until(lambda: all(map(_is_at_rest, _queues(wire))))
    queues = {each.queue.name: _pull(wire, each) for each in _queues(wire)}
    declared.update(("queue", name) for name in queues)
    held = [each.message.body for each in _held(wire)] if has_delays else []
    return Found(declared, queues, held, _known(wire, keys), next_sequence)


def _queues(wire):
    return wire.call("ListQueues", page_size=_ALL).queues


def _held(wire):
    request = delay_pb2.ListDelayedRequest(exchange=HELD, page_size=_ALL)
    stub = delay_pb2_grpc.DelayServiceStub(wire.channel)
    return stub.ListDelayed(request, timeout=TIMEOUT).messages


def _is_due_soon(delayed):
    return delayed.message.headers["x-delay"].int_value < 1000


def _is_at_rest(entry):
    """Leases outlast a restart, and short TTLs may not be over yet."""
    return not entry.stats.unacked and not (entry.queue.name == EXPIRING and entry.stats.ready)


def _pull(wire, entry):
    request = messaging_pb2.PullRequest(
        queue=entry.queue.name, max_messages=10_000, lease=timedelta(hours=1)
    )
    deliveries = []
    while more := wire.messaging.Pull(request, timeout=TIMEOUT).deliveries:
        deliveries += more
    return deliveries


def _known(wire, keys):
    if not keys:
        return {}
    confirm = wire.publish(*(message("amq.direct", idempotency_key=each) for each in keys))
    return {keys[each.index]: each.sequence for each in confirm.duplicates}
