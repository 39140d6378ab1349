import random
import resource
import threading
from contextlib import suppress

import grpc

from tests.harness import wait_until
from tests.wire import Wire, message, refused


class Load:
    """Publishes numbered messages to the queues "kept" and "eaten", and consumes the second."""

    def __init__(self):
        self.sent = 0
        self.confirmed = {}
        self.delivered = set()
        # Acks that may have reached the disk, and those known to have.
        self.acked = set()
        self.settled = set()
        self.faults = []

    def publish(self, wire):
        stream, in_flight = wire.publish_stream(), []
        for _ in range(2000):
            numbers = range(self.sent, self.sent + 1 + self.sent % 40)
            self.sent = numbers.stop
            in_flight.append(numbers)
            stream.send(wire.frame(*(message("amq.topic", "k", b"%d" % n) for n in numbers)))
            if len(in_flight) > 8:
                self.confirmed.update(enumerate(in_flight.pop(0), stream.receive().first_sequence))

    def consume(self, wire):
        for _ in range(2000):
            consumer = wire.consume("eaten", prefetch=200)
            deliveries = consumer.take(50)
            for d in deliveries:
                if d.sequence in self.settled or (d.sequence in self.delivered) > d.redelivered:
                    self.faults.append(d)
            sequences = {d.sequence for d in deliveries}
            self.delivered |= sequences
            self.acked |= sequences
            consumer.settle(ack=sequences)
            consumer.finish()
            self.settled |= sequences


def until_cut_off(work, address):
    with Wire(address) as wire, suppress(grpc.RpcError):
        work(wire)


def test_kills_under_load_lose_nothing_confirmed_and_bring_back_nothing_settled(start_daemon):
    daemon, load, dice = start_daemon(), Load(), random.Random(2)
    with Wire(daemon.address) as wire:
        for name in ("kept", "eaten"):
            wire.queue(name)
            wire.bind("amq.topic", "#", queue=name)
    for _ in range(6):
        enough = len(load.settled) + dice.randint(100, 900)
        threads = [
            threading.Thread(target=until_cut_off, args=(work, daemon.address))
            for work in (load.publish, load.consume)
        ]
        for thread in threads:
            thread.start()
        wait_until(lambda enough=enough: len(load.settled) >= enough)
        daemon.kill()
        for thread in threads:
            thread.join()
        daemon.start()

    with Wire(daemon.address) as wire:
        kept, eaten = wire.drain("kept"), wire.drain("eaten")
    found = {d.sequence: int(d.message.body) for d in kept}
    numbers = [int(d.message.body) for d in kept]
    left = [d.sequence for d in eaten]
    assert len(load.confirmed) > 1000
    assert load.confirmed.items() <= found.items()
    assert numbers == sorted(set(numbers))
    assert left == sorted(set(left))
    assert set(found) - load.acked <= set(left) <= set(found) - load.settled
    assert not load.faults


def test_topology_delays_and_marks_survive_a_kill(start_daemon):
    daemon = start_daemon()
    with Wire(daemon.address, "v") as wire:
        wire.call("DeclareVhost", name="gone")
        wire.call("DeleteVhost", name="gone")
        wire.call("DeclareVhost", name="v")
        wire.exchange("e", "x-delayed-message", {"x-delayed-type": "headers"})
        wire.queue()
        wire.bind("e", "", {"a": [1]}, queue="q")
        wire.publish(message("e", headers={"x-delay": 10**7}))
        wire.fill(4)
        consumer = wire.consume(prefetch=2)
        first, _ = consumer.take(2)
        consumer.settle(requeue=[first])
        consumer.take(1)
        lists = ("ListVhosts", "ListExchanges", "ListBindings")
        before = [wire.call(method) for method in lists]
        # The one figure that is not state, but a total since the start.
        assert sum(entry.stats.published for entry in before[1].exchanges) == 5
        for entry in before[1].exchanges:
            entry.stats.published = 0

        daemon.crash_and_restart()
        assert [wire.call(method) for method in lists] == before
        assert wire.stats() == (4, 0, 0)
        marks = [(d.redelivered, d.returns) for d in wire.drain()]
        assert marks == [(True, 1), (True, 0), (False, 0), (False, 0)]
        assert wire.publish(message()).first_sequence == 6


def test_a_write_that_fails_confirms_and_delivers_nothing(start_daemon):
    daemon = start_daemon()
    with Wire(daemon.address) as wire:
        wire.queue()
        wire.fill(3)
        consumer = wire.consume()
        consumer.take(3)
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (2**20, resource.RLIM_INFINITY))
        with refused("UNAVAILABLE", "COMMIT_FAILED"):
            wire.publish(message(body=bytes(2 * 2**20)))
        with refused("UNAVAILABLE", "COMMIT_FAILED"):
            consumer.take(1)

        wait_until(lambda: daemon.metric("exchanged_vhost_up"))
        assert daemon.metric("exchanged_commit_failures_total") == 1
        assert [d.message.body for d in wire.drain()] == [b"0", b"1", b"2"]
