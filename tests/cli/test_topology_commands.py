import importlib.metadata
import json
import re
import socket
from pathlib import Path

import pytest

TRANSCRIPT = [
    ("declare exchange x --type headers --arg alternate-exchange=y", 'declared exchange "x"'),
    ("declare queue jobs", 'declared queue "jobs"'),
    ("bind x --queue jobs --arg n:=1 --arg s=1", 'bound queue "jobs" to "x"'),
    ("bind amq.topic --exchange x --key a.#", 'bound exchange "x" to "amq.topic"'),
    (
        "list bindings",
        "SOURCE     TO        DESTINATION  KEY  ARGUMENTS\n"
        "amq.topic  exchange  x            a.#\n"
        'x          queue     jobs         ""   n:=1 s=1',
    ),
    ("publish amq.topic a.b hello --header n:=1 --header s=1", "routed (sequence 1)"),
    (
        "list queues",
        "NAME  READY  UNACKED  WAITING  CONSUMERS  ARGUMENTS\n"
        "jobs  1      0        0        0\n"
        "q     0      0        0        0",
    ),
    ("purge jobs", 'purged queue "jobs" (1 message dropped)'),
    ("unbind x --queue jobs --arg n:=1 --arg s=1", 'unbound queue "jobs" from "x"'),
    ("delete exchange x --if-unused", 'deleted exchange "x" (0 delayed messages dropped)'),
    ("delete queue jobs --if-empty --if-unused", 'deleted queue "jobs" (0 messages dropped)'),
    ("list bindings --json", "[]"),
    ("--version", f"exchanged {importlib.metadata.version('exchanged')}"),
]


def test_a_topology_is_built_shown_and_taken_down(exchanged):
    for line, output in TRANSCRIPT:
        assert exchanged(line) == (0, output + "\n", ""), line


def test_the_vhost_flag_wins_over_the_variable(exchanged, vhost):
    other = f"{vhost}-other"
    assert exchanged(f"declare vhost {other}")[0] == 0
    assert {"name": other} in json.loads(exchanged("list vhosts --json")[1])
    assert exchanged(f"list queues --json --vhost {other}")[1] == "[]\n"
    assert exchanged(f"delete vhost {other}")[0] == 0
    assert other not in exchanged("list vhosts")[1]


def test_a_table_shows_a_name_whole_and_as_text(exchanged, client):
    name = "[bold]:smile:\x1b[2J\n" + "n" * 200
    client.declare_exchange(name, "topic")
    assert "\n[bold]:smile:\\x1b[2J\\n" + "n" * 200 + "  topic" in exchanged("list exchanges")[1]
    assert name in [entry["name"] for entry in json.loads(exchanged("list exchanges --json")[1])]


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("purge nope", 1, '"nope"'),
        ("declare exchange x --type topik", 1, "topic"),
        ("list queues --vhost nope", 1, '"nope"'),
        ("consume nope", 1, '"nope"'),
        ("publish nope k body", 1, '"nope"'),
        ("publish '' q --file /", 1, "cannot read /"),
        ("frobnicate", 2, "No such command"),
        ("list", 2, "exchanged list --help"),
        ("declare exchange x", 2, "--type"),
        ("declare queue '\udcff'", 2, "not valid UTF-8"),
        ("declare queue r --arg 'k=\udcff'", 2, "not valid UTF-8"),
        ("list queues --server nonsense", 2, "HOST:PORT"),
        ("bind amq.topic", 2, "--queue or --exchange"),
        ("bind amq.topic --queue q --exchange amq.fanout", 2, "--queue or --exchange"),
        ("publish '' q body --file f", 2, "not both"),
        ("publish '' q body --header k", 2, "K=V or K:=JSON"),
        ("publish '' q body --header k:=word", 2, "not followed by JSON"),
        ("publish '' q body --header k:=NaN", 2, "not followed by JSON"),
        ("publish '' q body --header k=1 --header k:=2", 2, "twice"),
        ("publish '' q body --header k:=99999999999999999999", 2, "64-bit"),
        ("publish '' q body --delay 3", 2, "not a duration"),
        ("publish '' q body --delay 9999999999d", 2, "too long"),
        ("consume q --count 0", 2, "--count"),
        ("consume q --timeout 0s", 2, "--timeout"),
        ("declare queue r --arg x-message-ttl=soon", 1, "whole number"),
        ("pull q --lease 13h", 1, "12 hours"),
        ("settle q 1", 2, "--ack, --requeue or --reject"),
        ("settle q 1 --ack 1 --reject 1", 2, "twice"),
        ("settle q 1 --ack 1 --after 1s", 2, "--requeue"),
        ("settle q 1 --ack 0", 2, "--ack"),
        ("list delayed amq.topic", 1, '"amq.topic"'),
        ("cancel x", 2, "--sequence, --message-id and --all"),
        ("reschedule x --delay 1s", 2, "--sequence and --message-id"),
        ("reschedule x --sequence 1", 2, "--delay and --due"),
        ("reschedule x --sequence 1 --due 10m", 2, "not a time"),
        ("graph --format png", 2, "mermaid"),
        ("list queues --at yesterday", 2, "not a time"),
        ("log --since 99999999d", 2, "not a time"),
        ("log --since 1h --position 1", 2, "not both"),
        ("log --kind lost", 2, "dead-lettered"),
        ("trace", 2, "SEQUENCE and --message-id"),
        ("trace 7", 1, "sequence 7"),
        ("trace 99999999999999999999", 2, "SEQUENCE"),
        ("replay --outcome delayed", 2, "routed, unrouted"),
        ("replay --to-queue ''", 2, "empty name"),
        ("redrive nope", 1, '"nope"'),
    ],
)
def test_an_error_is_one_line_and_an_exit_code(exchanged, line, code, words):
    actual, output, errors = exchanged(line)
    assert (actual, output) == (code, "")
    assert errors.startswith("exchanged: ")
    assert errors.count("\n") == 1
    assert words in errors


def test_a_daemon_that_is_not_there_is_named(exchanged):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        code, output, errors = exchanged(f"list queues --server {address}")
    assert (code, output, errors.count("\n")) == (3, "", 1)
    assert address in errors


def test_a_missing_subcommand_is_answered_with_the_choices(exchanged):
    code, _, errors = exchanged("declare")
    assert code == 2
    assert "one of vhost, exchange, queue" in errors


def test_the_manuals_transcript_is_true(exchanged):
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text()
    steps = re.findall(r"^\$ exchanged (.*)\n(.*\n)", manual, re.MULTILINE)
    assert steps
    for line, output in steps:
        assert exchanged(line) == (0, output, ""), line
