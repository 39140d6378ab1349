import contextlib
import json
import os
import pty
import signal
from datetime import UTC, datetime

import pytest

from exchanged.client import Message
from tests.harness import wait_until


def fill(client, *bodies):
    client.publish_batch(Message("", "q", body) for body in bodies)


def on_terminal(spawn, line):
    ours, theirs = pty.openpty()
    process = spawn(line, stdout=theirs)
    os.close(theirs)
    shown = b""
    # Linux tells of the other side's close with EIO.
    with contextlib.suppress(OSError):
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert process.wait() == 0
    return shown.decode()


def test_a_body_comes_from_the_argument_a_file_or_standard_input(
    exchanged, spawn, client, tmp_path
):
    (tmp_path / "body").write_bytes(b"\xfe file\n")
    exchanged("publish '' q café")
    exchanged("publish '' q ''")
    exchanged(f"publish '' q --file {tmp_path / 'body'}")
    assert spawn("publish '' q").communicate(b"\xff piped") == (b"routed (sequence 4)\n", b"")
    bodies = [delivery.body for delivery in client.consume("q", limit=4)]
    assert bodies == ["café".encode(), b"", b"\xfe file\n", b"\xff piped"]


def test_an_unrouted_message_has_its_own_exit_code(exchanged):
    code, output, errors = exchanged("publish amq.topic k body")
    assert (code, output) == (4, "unrouted (sequence 1)\n")
    assert "reached no queue" in errors


@pytest.mark.parametrize(("delay", "milliseconds"), [("20ms", 20), ("0.01s5ms", 15)])
def test_a_delayed_message_arrives(exchanged, delay, milliseconds):
    exchanged("declare exchange later --type x-delayed-message --arg x-delayed-type=fanout")
    exchanged("bind later --queue q")
    assert exchanged(f"publish later k body --delay {delay}") == (0, "delayed (sequence 1)\n", "")
    shown = json.loads(exchanged("consume q --count 1 --json")[1])
    assert shown["headers"] == {"x-delay": milliseconds}


def test_json_shows_all_that_was_published(exchanged):
    exchanged(
        """publish '' q body --header a=b=c --header 'l:=[1, 2.5, null, {"t": true}]' """
        "--message-id m --content-type t --correlation-id c --reply-to r "
        "--ttl 1h --idempotency-key i"
    )
    shown = json.loads(exchanged("consume q --count 1 --json")[1])
    assert datetime.fromisoformat(shown.pop("publish_time")).tzinfo == UTC
    assert shown == {
        "sequence": 1,
        "origin": 1,
        "exchange": "",
        "routing_key": "q",
        "headers": {"a": "b=c", "l": [1, 2.5, None, {"t": True}]},
        "message_id": "m",
        "content_type": "t",
        "correlation_id": "c",
        "reply_to": "r",
        "idempotency_key": "i",
        "ttl_ms": 3_600_000,
        "redelivered": False,
        "returns": 0,
        "body": "body",
    }


def test_json_has_stand_ins_for_what_it_cannot_hold(exchanged, client):
    headers = {"b": b"\xff", "f": float("inf"), "t": datetime(2030, 1, 2, tzinfo=UTC)}
    client.publish("", "q", b"\xff", headers=headers)
    shown = json.loads(exchanged("consume q --count 1 --json")[1])
    assert shown["body_base64"] == "/w=="
    assert shown["headers"] == {
        "b": {"base64": "/w=="},
        "f": "Infinity",
        "t": "2030-01-02T00:00:00+00:00",
    }


def test_a_count_leaves_the_other_messages_in_the_queue(exchanged, client):
    fill(client, b"1", b"\x1b2", b"3", b"4", b"5")
    assert exchanged("consume q --count 3 --prefetch 2") == (0, "1\n\x1b2\n3\n", "")
    assert client.get_queue("q").ready == 2


@pytest.mark.parametrize(("flags", "code"), [("", 0), ("--count 1", 5)])
def test_a_timeout_is_a_failure_only_short_of_a_count(exchanged, flags, code):
    assert exchanged(f"consume q --timeout 50ms {flags}")[:2] == (code, "")


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_keeps_the_acknowledgements_of_what_was_printed(spawn, client, interrupt):
    # The second body outgrows the pipe, so the signal finds the command blocked in writing it.
    fill(client, b"printed", bytes(2**21))
    process = spawn("consume q --count 10")
    assert process.stdout.read(9) == b"printed\n\0"
    process.send_signal(interrupt)
    assert (process.wait(), process.stderr.read()) == (130, b"")
    assert client.get_queue("q").ready == 1


def test_a_closed_pipe_loses_no_message(spawn, client):
    process = spawn("consume q")
    process.stdout.close()
    wait_until(lambda: client.get_queue("q").consumers)
    fill(client, b"unread")
    assert (process.wait(), process.stderr.read()) == (141, b"")
    assert client.get_queue("q").ready == 1


def test_a_terminal_is_sent_no_control_characters_of_a_body(spawn, client):
    fill(client, b"\x1b[2J[red]\xff\n\xc2\x9b")
    assert on_terminal(spawn, "consume q --count 1") == "\\x1b[2J[red]\\xff\\n\\x9b\r\n"


def test_a_table_on_a_terminal_folds_names_and_keeps_them_text(spawn, client):
    client.declare_queue("[red]\x07" + "z" * 200)
    shown = on_terminal(spawn, "list queues")
    assert "[red]\\x07" in shown
    assert shown.count("z") == 200
