from exchanged.engine.commands.topology import PurgeQueue
from exchanged.v1.messaging_pb2 import OUTCOME_DUPLICATE as DUPLICATE
from exchanged.v1.messaging_pb2 import OUTCOME_REFUSED as REFUSED
from exchanged.v1.messaging_pb2 import OUTCOME_ROUTED as ROUTED
from exchanged.v1.messaging_pb2 import OUTCOME_UNROUTED as UNROUTED
from tests.rig import publishing
from tests.wire import Wire, message, refused

WINDOW_MS = 600_000


def keyed(idempotency_key, *args, **fields):
    return message(*args, idempotency_key=idempotency_key, **fields)


def test_a_key_counts_within_a_request_and_a_turn(rig):
    rig.queue()
    replies = [rig.submit(publishing(*map(keyed, keys))) for keys in ("aab", ["b", "", ""])]
    rig.run()
    outcomes = [reply.result().outcomes for reply in replies]
    assert outcomes == [[ROUTED, DUPLICATE, ROUTED], [DUPLICATE, ROUTED, ROUTED]]
    assert len(rig.vhost.state.queues["q"]) == 4


def test_a_refused_message_does_not_use_its_key_and_a_stored_one_is_never_refused(rig):
    rig.queue("q", {"x-max-length": 1, "x-overflow": "reject-publish"})
    sent = keyed("a", "absent"), keyed("a"), keyed("b"), keyed("a"), keyed("a", "absent")
    assert rig.publish(*sent).outcomes == [REFUSED, ROUTED, REFUSED, DUPLICATE, DUPLICATE]
    rig.do(PurgeQueue("q"))
    assert rig.publish(keyed("b")).outcomes == [ROUTED]


def test_a_key_lasts_for_the_window_from_its_first_use_and_then_leaves_the_disk(rig):
    rig.restart(retain_ns=0)
    outcomes = []
    for wait in (0, -WINDOW_MS, 2 * WINDOW_MS - 1, 1, 5000):
        rig.restart()
        rig.run(wait)
        outcomes += rig.publish(keyed("a")).outcomes
    assert outcomes == [UNROUTED, DUPLICATE, DUPLICATE, UNROUTED, DUPLICATE]
    rig.run(WINDOW_MS)
    with rig.store.read() as tables:
        assert [*tables.named["keys"].rows(), *tables.named["key_times"].rows()] == []


def test_a_duplicate_is_told_what_became_of_the_first_even_after_a_kill(start_daemon):
    daemon = start_daemon("--dedup-window", "1h")
    with Wire(daemon.address) as wire, Wire(daemon.address, "v") as other:
        wire.queue()
        with refused("NOT_FOUND", "EXCHANGE_NOT_FOUND"):
            wire.publish(keyed("a"), message("absent"))
        wire.publish(message(), keyed("a"))
        daemon.crash_and_restart()
        response = wire.publish(message(), keyed("a", key="elsewhere"))
        assert list(response.outcomes) == [ROUTED, DUPLICATE]
        assert [(d.index, d.sequence, d.outcome) for d in response.duplicates] == [(1, 2, ROUTED)]
        assert daemon.metric("exchanged_duplicates_total") == 1
        other.call("DeclareVhost", name="v")
        assert list(other.publish(keyed("a")).outcomes) == [UNROUTED]
