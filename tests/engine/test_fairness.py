import pytest

from exchanged.engine.subscription import Settlement
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED
from tests.rig import MS, publishing
from tests.wire import message

BATCH = 200


class Traffic:
    """Eight publishers that each send a new batch as soon as the last is confirmed."""

    def __init__(self, rig):
        self.rig = rig
        self.published = self.delivered = 0
        rig.queue()
        self.consumer = rig.subscribe(prefetch=50)
        self._pending = [self._publish() for _ in range(8)]

    def _publish(self):
        return self.rig.submit(publishing(*[message()] * BATCH))

    def ack(self):
        sequences = [each.sequence for each in self.rig.receive(self.consumer)]
        self.delivered += len(sequences)
        self.rig.vhost.consumers.settle([Settlement(self.consumer, SETTLEMENT_ACKED, sequences)])

    def turn(self):
        self.rig.now += MS
        self.rig.turn()
        self.published += BATCH * sum(each.done() for each in self._pending)
        self._pending = [self._publish() if each.done() else each for each in self._pending]


@pytest.fixture
def traffic(rig):
    return Traffic(rig)


def test_a_prompt_consumer_keeps_up_with_publishers_at_full_speed(traffic):
    for _ in range(400):
        traffic.turn()
        traffic.ack()
    assert traffic.published > 15_000
    assert traffic.delivered > 0.8 * traffic.published


def test_a_slow_consumer_holds_up_no_publisher(traffic):
    for turn in range(1, 61):
        traffic.turn()
        if turn % 20 == 0:
            traffic.ack()
    assert traffic.published == 60 * 8 * BATCH


def test_a_consumer_that_stops_holds_publishers_up_only_briefly(traffic):
    for _ in range(3):
        traffic.turn()
        traffic.ack()
    for _ in range(101):
        traffic.turn()
    before = traffic.published
    traffic.turn()
    assert traffic.published == before + 8 * BATCH


def test_a_lone_publish_does_not_wait_with_the_large_ones(traffic, rig):
    for _ in range(3):
        traffic.turn()
        traffic.ack()
    before, lone = traffic.published, rig.submit(publishing(message()))
    traffic.turn()
    assert lone.done()
    assert traffic.published == before


def test_a_stop_commits_the_publishes_that_wait(traffic, rig):
    for _ in range(3):
        traffic.turn()
        traffic.ack()
    last = rig.submit(publishing(*[message()] * BATCH))
    rig.vhost.draining = True
    rig.run()
    assert last.done()
