"""Work that is too much for one turn goes on in the next, and others are served in between."""

from dataclasses import replace
from functools import partial

import pytest

from exchanged.engine.commands import Sync
from exchanged.engine.commands.consuming import CloseSession, Peek, Subscribe, Unsubscribe
from exchanged.engine.commands.delays import CancelDelayed, RescheduleDelayed
from exchanged.engine.commands.inspection import ListQueues
from exchanged.engine.commands.publishing import CheckPublish, Publish
from exchanged.engine.commands.topology import Bind, DeclareQueue, DeleteExchange, DeleteQueue
from exchanged.engine.sessions import Session
from exchanged.engine.subscription import Settlement, SharedPrefetch, Subscription
from exchanged.engine.virtual_host import Lane
from exchanged.errors import Reason, Refused
from exchanged.state import snapshot
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED, SETTLEMENT_REQUEUED, Event
from exchanged.v1.messaging_pb2 import ConsumeResponse
from exchanged.v1.topology_pb2 import ListQueuesRequest, Queue
from tests.rig import MS, publishing
from tests.wire import binding, message, table

DELAYED_HASH = "x-delayed-message", {"x-delayed-type": "x-consistent-hash"}


def declare(rig, count, exchange=None, key="", session=None):
    names = [f"q{n}" for n in range(count)]
    for name in names:
        rig.submit(DeclareQueue(Queue(name=name, exclusive=bool(session)), session=session))
        if exchange:
            rig.submit(Bind(binding(exchange, key, queue=name)))
    rig.run()
    return names


def depths(rig):
    return {name: len(queue) for name, queue in rig.vhost.state.queues.items()}


def turns_with_a_bystander(rig):
    """Runs until there is no work left. Each turn must also serve another client in full."""
    turns = 0
    while rig.vhost.has_work(rig.now):
        reply = rig.submit(publishing(message("", "bystander")))
        for _ in range(2):
            rig.turn()
        assert reply.done()
        assert len(rig.receive(rig.bystander)) == 1
        turns += 2
    return turns


@pytest.fixture(autouse=True)
def _small_budgets(rig):
    rig.restart(step_work=2000)
    rig.queue("bystander")
    rig.bystander = rig.subscribe("bystander")


def hashed(count, **headers):
    return [message("hash", str(n), headers=headers) for n in range(count)]


def test_a_costly_publish_is_routed_in_slices_and_stored_at_once(rig):
    rig.exchange("hash", "x-consistent-hash")
    names = declare(rig, 100, "hash", "1")
    reply = rig.submit(publishing(*hashed(2000)))
    rig.turn()
    assert not reply.done() and not any(depths(rig).values())
    assert turns_with_a_bystander(rig) > 5
    assert (len(reply.result().outcomes), sum(depths(rig)[name] for name in names)) == (2000, 2000)


def test_a_queue_that_is_deleted_between_slices_loses_none_of_the_publish(rig):
    rig.exchange("hash", "x-consistent-hash")
    names = declare(rig, 100, "hash", "1")
    reply = rig.submit(publishing(*hashed(2000)))
    for name in names[:5]:
        rig.submit(DeleteQueue(name))
        rig.turn()
    assert not reply.done()
    rig.run()
    assert (sum(depths(rig).values()), reply.result().refusals) == (2000, {})


def test_a_lane_keeps_its_order_and_crowds_out_no_other(rig):
    rig.exchange("hash", "x-consistent-hash")
    declare(rig, 100, "hash", "1")
    lane, messages = Lane(), hashed(2000)
    replies = [rig.submit(publishing(*messages[n : n + 20]), lane) for n in range(0, 2000, 20)]
    assert turns_with_a_bystander(rig) > 5
    firsts = [reply.result().first_sequence for reply in replies]
    assert firsts == sorted(firsts)


@pytest.mark.parametrize("how", ["due", "dead"])
def test_costly_routing_in_the_background_is_sliced(rig, how):
    rig.exchange("hash", *DELAYED_HASH)
    names = declare(rig, 100, "hash", "1")
    if how == "due":
        rig.publish(*hashed(1000, **{"x-delay": 10}))
    else:
        rig.queue("brief", {"x-message-ttl": 10, "x-dead-letter-exchange": "hash"})
        rig.bind("amq.fanout", queue="brief")
        rig.publish(*(message("amq.fanout", str(n)) for n in range(1000)))
    rig.now += 1000 * MS
    assert turns_with_a_bystander(rig) > 5
    assert sum(depths(rig)[name] for name in names) == 1000


def test_exclusive_queues_are_deleted_in_slices(rig):
    declare(rig, 500, "amq.direct", "k", session := Session())
    reply = rig.submit(CloseSession(session))
    assert turns_with_a_bystander(rig) > 5
    assert (reply.done(), list(depths(rig))) == (True, ["bystander"])


def test_a_wide_fanout_is_dispatched_in_slices(rig):
    consumers = list(map(rig.subscribe, declare(rig, 200, "amq.fanout")))
    rig.submit(publishing(message("amq.fanout")))
    assert turns_with_a_bystander(rig) > 5
    assert [len(rig.receive(each)) for each in consumers] == [1] * 200


def test_a_bound_on_bytes_drops_a_backlog_in_slices(rig):
    rig.queue("q", {"x-max-length-bytes": 20_000})
    rig.publish(*[message(body=b"a")] * 10_000)
    rig.publish(*[message(body=b"b")] * 10_000)
    rig.submit(publishing(message(body=bytes(19_999))))
    assert turns_with_a_bystander(rig) > 2
    left = ConsumeResponse.FromString(rig.do(Peek("q", 10))).deliveries
    assert [len(each.message.body) for each in left] == [1, 19_999]


def test_a_list_is_read_in_slices_and_leaves_out_what_is_deleted_meanwhile(rig):
    declare(rig, 4100)
    reply = rig.submit(ListQueues(None, ListQueuesRequest(page_size=3)))
    rig.turn()
    assert not reply.done()
    rig.do(DeleteQueue("q0"))
    page = reply.result()
    assert [each.queue.name for each in page.queues] == ["bystander", "q1"]
    assert page.next_page_token


def test_consumers_under_one_prefetch_take_turns_and_leave_without_passing_messages_on(rig):
    shared = SharedPrefetch()
    shared.limit = 1
    rig.queue()
    rig.publish(*[message()] * 400)
    consumers = [Subscription("q", 0, 0, lambda: None, shared=shared) for _ in range(300)]
    for each in consumers:
        rig.submit(Subscribe(each))
    rig.run()
    served = []
    for _ in range(50):
        (taker,) = [each for each in consumers if each.has_unsent]
        served.append(taker)
        rig.settle(taker, SETTLEMENT_ACKED, rig.receive(taker))
    assert len(set(served)) == 50
    rig.do(Unsubscribe(consumers))
    assert rig.vhost.meters.queues["q"].deliveries == 51


def test_an_alternating_fanout_is_logged_about_as_small_as_a_sorted_one(rig):
    names = declare(rig, 300, "amq.fanout")
    rig.queue("single")
    pair, sizes = [message("amq.fanout"), message("", "single")], []
    for messages in (pair * 1000, sorted(pair * 1000, key=lambda each: each.exchange)):
        sizes.append(rig.publish(*messages).event.ByteSize())
    assert sizes[0] < sizes[1] + 5 * 2000
    expected = [*range(1, 2000, 2), *range(3001, 4001)]
    assert [each.sequence for each in rig.receive(rig.subscribe(names[7]))] == expected
    rig.restart(tail_bytes=1)
    rig.run()
    before = rig.vhost.state
    rig.restart()
    assert snapshot.differences(before, rig.vhost.state) == []
    assert [each.sequence for each in rig.receive(rig.subscribe(names[8]))] == expected


def test_merged_publishes_keep_their_own_results_rights_and_settlements(rig):
    def refuse_last(batch, indexes):
        batch.refuse(indexes[-1], Refused(Reason.PERMISSION_DENIED, "no"))

    def encoded(*messages):
        return [each.SerializeToString() for each in messages]

    rig.queue()
    rig.publish(message(), message())
    consumer = rig.subscribe(prefetch=2)
    ack = partial(Settlement, consumer, SETTLEMENT_ACKED)
    first, second = rig.receive(consumer)
    acks = [ack([first.sequence], after=1), ack([second.sequence], after=3)]
    good, bad = message("", "bystander"), message("missing")
    replies = [
        rig.submit(Publish(encoded(good, bad, good), halts=True, settlements=acks)),
        rig.submit(Publish(encoded(bad, good))),
        rig.submit(Publish(encoded(good, good), authorize=refuse_last)),
    ]
    rig.do(Sync())
    results = [reply.result() for reply in replies]
    assert len({id(each.event) for each in results}) == 1
    assert [each.first_sequence for each in results] == [3, 6, 8]
    assert [sorted(each.refusals) for each in results] == [[1, 2], [0], [1]]
    assert [each.sequence for each in rig.receive(rig.bystander)] == [3, 7, 8]
    assert rig.vhost.state.queues["q"].unacked.between() == [2, 3]


def test_replay_takes_a_queues_settings_from_the_log_and_not_from_its_arguments(rig):
    state, queue = rig.vhost.state, Queue(name="q", arguments=table({"x-max-length": 1}))
    state.apply(Event(queue_declared=queue, queue_settings={"kind": "fifo", "max_length": 7}))
    assert state.queues["q"].settings.max_length == 7
    queue.name = "of format 1"
    state.apply(Event(queue_declared=queue))
    assert state.queues["of format 1"].settings.max_length == 1


@pytest.mark.parametrize("how", ["cancel", "reschedule"])
def test_the_delays_of_one_id_are_moved_in_slices(rig, how):
    rig.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"})
    rig.queue()
    rig.bind("later", "", queue="q")
    ids = ["other" if n % 7 == 0 else "id" for n in range(1400)]
    delays = [1000 + n // 3 if n < 700 else 1000 for n in range(1400)]
    pairs = zip(ids, delays, strict=True)
    rig.publish(*(message("later", message_id=id_, headers={"x-delay": ms}) for id_, ms in pairs))
    if how == "cancel":
        reply = rig.submit(CancelDelayed("later", "id"))
    else:
        reply = rig.submit(RescheduleDelayed("later", "id", 5000 * MS, from_now=True))
    rig.turn()
    rig.submit(publishing(message("later", message_id="id", headers={"x-delay": 1000})))
    assert turns_with_a_bystander(rig) >= 4
    assert reply.result() == 1200
    rig.run(2000)
    assert depths(rig)["q"] == 201
    rig.run(4000)
    assert depths(rig)["q"] == (201 if how == "cancel" else 1401)


@pytest.mark.parametrize("deleted_after", [None, 1, 8])
def test_the_bindings_of_an_own_queue_are_made_in_slices(rig, deleted_after):
    rig.exchange("source", "direct")
    session, lane = Session(), Lane()
    subscription = Subscription("own", 0, 0, lambda: None)
    own = DeclareQueue(Queue(name="own", exclusive=True), session=session)
    bindings = [binding("source", str(n), queue="own") for n in range(400)]
    reply = rig.submit(Subscribe(subscription, session, own, bindings), lane)
    if deleted_after:
        for _ in range(deleted_after):
            rig.turn()
        rig.submit(DeleteExchange("source"))
    assert turns_with_a_bystander(rig) >= (2 if deleted_after else 8)
    if deleted_after:
        assert reply.exception().reason is Reason.EXCHANGE_NOT_FOUND
    else:
        assert (reply.result(), rig.vhost.state.binding_count) == (None, 400)
    rig.submit(Unsubscribe([subscription]), lane)
    rig.do(CloseSession(session))
    assert (list(depths(rig)), rig.vhost.state.binding_count) == (["bystander"], 0)


@pytest.mark.parametrize("how", ["leave", "requeue and delete"])
def test_messages_with_ttls_go_back_in_slices_and_lose_no_dead_letter(rig, how):
    rig.queue("dead")
    rig.queue("q", {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "dead"})
    worker = rig.subscribe()
    rig.publish(*(message("", "q", ttl={"seconds": 1 + n % 2 * 100}) for n in range(3500)))
    sequences = [each.sequence for each in rig.receive(worker)]
    rig.run(2000)
    if how == "leave":
        reply = rig.submit(Unsubscribe([worker]))
    else:
        rig.do(Unsubscribe([worker], keep_unacked=True))
        rig.vhost.consumers.settle([Settlement(worker, SETTLEMENT_REQUEUED, sequences)])
        reply = rig.submit(DeleteQueue("q"))
    rig.turn()
    assert not reply.done()
    turns_with_a_bystander(rig)
    assert reply.done()
    assert depths(rig)["dead"] == 1750
    assert depths(rig).get("q") == (1750 if how == "leave" else None)


def test_a_snapshot_of_empty_queues_is_cut_into_parts(rig):
    declare(rig, 100)
    parts = list(snapshot.capture(rig.vhost.state, rig.vhost.housekeeper.mark, 10_000))
    assert len([part for part in parts if not part.topology]) >= 8


@pytest.mark.parametrize("kinds", ["PC", "CP", "CC", "PCP"])
def test_a_check_stores_nothing_whatever_shares_its_turn(rig, kinds):
    rig.queue()
    encoded = [message("", "q").SerializeToString()]
    replies = [rig.submit((Publish if kind == "P" else CheckPublish)(encoded)) for kind in kinds]
    rig.run()
    assert all(reply.exception(timeout=0) is None for reply in replies)
    assert depths(rig)["q"] == kinds.count("P")


def test_a_small_command_does_not_wait_a_turn_for_each_long_one_ahead_of_it(rig):
    rig.restart(step_work=20_000)
    rig.exchange("hash", "x-consistent-hash")
    declare(rig, 100, "hash", "1")
    for lane in range(5):
        keys = (f"{lane} {n}" for n in range(2000))
        rig.submit(replace(publishing(*(message("hash", key) for key in keys)), atomic=True))
    reply = rig.submit(Sync())
    for _ in range(2):
        rig.turn()
    assert reply.done()
    assert not sum(depths(rig).values())


def test_a_queue_that_is_behind_goes_on_if_the_clock_is_set_back(rig):
    rig.restart(step_messages=1)
    rig.queue("q", {"x-message-ttl": 1000})
    for _ in range(5):
        rig.publish(message("", "q"))
    rig.now += 2000 * MS
    rig.submit(Subscribe(worker := Subscription("q", 10, 0, lambda: None)))
    rig.turn()
    assert not rig.receive(worker)
    rig.run(-2000)
    assert len(rig.receive(worker)) == 4
