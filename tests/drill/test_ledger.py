import pytest

from exchanged.drill.ledger import Fault, Ledger
from exchanged.drill.traffic import Route
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import (
    OUTCOME_DELAYED,
    OUTCOME_ROUTED,
    OUTCOME_UNROUTED,
    Delivery,
)

PLAIN = Route("direct", "a", ("a",))
BOTH = Route("fanout", "", ("a", "b"))
HASHED = Route("hash", "user", ("shard",))
DELAYED = Route("delayed", "soon", ("a",), delay_ms=50)
DUE = 50_000_000


class Story(Ledger):
    """Plays both the load and the daemon."""

    def __init__(self):
        super().__init__()
        self.messages = {}

    def send(self, route=PLAIN, *, confirm=True):
        """Returns the message's sequence."""
        message = Message(exchange=route.exchange, routing_key=route.key, body=b"body")
        number = self.publish(route, message, now=0)
        self.messages[number + 1] = message
        if confirm:
            self.confirm(number, number + 1, OUTCOME_DELAYED if route.delay_ms else OUTCOME_ROUTED)
        return number + 1

    def get(self, sent, queue="a", *, now=0, ack=None, **fields):
        delivery = Delivery(**{"sequence": sent, "message": self.messages[sent], **fields})
        self.deliver(queue, delivery, now)
        if ack:
            self.ack_sent(queue, [delivery])
        if ack == "on disk":
            self.ack_on_disk(queue, [delivery])


@pytest.fixture
def story():
    return Story()


def test_what_a_crash_may_do_is_no_fault(story):
    delayed, settled, in_doubt, overtaken, held = story.send(DELAYED), *map(story.send, [PLAIN] * 4)
    stored = story.send(confirm=False)
    story.send(confirm=False)
    story.get(settled, ack="on disk")
    story.get(in_doubt, ack="sent")
    story.get(overtaken, ack="sent")
    story.get(held)

    story.subscribe("a")
    story.get(overtaken, redelivered=True, ack="on disk")
    story.get(held, redelivered=True, ack="on disk")
    story.get(stored, redelivered=True, ack="on disk")
    story.get(delayed, sequence=9, origin=delayed, now=DUE, ack="on disk")

    assert (story.faults, story.lost()) == ({}, [])
    assert (story.confirmed, story.delivered, story.redelivered) == (5, 8, 3)


def test_a_confirmed_message_is_lost_for_each_queue_that_it_misses(story):
    story.get(story.send(BOTH), "a", ack="on disk")
    story.send(BOTH)
    assert story.lost() == [(0, "b"), (1, "a"), (1, "b")]


def test_an_unconfirmed_message_that_one_queue_got_is_owed_to_the_others(story):
    story.get(story.send(BOTH, confirm=False), "a", ack="sent")
    assert story.lost() == [(0, "b")]


def test_a_delivery_without_an_ack_is_lost_unless_it_comes_again(story):
    story.get(story.send())
    assert story.lost() == [(0, "a")]


@pytest.mark.parametrize(
    "change",
    [{"body": b"bodY"}, {"routing_key": "b"}, {"message_id": "7"}, {"message_id": "x"}],
    ids=str,
)
def test_a_changed_message_is_a_fault(story, change):
    sent = story.send()
    story.messages[sent].MergeFrom(Message(**change))
    story.get(sent, ack="on disk")
    assert story.faults == {Fault.CHANGED: 1}


def test_overtaking_is_a_fault_even_across_streams(story):
    first, second = story.send(), story.send()
    story.get(second)
    story.subscribe("a")
    story.get(first)
    assert story.faults == {Fault.OUT_OF_ORDER: 1}


def test_redeliveries_out_of_order_are_a_fault(story):
    first, second = story.send(), story.send()
    story.get(first)
    story.get(second)
    story.subscribe("a")
    story.get(second, redelivered=True)
    story.get(first, redelivered=True)
    assert story.faults == {Fault.OUT_OF_ORDER: 1}


def test_a_sequence_that_is_confirmed_twice_is_a_fault(story):
    used = story.send()
    story.confirm(story.send(confirm=False) - 1, used, OUTCOME_ROUTED)
    assert story.faults == {Fault.OUT_OF_ORDER: 1}


def test_a_delay_that_ends_early_is_a_fault(story):
    sent = story.send(DELAYED)
    story.get(sent, sequence=2, origin=sent, now=DUE - 1)
    assert story.faults == {Fault.EARLY: 1}


@pytest.mark.parametrize(
    ("ack", "again", "fault"),
    [
        (None, {}, Fault.UNMARKED_REPEAT),
        ("sent", {}, Fault.UNMARKED_REPEAT),
        ("on disk", {"redelivered": True}, Fault.BACK_AFTER_ACK),
        (None, {"redelivered": True, "sequence": 2}, Fault.DOUBLED),
        (None, {"redelivered": True, "sequence": 2, "origin": 1}, Fault.DOUBLED),
    ],
)
@pytest.mark.parametrize("route", [PLAIN, BOTH], ids=["one queue", "two queues"])
def test_a_wrong_repeat_is_a_fault(story, route, ack, again, fault):
    sent = story.send(route)
    story.get(sent, ack=ack)
    story.subscribe("a")
    story.get(sent, **again, ack="on disk")
    assert story.faults == {fault: 1}


def test_a_message_in_the_wrong_queue_is_a_fault(story):
    story.get(story.send(), "b", ack="on disk")
    assert story.faults == {Fault.MISROUTED: 1}
    assert story.examples == ['misrouted: message 0 in queue "b", sequence 1']


def test_a_key_that_changes_its_shard_is_a_fault(story):
    story.get(story.send(HASHED), "shard/2")
    story.get(story.send(HASHED), "shard/2")
    story.get(story.send(HASHED), "shard/1")
    assert story.faults == {Fault.MISROUTED: 1}


def test_a_confirm_with_the_wrong_outcome_is_a_fault(story):
    story.confirm(story.send(confirm=False) - 1, 1, OUTCOME_UNROUTED)
    assert story.faults == {Fault.MISROUTED: 1}


@pytest.mark.parametrize(("given_up", "faults"), [(True, {}), (False, {Fault.OUT_OF_ORDER: 1})])
def test_only_a_message_that_was_given_up_may_be_overtaken(story, given_up, faults):
    older, newer = story.send(confirm=False), story.send()
    if given_up:
        story.give_up(older - 1)
    story.get(newer)
    story.get(older, sequence=9)

    assert story.faults == faults
