import pytest

from exchanged.engine.commands.consuming import Unsubscribe
from exchanged.engine.commands.topology import DeleteExchange, DeleteQueue, PurgeQueue, Unbind
from exchanged.engine.subscription import Settlement
from exchanged.errors import Reason, Refused
from exchanged.v1 import event_pb2
from tests.rig import MS, Run, publishing
from tests.wire import binding, message


@pytest.fixture(autouse=True)
def _topology(rig):
    rig.queue()
    for name in ("d", "dd"):
        rig.exchange(name, "x-delayed-message", {"x-delayed-type": "fanout"})
        rig.bind(name, queue="q")


def delayed(body, delay, exchange="d"):
    return message(exchange, "k", body.encode(), {"x-delay": delay})


def bodies(rig, subscription):
    return "".join(d.message.body.decode() for d in rig.receive(subscription))


def test_nothing_is_answered_or_delivered_before_the_commit(rig):
    consumer = rig.subscribe()
    replies = [rig.submit(publishing(message(body=b"a"))), rig.submit(PurgeQueue("no"))]
    turn = rig.vhost.decide(rig.now)
    assert not any(reply.done() for reply in replies)
    assert not consumer.has_unsent
    rig.store.append(turn.commit)
    rig.vhost.committed(turn, rig.now)
    assert all(reply.done() for reply in replies)
    assert bodies(rig, consumer) == "a"


def test_waiting_publishes_share_one_record_and_one_event(rig):
    before = rig.vhost.housekeeper.mark.position
    for _ in range(50):
        rig.submit(publishing(message()))
    rig.run()
    with rig.store.read() as tables:
        ((_, record),) = tables.records(after=before)
    assert [event.published.count for event in record.events] == [50]


def test_an_abandoned_turn_fails_everyone_and_leaves_no_trace(rig):
    consumer = rig.subscribe()
    replies = [rig.submit(publishing(message())), rig.submit(DeleteQueue("q", 0, 0))]
    rig.vhost.decide(rig.now)
    replies.append(rig.submit(publishing(message())))
    rig.vhost.abandon(Refused(Reason.COMMIT_FAILED, "the disk said no"))
    assert {reply.exception().reason for reply in replies} == {Reason.COMMIT_FAILED}
    assert consumer.ended.reason == Reason.COMMIT_FAILED
    rig.restart()
    assert len(rig.vhost.state.queues["q"]) == 0


def test_a_fault_in_one_command_spares_its_neighbours(rig):
    broken, sound = rig.submit(Run(lambda vhost: 1 / 0)), rig.submit(publishing(message()))
    rig.run()
    assert broken.exception().reason == Reason.INTERNAL
    assert sound.result().first_sequence == 1


def test_what_a_consumer_was_never_sent_is_no_return(rig):
    rig.publish(message())
    rig.do(Unsubscribe([rig.subscribe()]))
    assert [d.returns for d in rig.receive(rig.subscribe())] == [0]


def test_a_consumer_of_a_deleted_queue_cannot_touch_the_new_one(rig):
    old = rig.subscribe()
    rig.submit(DeleteQueue("q", False, False))
    rig.queue()
    rig.publish(message())
    assert old.ended.reason == Reason.QUEUE_NOT_FOUND
    assert rig.vhost.state.queues["q"].ready_count == 1


def test_a_delay_is_never_early(rig):
    consumer = rig.subscribe()
    rig.publish(delayed("a", "1000.5"))
    rig.run(1000.499999)
    assert bodies(rig, consumer) == ""
    rig.run(0.000001)
    assert bodies(rig, consumer) == "a"


def test_delays_end_in_order_of_due_time_then_of_sequence(rig):
    consumer = rig.subscribe()
    rig.publish(delayed("z", 9000), delayed("b", 30, "dd"), delayed("c", 30), delayed("a", 20))
    rig.run(10)
    rig.publish(delayed("d", 20, "dd"), delayed("e", 20), delayed("f", 20, "dd"))
    rig.run(100)
    assert bodies(rig, consumer) == "abcdef"


def test_a_due_message_takes_the_bindings_of_that_moment(rig):
    rig.publish(delayed("a", 10))
    rig.do(Unbind(binding("d", queue="q")))
    rig.queue("new")
    rig.bind("d", queue="new")
    rig.run(10)
    assert (bodies(rig, rig.subscribe("q")), bodies(rig, rig.subscribe("new"))) == ("", "a")


def test_what_fell_due_during_a_stop_goes_out_at_the_start_and_only_once(rig):
    rig.publish(delayed("a", 10), delayed("b", 5000))
    rig.now += 10**9
    for _ in range(2):
        rig.restart()
        rig.run()
    assert bodies(rig, rig.subscribe()) == "a"
    assert rig.vhost.state.held["d"] == 1


def test_a_new_exchange_does_not_inherit_the_delays_of_a_deleted_one(rig):
    rig.publish(delayed("a", 10), delayed("b", 10, "dd"))
    rig.submit(publishing(delayed("c", 10)))
    rig.submit(DeleteExchange("d", False))
    rig.exchange("d", "x-delayed-message", {"x-delayed-type": "fanout"})
    rig.bind("d", queue="q")
    rig.run(10)
    assert bodies(rig, rig.subscribe()) == "b"


def test_a_flood_of_due_delays_lets_other_commands_through(rig):
    rig.publish(*[delayed("a", 10)] * 10_000)
    rig.now += 10**9
    reply = rig.submit(publishing(message()))
    rig.turn()
    assert reply.done()
    assert rig.vhost.state.held["d"] > 8000
    rig.run()
    assert len(rig.vhost.state.queues["q"]) == 10_001


def test_only_acks_that_let_nothing_move_can_wait_for_another_commit(rig):
    subscription = rig.subscribe(prefetch=1)

    def can_wait(how):
        (delivery,) = rig.receive(subscription)
        rig.vhost.consumers.settle([Settlement(subscription, how, [delivery.sequence])])
        answer = rig.vhost.can_wait(rig.now + 2 * MS)
        rig.run()
        return answer

    rig.publish(message(), message())
    assert not can_wait(event_pb2.SETTLEMENT_ACKED)
    assert not can_wait(event_pb2.SETTLEMENT_REQUEUED)
    assert can_wait(event_pb2.SETTLEMENT_ACKED)
    rig.publish(message(), message("d", headers={"x-delay": 1}))
    assert not can_wait(event_pb2.SETTLEMENT_ACKED)


def test_a_refusal_after_a_change_of_state_is_a_fault_and_not_that_refusal(rig):
    def broken(vhost):
        vhost.turn.emit(event_pb2.Event(queue_deleted="q"))
        raise Refused(Reason.EXCLUSIVE_CONSUMER, "only this client's business")

    rig.submit(Run(broken))
    with pytest.raises(RuntimeError, match="after it had changed state"):
        rig.turn()
