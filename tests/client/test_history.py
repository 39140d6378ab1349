import asyncio
from datetime import UTC, datetime, timedelta
from itertools import islice

import pytest

from exchanged.client import (
    AsyncClient,
    Client,
    ClientClosed,
    EntryKind,
    Message,
    NotFound,
    Outcome,
    OutOfRange,
    RedriveReport,
    ReplayReport,
    Whereabouts,
)
from exchanged.v1 import history_pb2
from tests.harness import wait_until

HOUR = timedelta(hours=1)


def test_every_kind_of_entry_has_a_name():
    assert [f"ENTRY_KIND_{kind.name}" for kind in EntryKind] == history_pb2.EntryKind.keys()


def test_explain_shows_the_way_and_publishes_nothing(client):
    client.declare_exchange("later", "x-delayed-message", arguments={"x-delayed-type": "topic"})
    client.bind("later", queue="q", key="a.*")
    before = client.history()
    route = client.explain("later", "a.b", delay=HOUR)
    assert (route.queues, route.delay) == (["q"], HOUR)
    assert [(step.via, step.held) for step in route.steps] == [("published", True), ("due", False)]
    assert route.steps[1].matched == client.list_bindings()

    lost = client.explain("later", "x.b")
    assert (lost.queues, lost.delay) == ([], None)
    assert [miss.binding for miss in lost.steps[0].misses] == client.list_bindings()
    assert client.history() == before


def test_lists_show_a_past_time(client):
    client.bind("amq.topic", queue="q")
    bindings, then = client.list_bindings(), datetime.now(UTC)
    client.delete_queue("q")
    client.declare_exchange("new", "topic")
    assert [queue.name for queue in client.list_queues(at=then)] == ["q"]
    assert client.list_bindings(at=then) == bindings
    assert "new" not in [exchange.name for exchange in client.list_exchanges(at=then)]


def test_the_log_is_read_through_each_filter(client):
    client.publish("", "q", b"kept")
    middle, position = datetime.now(UTC), client.history().last_position + 1
    client.publish("amq.topic", "k", b"lost", message_id="m")

    def sequences(**query):
        return [entry.sequence for entry in client.read_log(**query) if entry.message]

    assert sequences(until=middle) == sequences(queue="q") == sequences(exchange="") == [1]
    assert sequences(since=middle) == sequences(position=position) == [2]
    [declared] = client.read_log(kinds=[EntryKind.QUEUE_DECLARED])
    assert (declared.declared.name, declared.sequence, declared.exchange) == ("q", None, None)
    [lost] = client.read_log(outcomes=[Outcome.UNROUTED], bodies=True)
    assert lost.message == Message("amq.topic", "k", b"lost", headers={}, message_id="m")


def test_a_follower_goes_on_after_a_crash(own_daemon):
    with Client(own_daemon.address) as client:
        entries = client.read_log(follow=True, kinds=[EntryKind.PUBLISHED])
        client.publish_batch([Message("", "q")] * 3)
        assert next(entries).sequence == 1
        own_daemon.crash_and_restart()
        client.publish_batch([Message("", "q")] * 2)
        assert [entry.sequence for entry in islice(entries, 4)] == [2, 3, 4, 5]


def test_closing_the_client_ends_a_follower(client, daemon, vhost):
    async def scenario():
        async with AsyncClient(daemon.address, vhost=vhost) as follower:
            entries = follower.read_log(follow=True, queue="q")
            assert (await anext(entries)).kind is EntryKind.QUEUE_DECLARED
            waiting = asyncio.ensure_future(anext(entries))
            await asyncio.sleep(0)
        await waiting

    with pytest.raises(ClientClosed):
        asyncio.run(scenario())


def test_what_retention_has_dropped_is_out_of_range(start_daemon):
    with Client(start_daemon("--retain", "100ms").address) as client:

        def dropped():
            client.publish("amq.topic", "k")
            return client.history().since

        since = wait_until(dropped)
        for call in (
            lambda: next(client.read_log(position=1)),
            lambda: client.list_queues(at=since - HOUR),
        ):
            with pytest.raises(OutOfRange) as caught:
                call()
            assert caught.value.reason == "HISTORY_DROPPED"


def test_a_trace_tells_the_story_and_the_whereabouts(client):
    sequence = client.publish("", "q", message_id="m").sequence
    client.pull("q", lease=HOUR)
    trace = client.trace(sequence)
    assert [entry.kind for entry in trace.entries] == [EntryKind.PUBLISHED, EntryKind.DELIVERED]
    assert [(place.state, place.queue) for place in trace.now] == [("unacked", "q")]
    assert client.trace(message_id="m") == trace
    with pytest.raises(NotFound):
        client.trace(sequence + 1)


def test_a_replay_reports_its_progress_and_its_totals(client):
    client.publish_batch(Message("amq.topic", key, key.encode()) for key in ("a.1", "a.2", "b.1"))
    client.bind("amq.topic", queue="q", key="a.1")
    report = ReplayReport(chosen=2, routed=1, unrouted=1, delayed=0, refused=0, refusal=None)
    assert client.replay(pattern="a.*", dry_run=True) == report
    assert client.pull("q") is None
    calls = []
    assert client.replay(pattern="a.*", progress=lambda *call: calls.append(call)) == report
    done, total = calls[-1]
    assert done == total > 0
    assert [message.body for message in client.peek("q", limit=3)] == [b"a.1"]


def test_a_redrive_takes_dead_letters_home(client):
    dead_letters = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "q"}
    client.declare_queue("work", arguments=dead_letters)
    client.publish_batch([Message("", "work")] * 3)
    client.settle("work", client.pull("work", limit=3).id, reject=[1, 2, 3])
    wait_until(lambda: client.get_queue("q").ready == 3)
    calls = []
    report = client.redrive("q", limit=2, progress=lambda *call: calls.append(call))
    assert report == RedriveReport(moved=2, skipped=0, refusal=None)
    assert calls[-1] == (2, 3)
    assert client.trace(1).now == [
        Whereabouts(sequence=7, state="ready", queue="work", exchange=None, due_time=None)
    ]
