"""The calls that the tests of history make, through generated stubs."""

import time

from google.protobuf.timestamp_pb2 import Timestamp

from exchanged.v1 import (
    delay_pb2,
    delay_pb2_grpc,
    history_pb2,
    history_pb2_grpc,
    messaging_pb2,
)
from tests.harness import wait_until
from tests.wire import TIMEOUT, message

HOUR_MS = 3_600_000
DELAYED_FANOUT = "x-delayed-message", {"x-delayed-type": "fanout"}


def now():
    return Timestamp(**dict(zip(("seconds", "nanos"), divmod(time.time_ns(), 10**9), strict=True)))


def kind(entry):
    return history_pb2.EntryKind.Name(entry.kind).removeprefix("ENTRY_KIND_").lower()


def outcome(entry):
    return messaging_pb2.Outcome.Name(entry.outcome).removeprefix("OUTCOME_").lower()


def kinds(*names):
    return [f"ENTRY_KIND_{name.upper()}" for name in names]


def dead_letters_to(queue):
    return {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": queue}


class Past:
    def __init__(self, wire):
        self.wire = wire
        self._history = history_pb2_grpc.HistoryServiceStub(wire.channel)
        self._delays = delay_pb2_grpc.DelayServiceStub(wire.channel)

    def call(self, method, **fields):
        stub, module = {
            "CancelDelayed": (self._delays, delay_pb2),
            "RescheduleDelayed": (self._delays, delay_pb2),
            "Pull": (self.wire.messaging, messaging_pb2),
            "SettlePulled": (self.wire.messaging, messaging_pb2),
        }.get(method, (self._history, history_pb2))
        request = getattr(module, f"{method}Request")(vhost=self.wire.vhost, **fields)
        return getattr(stub, method)(request, timeout=TIMEOUT, wait_for_ready=True)

    def log(self, **fields):
        return [entry for response in self.call("ReadLog", **fields) for entry in response.entries]

    def trace(self, sequence=None, **fields):
        return self.call("Trace", sequence=sequence, **fields)

    def replay(self, **fields):
        return list(self.call("Replay", **fields))[-1]

    def redrive(self, queue, **fields):
        return list(self.call("Redrive", queue=queue, **fields))[-1]

    def settle(self, how, queue="q", count=1, **more):
        self.wait_for(queue, count)
        consumer = self.wire.consume(queue, limit=count, prefetch=count)
        sequences = [delivery.sequence for delivery in consumer.take(count)]
        settle = messaging_pb2.Settle(**{how: sequences}, **more)
        consumer.send(messaging_pb2.ConsumeRequest(settle=settle))
        consumer.finish()

    def wait_for(self, queue, ready):
        wait_until(lambda: self.wire.stats(queue)[0] >= ready)

    def outlive(self):
        """Publishes until retention has dropped all that there is now."""
        last = self.call("GetHistory").last_position

        def dropped():
            self.wire.publish(message("amq.direct", "filler", bytes(64 * 1024)))
            return self.call("GetHistory").first_position > last

        wait_until(dropped)
