import json
import re
import signal
import time
from datetime import UTC, datetime, timedelta

import pytest

from exchanged.cli.options import past_time
from exchanged.cli.wording import span
from exchanged.client import Message
from tests.harness import wait_until

FLAGS = dict.fromkeys(["transient", "auto_delete", "exclusive"], False)
PLAIN_QUEUE = {"name": "q", "arguments": {}, **FLAGS}

HOUR = timedelta(hours=1)
DEAD_LETTERS_TO_Q = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "q"}


def told(result):
    """The lines of a log or a trace, without their times and positions."""
    assert result[0] == 0, result
    timeless = re.sub(r"\d{4}-\d\d-\d\dT[\d:.]+[+-][\d:]+", "TIME", result[1])
    return re.sub(r"(?m)^TIME  \d+  ", "", timeless).splitlines()


@pytest.fixture
def in_tokyo():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        yield
    time.tzset()


def test_a_time_is_iso_8601_or_a_duration_ago(in_tokyo):
    for text in "2030-01-02T09:00", "2030-01-02T00:00Z", "2030-01-02 01:00:00.000+01:00":
        assert past_time(text) == datetime(2030, 1, 2, tzinfo=UTC), text
    assert datetime.now(UTC) - HOUR <= past_time("1h") <= datetime.now(UTC) - HOUR


@pytest.mark.parametrize(("seconds", "text"), [(0, "0s"), (1.5, "1s500ms"), (90_060, "1d1h1m")])
def test_a_duration_is_shown_as_it_is_typed(seconds, text):
    assert span(timedelta(seconds=seconds)) == text


def test_explain_shows_each_exchange_on_the_way(exchanged, client):
    client.declare_exchange("in", "direct", arguments={"alternate-exchange": "later"})
    client.declare_exchange("later", "x-delayed-message", arguments={"x-delayed-type": "fanout"})
    client.bind("later", exchange="amq.headers")
    client.bind("amq.headers", queue="q", arguments={"n": 1})
    code, output, _ = exchanged("explain in k --header n:=1 --delay 90s")
    assert code == 0
    assert [line for line in output.splitlines() if not line.startswith("  note: ")] == [
        'exchange "in" (direct)',
        "  no binding matches",
        'exchange "later" (x-delayed-message), as the alternate of "in"',
        "  held for 1m30s",
        'exchange "later" (x-delayed-message), when due',
        '  match: exchange "amq.headers"',
        'exchange "amq.headers" (headers), by a binding from "later"',
        '  match: queue "q" with n:=1',
        'would reach queue "q"',
    ]
    code, output, _ = exchanged("explain in k --delay 90s --json")
    route = json.loads(output)
    assert (code, route["queues"], route["delay_ms"]) == (4, [], 90_000)
    assert route["steps"][-1]["misses"][0]["binding"]["arguments"] == {"n": 1}


def test_lists_and_graphs_of_a_past_time_have_no_counts(exchanged, client):
    client.bind("amq.topic", queue="q")
    at = f"--at {datetime.now(UTC).isoformat()}"
    graph, bindings = exchanged("graph"), exchanged("list bindings")
    client.delete_queue("q")
    assert exchanged(f"list queues {at}")[1] == "NAME  ARGUMENTS\nq\n"
    assert json.loads(exchanged(f"list queues --json {at}")[1]) == [PLAIN_QUEUE]
    assert exchanged(f"list exchanges {at}")[1].split()[:3] == ["NAME", "TYPE", "ARGUMENTS"]
    assert exchanged(f"list bindings {at}") == bindings
    assert exchanged(f"graph {at}") == graph != exchanged("graph")


def test_the_log_has_words_for_changes_to_topology_and_delays(exchanged, client):
    client.declare_exchange("x", "x-delayed-message", arguments={"x-delayed-type": "topic"})
    client.bind("x", queue="q", key="{a}")
    client.publish("x", "k", b"\x1b", delay=HOUR, idempotency_key="once")
    client.publish("x", "k", idempotency_key="once")
    client.reschedule_delayed("x", sequence=1, delay=2 * HOUR)
    client.cancel_delayed("x", all=True)
    client.unbind("x", queue="q", key="{a}")
    client.delete_exchange("x")
    client.delete_queue("q")
    assert told(exchanged("log --bodies")) == [
        'queue "q" declared',
        'exchange "x" declared (x-delayed-message, x-delayed-type=topic)',
        'queue "q" bound to "x" with key "{a}"',
        'message 1 published to "x" (key "k"): delayed in exchange "x", due TIME; body: \\x1b',
        "message 2 published: a duplicate of message 1",
        'message 1 rescheduled in "x", due TIME',
        'all messages cancelled in "x"',
        'queue "q" unbound from "x" with key "{a}"',
        'exchange "x" deleted',
        'queue "q" deleted',
    ]


def test_the_log_is_filtered_and_printed_as_json_lines(exchanged, client):
    client.publish("", "q", b"kept")
    middle = datetime.now(UTC).isoformat()
    client.publish("amq.topic", "k", b"lost")

    def entries(flags):
        return [json.loads(line) for line in exchanged(f"log --json {flags}")[1].splitlines()]

    declared, kept, lost = entries("")
    assert declared["declared"] == PLAIN_QUEUE
    assert (kept["kind"], kept["exchange"], kept["queues"]) == ("published", "", ["q"])
    assert "body" not in lost["message"]
    assert entries("--bodies")[2]["message"]["body"] == "lost"
    for flags, wanted in [
        (f"--since {middle}", [lost]),
        (f"--until {middle}", [declared, kept]),
        (f"--position {kept['position']}", [kept, lost]),
        ("--kind queue-declared --kind acked", [declared]),
        ("--outcome unrouted", [lost]),
        ("--exchange amq.topic", [lost]),
        ("--queue q", [declared, kept]),
    ]:
        assert entries(flags) == wanted, flags


def test_a_follower_prints_what_happens_until_it_is_interrupted(spawn, client):
    process = spawn("log --follow --since 1h --queue q")
    assert b'queue "q" declared' in process.stdout.readline()
    client.publish("", "q")
    assert b"message 1 published" in process.stdout.readline()
    process.send_signal(signal.SIGINT)
    assert (process.wait(), process.stderr.read()) == (130, b"")


def test_a_follower_without_a_start_leaves_out_the_past(exchanged):
    assert told(exchanged("log --until 0s")) == ['queue "q" declared']
    assert told(exchanged("log --until 0s --follow")) == []


def test_a_trace_says_that_a_cycle_has_ended_a_message(exchanged, client):
    client.declare_queue("loop", arguments={"x-max-length": 0, "x-dead-letter-exchange": ""})
    client.publish("", "loop")
    assert told(exchanged("trace 1"))[-2].endswith(
        'unrouted as message 2; a dead-letter cycle back to queue "loop" ends here'
    )


def test_a_trace_follows_a_message_through_death_and_redrive(exchanged, client):
    client.declare_queue("work", arguments=DEAD_LETTERS_TO_Q)
    client.publish("", "work", message_id="m")
    client.settle("work", client.pull("work").id, requeue=[1])
    client.settle("work", client.pull("work").id, reject=[1])
    wait_until(lambda: client.get_queue("q").ready)
    assert exchanged("redrive q --dry-run") == (0, "would move 1 message back\n", "")
    assert exchanged("redrive q --limit 5") == (0, "moved 1 message back\n", "")
    assert told(exchanged("trace --message-id m")) == told(exchanged("trace 2"))
    assert told(exchanged("trace 1")) == [
        'message 1 published to "" (key "work", id "m"): routed to queue "work"',
        'message 1 delivered from "work", leased until TIME',
        'message 1 returned to "work" (requeued)',
        'message 1 delivered from "work", leased until TIME',
        'message 1 rejected in "work"',
        'message 1 dead-lettered from "work" to "" (rejected, key "q", id "m"): '
        'routed to queue "q" as message 2',
        'message 2 redriven from "q" (key "work", id "m"): routed to queue "work" as message 3',
        'now: message 3 is ready in queue "work"',
    ]
    client.purge_queue("work")
    assert told(exchanged("trace 1"))[-2:] == [
        'queue "work" purged',
        "now: in no queue and no delay",
    ]
    story = json.loads(exchanged("trace 1 --json")[1])
    assert (story["entries"][-1]["kind"], story["now"]) == ("queue-purged", [])


def test_a_redrive_that_leaves_messages_behind_fails(exchanged, client):
    client.publish("", "q", b"no dead letter")
    code, output, errors = exchanged("redrive q")
    assert (code, output) == (1, "moved 0 messages back; 1 skipped\n")
    assert "skipped: " in errors


@pytest.mark.parametrize(
    ("flags", "code", "output"),
    [
        ("--pattern a.*", 0, "replayed 1 message: 1 routed"),
        ("--reached-queue q --dry-run", 0, "would replay 1 message: 1 routed"),
        ("--since 1h", 4, "replayed 2 messages: 1 routed, 1 unrouted"),
        ("--outcome unrouted --to-queue q", 0, "replayed 1 message: 1 routed"),
        ("--to-queue small", 1, "replayed 2 messages: 1 routed, 1 refused"),
        ("--exchange amq.direct", 0, "replayed 0 messages"),
        ("--until 1h", 0, "replayed 0 messages"),
    ],
)
def test_a_replay_says_what_became_of_the_messages(exchanged, client, flags, code, output):
    client.declare_queue("small", arguments={"x-max-length": 1, "x-overflow": "reject-publish"})
    client.bind("amq.topic", queue="q", key="a.*")
    client.publish_batch([Message("amq.topic", "a.1"), Message("amq.topic", "b.1")])
    assert exchanged(f"replay {flags}")[:2] == (code, output + "\n")
