"""The clients of a recording. Each job is a short piece of everyday work, on queues of its own."""

import itertools
from collections import defaultdict
from contextlib import contextmanager
from datetime import timedelta

from exchanged.v1 import messaging_pb2 as api
from tests.amqp import spec
from tests.amqp.raw import Peer
from tests.amqp.spec import method
from tests.wire import TIMEOUT, message

# Every other queue dead-letters to this one, which is never consumed.
DEAD = "dead"
# All its messages expire.
EXPIRING = "expiring"
# The delayed exchange. In the ledger, the place of the messages that do not fall due in a run.
HELD = "held"
_QUEUES = (
    *("lone", "live", "deep", "wide", "got", "auto", "tx"),
    *("streamed", "pulled", "timed", "large", "idle"),
)
_names = itertools.count()


class Client:
    """What a job works with. One job has it at a time."""

    def __init__(self, ledger, wire, amqp_address, random):
        self.ledger = ledger
        self.wire = wire
        self.random = random
        self.only_acks = False
        self._amqp_address = amqp_address

    def sizes(self, count, most=200):
        return [self.random.randrange(most) for _ in range(count)]

    def how(self):
        if self.only_acks:
            return "ack"
        return self.random.choices(("ack", "requeue", "reject"), (18, 1, 1))[0]

    def ready(self, queue):
        return self.wire.stats(queue)[0]

    def publish(self, queues, sizes, exchange="", key=None, **fields):
        """Over gRPC."""
        with self.ledger.publishing(queues, sizes) as bodies:
            messages = [message(exchange, key or queues[0], each, **fields) for each in bodies]
            first = self.wire.publish(*messages).first_sequence
        if exchange != HELD and queues != [DEAD]:
            for sequence, body in enumerate(bodies, first):
                self.ledger.learn(sequence, body)
        return first

    def settlement(self, queue, deliveries):
        """Receives gRPC deliveries. Returns a `Settle` for them, and the ledger's requests."""
        sequences, requests = defaultdict(list), []
        self.receive(queue, deliveries)
        for each in deliveries:
            sequences[how := self.how()].append(each.sequence)
            requests.append(self.ledger.settle(queue, each.message.body, how))
        return api.Settle(**sequences), requests

    def receive(self, queue, deliveries):
        for each in deliveries:
            self.ledger.receive(queue, each.message.body, each.redelivered)
            if not each.origin:
                self.ledger.learn(each.sequence, each.message.body)

    @contextmanager
    def channel(self, queue):
        """It ends with a close of the channel or the connection, which vouches for settlements."""
        with Peer(self._amqp_address) as peer:
            channel = Channel(self, peer.open(), queue)
            yield channel
            channel.vouching_call(self.random.choice(("channel.close", "connection.close")))


class Channel:
    """An AMQP channel that works on one queue."""

    def __init__(self, client, peer, queue):
        self._client = client
        self._ledger = client.ledger
        self._peer = peer
        self._queue = queue
        self._arrived = []
        self._settlements = []
        self._published = self._confirmed = 0

    def call(self, name, **fields):
        self._peer.send(method(name, **fields))
        while self._next().name != f"{name}-ok":
            pass

    def vouching_call(self, name):
        self.call(name)
        self._ledger.vouch(self._settlements)

    def send(self, bodies):
        persistent = spec.properties(delivery_mode=2)
        self._peer.send(*(spec.publish(self._queue, each, persistent) for each in bodies))
        self._published += len(bodies)

    def publish(self, sizes):
        with self._ledger.publishing([self._queue], sizes) as bodies:
            self.send(bodies)
            while self._confirmed < self._published:
                self._next()

    def consume(self, prefetch):
        self._ledger.consuming(self._queue, prefetch)
        self.call("basic.qos", count=prefetch)
        self.call("basic.consume", queue=self._queue)

    def take(self):
        while not self._arrived:
            self._next()
        return self._arrived.pop(0)

    def get(self, no_ack=False):
        self._ledger.consuming(self._queue, 1)
        self._peer.send(method("basic.get", queue=self._queue, no_ack=no_ack))
        return self.take()

    def settle(self, delivery):
        how = self._client.how()
        self._settlements.append(self._ledger.settle(self._queue, delivery.body, how))
        if how == "ack":
            self._peer.send(method("basic.ack", tag=delivery.tag))
        else:
            self._peer.send(method("basic.reject", tag=delivery.tag, requeue=how == "requeue"))

    def _next(self):
        reply = self._peer.receive()
        if reply.name in ("basic.deliver", "basic.get-ok"):
            self._ledger.receive(self._queue, reply.body, reply.redelivered)
            self._arrived.append(reply)
        elif reply.name == "basic.ack":
            assert reply.multiple or reply.tag == self._confirmed + 1, reply
            self._confirmed = reply.tag
        else:
            assert reply.name.endswith("-ok"), reply
        return reply


def declare_topology(client):
    wire, declaring = client.wire, client.ledger.declaring
    for name, kind, arguments in (
        (DEAD, "fanout", None),
        ("both", "fanout", None),
        (HELD, "x-delayed-message", {"x-delayed-type": "direct"}),
    ):
        with declaring("exchange", name):
            wire.exchange(name, kind, arguments)
    for name in (DEAD, EXPIRING, *_QUEUES):
        with declaring("queue", name):
            wire.queue(name, None if name == DEAD else {"x-dead-letter-exchange": DEAD})
    for source, queue in ((DEAD, DEAD), ("both", "streamed"), ("both", "idle"), (HELD, "timed")):
        with declaring("binding", (source, queue)):
            wire.bind(source, queue, queue=queue)


def fill_a_deep_backlog(client):
    """It is longer than the part of a queue that two power cuts may flag."""
    client.publish(["deep"], client.sizes(1500, most=8))


def publish_one_by_one_then_work(client):
    with client.channel("lone") as channel:
        channel.call("confirm.select")
        for size in client.sizes(30, most=1500):
            channel.publish([size])
    with client.channel("lone") as channel:
        count = client.ready("lone") - 5
        channel.consume(prefetch=1)
        for _ in range(count):
            channel.settle(channel.take())


def publish_to_a_waiting_consumer(client):
    with client.channel("live") as channel:
        channel.call("confirm.select")
        channel.consume(prefetch=10)
        for _ in range(15):
            sizes = client.sizes(client.random.choice((1, 1, 3)))
            channel.publish(sizes)
            for _ in sizes:
                channel.settle(channel.take())


def work_on_a_deep_backlog(client):
    with client.channel("deep") as channel:
        count = min(client.ready("deep"), 80)
        channel.consume(prefetch=10)
        for _ in range(count):
            channel.settle(channel.take())


def drain_a_backlog_at_speed(client):
    """More messages go out than a power cut may flag, and no dead letter causes a sync."""
    client.only_acks = True
    client.publish(["wide"], client.sizes(max(1, 1000 - client.ready("wide")), most=8))
    _consume_stream(client, "wide", prefetch=client.random.choice((30, 100)), count=800)


def get_one_by_one(client):
    with client.channel("got") as channel:
        channel.call("confirm.select")
        channel.publish(client.sizes(25))
        for _ in range(20):
            channel.settle(channel.get())


def take_without_acks(client):
    with client.channel("auto") as channel:
        channel.call("confirm.select")
        channel.publish(client.sizes(20))
        # Any of them may be lost on its way from now on.
        for copy in list(client.ledger.copies["auto"].values()):
            client.ledger.settle("auto", copy.body, "ack")
        for _ in range(10):
            channel.get(no_ack=True)
        client.ledger.consuming("auto", count := client.ready("auto"))
        channel.call("basic.consume", queue="auto", no_ack=True)
        for _ in range(count):
            channel.take()


def work_in_transactions(client):
    with client.channel("tx") as channel:
        channel.call("tx.select")
        channel.consume(prefetch=10)
        for _ in range(5):
            with client.ledger.publishing(["tx"], client.sizes(4)) as bodies:
                channel.send(bodies)
                channel.vouching_call("tx.commit")
            for _ in range(2):
                channel.settle(channel.take())
                channel.settle(channel.take())
                channel.vouching_call("tx.commit")


def stream_through_a_fanout(client):
    stream = client.wire.publish_stream()
    try:
        for count in (1, 1, 1, 5, 1, 30):
            with client.ledger.publishing(["streamed", "idle"], client.sizes(count)) as bodies:
                stream.send(client.wire.frame(*(message("both", "", each) for each in bodies)))
                confirm = stream.receive()
                assert not confirm.refusals, confirm
            for sequence, body in enumerate(bodies, confirm.first_sequence):
                client.ledger.learn(sequence, body)
    finally:
        stream.cancel()
    for prefetch in (1, 10):
        _consume_stream(client, "streamed", prefetch, count=12)


def pull_and_settle(client):
    client.publish(["pulled"], client.sizes(20))
    client.ledger.consuming("pulled", 20)
    pull = api.PullRequest(queue="pulled", max_messages=3, lease=timedelta(seconds=0.5))
    for _ in range(6):
        pulled = client.wire.messaging.Pull(pull, timeout=TIMEOUT)
        settle, requests = client.settlement("pulled", pulled.deliveries)
        request = api.SettlePulledRequest(queue="pulled", lease_id=pulled.lease_id, settle=settle)
        # On a slow machine, the lease may have ended.
        if client.wire.messaging.SettlePulled(request, timeout=TIMEOUT).settled == len(requests):
            client.ledger.vouch(requests)


def publish_with_times_and_keys(client):
    for _ in range(3):
        delay, ttl = client.random.randrange(1, 300), client.random.randrange(1, 300)
        client.publish(["timed"], client.sizes(2), HELD, headers={"x-delay": delay})
        client.publish([HELD], client.sizes(1), HELD, "timed", headers={"x-delay": 10**9})
        client.publish([DEAD], client.sizes(2), key=EXPIRING, ttl=timedelta(milliseconds=ttl))
        client.publish(["timed"], client.sizes(1), ttl=timedelta(days=1))
        key = f"key-{next(_names)}"
        sequence = client.publish(["timed"], client.sizes(1), idempotency_key=key)
        client.ledger.keys[key] = client.ledger.now(), sequence
    _consume_stream(client, "timed", prefetch=3, count=5)


def move_large_bodies(client):
    with client.channel("large") as channel:
        channel.call("confirm.select")
        channel.publish([client.random.randrange(10_000, 200_000)])
    client.publish(["large"], client.sizes(3, most=80_000))
    _consume_stream(client, "large", prefetch=1, count=3)


def change_the_topology(client):
    ledger, wire = client.ledger, client.wire
    kept, deleted = (f"name-{next(_names)}" for _ in range(2))
    for name in (kept, deleted):
        with client.channel(name) as channel:
            with ledger.declaring("queue", name):
                channel.call("queue.declare", queue=name, durable=True)
            with ledger.declaring("exchange", name):
                channel.call("exchange.declare", exchange=name, type="topic", durable=True)
    with ledger.declaring("binding", (kept, kept)):
        wire.bind(kept, "#", queue=kept)
    with ledger.deleting("queue", deleted):
        wire.call("DeleteQueue", name=deleted)
    with ledger.deleting("exchange", deleted):
        wire.call("DeleteExchange", name=deleted)
    with ledger.declaring("vhost", kept):
        wire.call("DeclareVhost", name=kept)
    if client.random.random() < 0.7:
        with ledger.deleting("vhost", kept):
            wire.call("DeleteVhost", name=kept)


def _consume_stream(client, queue, prefetch, count):
    """The end of the stream vouches for its settlements."""
    client.ledger.consuming(queue, prefetch)
    count, requests = min(count, client.ready(queue)), []
    consumer = client.wire.consume(queue, prefetch=prefetch)
    try:
        while len(requests) < count:
            settle, more = client.settlement(queue, consumer.take(len(consumer.arrived) or 1))
            consumer.send(api.ConsumeRequest(settle=settle))
            requests += more
        rest = consumer.finish()
    finally:
        consumer.cancel()
    client.ledger.vouch(requests)
    client.receive(queue, consumer.arrived + [one for each in rest for one in each.deliveries])


JOBS = (
    publish_one_by_one_then_work,
    publish_to_a_waiting_consumer,
    work_on_a_deep_backlog,
    drain_a_backlog_at_speed,
    get_one_by_one,
    take_without_acks,
    work_in_transactions,
    stream_through_a_fanout,
    pull_and_settle,
    publish_with_times_and_keys,
    move_large_bodies,
    change_the_topology,
)
