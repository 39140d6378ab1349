"""Stands where a door would: it says each thing to the driver and to the model, and compares."""

import itertools
import math

from exchanged.engine import commands
from exchanged.engine.subscription import Subscription
from exchanged.v1 import event_pb2
from exchanged.v1.messaging_pb2 import ConsumeResponse
from tests import wire
from tests.simulation.queue_model import Consumer, Delivery
from tests.simulation.topology_model import Refusal

_SETTLEMENTS = {
    "ack": event_pb2.SETTLEMENT_ACKED,
    "reject": event_pb2.SETTLEMENT_REJECTED,
    "requeue": event_pb2.SETTLEMENT_REQUEUED,
}


class Client:
    def __init__(self, model, note, counts):
        self.model = model
        self.driver = None
        self.numbers = itertools.count()
        self._note = note
        self._counts = counts
        self._asked = []
        self._subscriptions = {}
        self._leaving = set()
        self._published = {}

    def ask(self, command, method, *arguments, view=lambda answer: answer):
        """The `view` of the command's answer must be what the model's method returns."""
        self._note(f"{method.__name__}{arguments}")
        self._asked.append((self.driver.submit(command, weight=1), method, arguments, view))

    def subscribe(self, queue, prefetch, limit=0):
        consumer = Consumer(queue, prefetch, limit or math.inf)
        self._subscriptions[consumer] = Subscription(queue, prefetch, limit, wake=lambda: None)
        self.ask(commands.subscribe(self._subscriptions[consumer]), self.model.subscribe, consumer)

    def unsubscribe(self, consumer):
        self._leaving.add(consumer)
        command = commands.unsubscribe(self._subscriptions[consumer])
        self.ask(command, self.model.unsubscribe, consumer)

    def settle(self, consumer, how, sequences):
        self._note(f"{how}{consumer, sequences}")
        self.driver.settle(self._subscriptions[consumer], _SETTLEMENTS[how], sequences)
        self.model.settle(consumer, how, sequences)

    def encode(self, message):
        encoded = wire.message(*message)
        self._published[message.body] = message, encoded
        return encoded.SerializeToString()

    def read(self, consumer):
        subscription, deliveries = self._subscriptions[consumer], []
        while subscription.has_unsent:
            frame = ConsumeResponse.FromString(self.driver.next_frame(subscription))
            deliveries += map(self._delivery, frame.deliveries)
        return deliveries

    def _delivery(self, got):
        message, encoded = self._published.get(got.message.body, (None, None))
        assert got.message == encoded, f"message {got.sequence} is not as it was published"
        self._counts.update(
            deliveries=1,
            redeliveries=got.redelivered,
            returns=got.returns > 0,
            delays=got.origin > 0,
        )
        time = got.publish_time.ToNanoseconds()
        return Delivery(got.sequence, message, time, got.origin, got.redelivered, got.returns)

    def judge_answers(self, stored, failed):
        """The model runs the turn's commands if they were stored, whatever the answers say."""
        asked, self._asked = self._asked, []
        answers = [_answer(reply, view) for reply, _, _, view in asked]
        for answer, (_, method, arguments, _) in zip(answers, asked, strict=True):
            try:
                expected = method(*arguments) if stored else None
            except Refusal as refusal:
                (expected,) = refusal.args
                self._counts["refusals"] += 1
            if failed:
                expected = "COMMIT_FAILED"
            assert answer == expected, f"{method.__name__} was answered {answer}, not {expected}"

    def judge_endings(self, failed=False):
        staying = self.model.consumers
        for consumer, subscription in list(self._subscriptions.items()):
            # One whose subscribe or unsubscribe fails learns of it from the answer.
            if consumer in staying or (consumer.ended and consumer not in self._leaving):
                ended = subscription.ended and subscription.ended.reason
                expected = "COMMIT_FAILED" if failed else consumer.ended
                assert ended == expected, f"{consumer} ended by {ended}, not {expected}"
            if consumer not in staying:
                assert not subscription.has_unsent, f"{consumer} is gone, but was given messages"
                del self._subscriptions[consumer]
        self._leaving.clear()


def _answer(reply, view):
    assert reply.done(), "a command was not answered by the end of its turn"
    return reply.exception().reason if reply.exception() else view(reply.result())
