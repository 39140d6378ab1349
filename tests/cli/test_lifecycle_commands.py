import json
from datetime import UTC, datetime, timedelta

import pytest

from exchanged.client import Message

HOUR = timedelta(hours=1)


def json_lines(result):
    assert result[0] == 0, result
    return [json.loads(line) for line in result[1].splitlines()]


@pytest.fixture
def later(client):
    client.declare_exchange("later", "x-delayed-message", arguments={"x-delayed-type": "fanout"})
    client.bind("later", queue="q")


def test_queue_arguments_are_read_as_they_were_meant(exchanged, client):
    exchanged(
        "declare queue r --arg x-message-ttl=5000 --arg x-expires=900000 --arg x-max-length=0 "
        "--arg x-max-length-bytes=7 --arg x-delivery-limit:=3 --arg x-single-active-consumer=true "
        "--arg x-dead-letter-exchange=1"
    )
    assert client.get_queue("r").arguments == {
        "x-message-ttl": 5000,
        "x-expires": 900_000,
        "x-max-length": 0,
        "x-max-length-bytes": 7,
        "x-delivery-limit": 3,
        "x-single-active-consumer": True,
        "x-dead-letter-exchange": "1",
    }


@pytest.mark.parametrize(("key", "code", "outcome"), [("q", 0, "routed"), ("r", 4, "unrouted")])
def test_a_duplicate_ends_as_the_first_publish_did(exchanged, key, code, outcome):
    line = f"publish '' {key} body --idempotency-key k"
    assert exchanged(line)[:2] == (code, f"{outcome} (sequence 1)\n")
    assert exchanged(line)[:2] == (code, f"duplicate: the first was {outcome} (sequence 1)\n")


def test_what_one_command_pulls_another_settles(exchanged, client):
    client.publish_batch(Message("", "q", b"%d" % n) for n in range(3))
    pulled = json_lines(exchanged("pull q --count 5 --lease 1h --json"))
    assert [message["body"] for message in pulled] == ["0", "1", "2"]
    assert exchanged("pull q") == (5, "", 'exchanged: no message is ready in queue "q"\n')

    settle = f"settle q {pulled[0]['lease_id']}"
    assert exchanged(f"{settle} --ack 1 --requeue 2 --after 1h") == (0, "settled 2 messages\n", "")
    code, output, errors = exchanged(f"{settle} --ack 1 --reject 3")
    assert (code, output) == (6, "settled 1 message\n")
    assert "did not hold 1 of 2" in errors
    queue = client.get_queue("q")
    assert (queue.ready, queue.unacked, queue.waiting) == (0, 0, 1)


def test_peek_and_pull_show_a_body_as_text_and_cut_a_long_one(exchanged, client):
    client.publish_batch(Message("", "q", body) for body in (b"\x1b[2J\n\xff", b"x" * 300))
    heading = "SEQUENCE  EXCHANGE  KEY  RETURNS  BODY"
    first = '1         ""        q    0        \\x1b[2J\\n\\xff'
    second = f'2         ""        q    0        {"x" * 200}... (300 bytes)'
    assert exchanged("peek q")[1].splitlines() == [heading, first, second]
    assert [m["body"] for m in json_lines(exchanged("peek q --after 1 --json"))] == ["x" * 300]
    lease, *table = exchanged("pull q")[1].splitlines()
    assert lease.startswith("lease ")
    assert table == [heading, first]


def test_a_table_of_delays_says_when_there_are_more(exchanged, client, later):
    client.publish_batch([Message("later", "k", b"body", delay=HOUR)] * 101)
    code, output, errors = exchanged("list delayed later")
    assert (code, output.count("body")) == (0, 100)
    assert "the first 100 of 101" in errors
    assert len(json_lines(exchanged("list delayed later --json"))) == 101
    assert exchanged("list delayed later --count 2")[1].count("body") == 2
    assert exchanged("cancel later --all") == (0, "cancelled 101 messages\n", "")
    assert exchanged("cancel later --all") == (0, "cancelled 0 messages\n", "")


def test_a_message_is_rescheduled_to_a_time(exchanged, client, later):
    client.publish("later", "k", delay=HOUR, message_id="m")
    due = (datetime.now(UTC).replace(microsecond=0) + 5 * HOUR).isoformat()
    assert exchanged(f"reschedule later --message-id m --due {due}")[1] == "rescheduled 1 message\n"
    assert [m["due_time"] for m in json_lines(exchanged("list delayed later --json"))] == [due]


def test_a_command_that_comes_too_late_says_who_won(exchanged, client, later):
    client.publish_batch(Message("later", "", delay=HOUR, message_id=name) for name in "ab")
    assert exchanged("cancel later --sequence 1") == (0, "cancelled 1 message\n", "")
    exchanged("reschedule later --sequence 2 --delay 0s")
    next(client.consume("q"))
    for line, words in [
        ("cancel later --sequence 2", "nothing was cancelled; the due time won: message 2 fell"),
        ("reschedule later --message-id b --delay 1h", "nothing was rescheduled; the due time won"),
        ("cancel later --message-id a", 'the message with id "a" was cancelled before'),
        ("cancel later --sequence 99", 'message 99 is not waiting in exchange "later"'),
    ]:
        code, output, errors = exchanged(line)
        assert (code, output) == (6, ""), line
        assert words in errors
