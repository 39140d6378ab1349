"""Stands where a door would: it says each thing to the driver and to the model, and compares."""

import itertools
import math
from typing import NamedTuple

from exchanged.engine.commands.consuming import Subscribe, Unsubscribe
from exchanged.engine.subscription import Settlement, Subscription
from exchanged.errors import Refused
from exchanged.v1 import event_pb2
from exchanged.v1.messaging_pb2 import ConsumeResponse
from tests import wire
from tests.rig import Run
from tests.simulation import translation
from tests.simulation.model import Suspended
from tests.simulation.queue_model import Consumer, Delivery
from tests.simulation.topology_model import Refusal

SETTLEMENTS = {
    "ack": event_pb2.SETTLEMENT_ACKED,
    "reject": event_pb2.SETTLEMENT_REJECTED,
    "requeue": event_pb2.SETTLEMENT_REQUEUED,
}
# The model's methods whose answers say that the settlements before them are safe.
_VOUCHING = ("unsubscribe", "settle_lease")


class RunWithoutSync(Run):
    vouches = False


class _Asked(NamedTuple):
    reply: object
    method: object
    arguments: tuple
    view: object
    # Gets the Choices of its rehearsal, if it has one.
    rehearsed: list


class Client:
    def __init__(self, model, disk, note, counts):
        self.model = model
        self.driver = None
        self.numbers = itertools.count()
        self.events_before_commands = None
        self._disk = disk
        self._note = note
        self._counts = counts
        self._asked = []
        self._suspended = []
        self._subscriptions = {}
        self._leaving = set()
        self._headers = {}

    def ask(self, command, method, *arguments, view=lambda answer: answer, rehearse=None):
        """The `view` of the command's answer must be what the model's method returns.

        A command that may log nothing has a `rehearse`, which returns the event that it would log,
        so that the model still learns the broker's choices.
        """
        self._note(f"{method.__name__}{arguments}")
        rehearsed = []

        def run(vhost):
            if self.events_before_commands is None:
                self.events_before_commands = len(vhost.turn.events)
            if rehearse:
                try:
                    rehearsed.append(translation.choices([rehearse(vhost)]))
                except Refused:
                    rehearsed.append(None)
            return command.execute(vhost)

        reply = self.driver.submit((Run if command.vouches else RunWithoutSync)(run))
        self._asked.append(_Asked(reply, method, arguments, view, rehearsed))

    def end_step(self, vhost):
        """The last command of a step. What a suspended command does after it is no timer's work."""
        if self._suspended and self.events_before_commands is None:
            self.events_before_commands = len(vhost.turn.events)

    def subscribe(self, queue, prefetch, limit=0):
        consumer = Consumer(queue, prefetch, limit or math.inf)
        self._subscriptions[consumer] = Subscription(queue, prefetch, limit, wake=lambda: None)
        self.ask(Subscribe(self._subscriptions[consumer]), self.model.subscribe, consumer)

    def unsubscribe(self, consumer):
        self._leaving.add(consumer)
        command = Unsubscribe([self._subscriptions[consumer]])
        self.ask(command, self.model.unsubscribe, consumer)

    def settle(self, consumer, how, sequences, wait=0):
        self._note(f"{how}{consumer, sequences, wait}")
        self.driver.settle(
            [Settlement(self._subscriptions[consumer], SETTLEMENTS[how], sequences, wait)]
        )
        self.model.settle(consumer, how, sequences, wait)

    def encode(self, message):
        self._headers[message.body[:8]] = wire.table(
            {name: each for name, each in message.headers.items() if name != "x-death"}
        )
        return translation.encode(message)

    def read(self, consumer):
        subscription, deliveries = self._subscriptions[consumer], []
        while subscription.has_unsent:
            deliveries += self.decode(self.driver.next_frame(subscription))
        return deliveries

    def decode(self, frame):
        return [self._delivery(each) for each in ConsumeResponse.FromString(frame).deliveries]

    def _delivery(self, got):
        # To the model 1, 1.0 and True are equal, so the kinds of the headers are compared here.
        for name, value in self._headers[got.message.body[:8]].items():
            assert got.message.headers.get(name) == value, f"{name} of {got.sequence} has changed"
        self._counts.update(deliveries=1, redeliveries=got.redelivered, returns=got.returns > 0)
        message, time = translation.decode(got.message), got.publish_time.ToNanoseconds()
        return Delivery(got.sequence, message, time, got.origin, got.redelivered, got.returns)

    def judge_answers(self, stored, failed):
        """The model runs the turn's commands if they were stored, whatever the answers say."""
        asked, self._asked, self.events_before_commands = self._asked, [], None
        self._judge(asked, stored, failed)

    def judge_suspended(self, failed):
        """They are tried again at the end of each turn."""
        suspended, self._suspended = self._suspended, []
        self._judge(suspended, True, failed)

    def fail_suspended(self, reason):
        assert {_answer(each.reply, each.view) for each in self._suspended} <= {reason}
        self._suspended = []

    def _judge(self, asked, stored, failed):
        for each in asked:
            reply, method, arguments, view, rehearsed = each
            try:
                expected = method(*arguments, *rehearsed) if stored else None
            except Refusal as refusal:
                (expected,) = refusal.args
                self._counts["refusals"] += 1
            except Suspended:
                self._counts["removals that waited for dead letters"] += 1
                self._suspended.append(each)
                continue
            if failed:
                expected = "COMMIT_FAILED"
            answer = _answer(reply, view)
            assert expected == answer, f"{method.__name__} was answered {answer}, not {expected}"
            if method.__name__ in _VOUCHING and not failed:
                assert not self._disk.unsynced, f"{method.__name__} was answered before a sync"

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
