"""--json on the commands that otherwise answer with a sentence."""

import json

import pytest


@pytest.fixture
def answer(exchanged):
    def command(line, code=0):
        result = exchanged(f"{line} --json")
        assert result[0] == code, result
        return json.loads(result[1])

    return command


def test_changes_of_topology(answer, vhost):
    binding = {"source": "e", "queue": "r", "exchange": None, "key": "k", "arguments": {}}
    flags = {"transient": False, "auto_delete": False}
    for line, fields in [
        (f"declare vhost {vhost}-2", {"vhost": f"{vhost}-2"}),
        (f"delete vhost {vhost}-2", {"vhost": f"{vhost}-2"}),
        (
            "declare exchange e --type topic",
            {"exchange": "e", "type": "topic", "arguments": {}, "internal": False} | flags,
        ),
        (
            "declare queue r --arg x-max-length=5",
            {"queue": "r", "arguments": {"x-max-length": 5}} | flags,
        ),
        ("bind e --queue r --key k", binding),
        ("publish e k body", {"sequence": 1, "outcome": "routed", "duplicate_of": None}),
        ("unbind e --queue r --key k", binding),
        ("purge r", {"queue": "r", "dropped": 1}),
        ("delete queue r", {"queue": "r", "dropped": 0}),
        ("delete exchange e", {"exchange": "e", "dropped": 0}),
    ]:
        assert answer(line) == fields, line


def test_a_publish_keeps_its_exit_code(answer):
    first = answer("publish amq.topic k body --idempotency-key once", code=4)
    second = answer("publish amq.topic k body --idempotency-key once", code=4)
    assert first["outcome"] == "unrouted"
    assert (second["outcome"], second["duplicate_of"]) == ("duplicate", first)


def test_counts_of_messages(answer):
    answer("declare exchange later --type x-delayed-message --arg x-delayed-type=fanout")
    answer("publish later k body --delay 1h --message-id m")
    assert answer("reschedule later --message-id m --delay 2h") == {"rescheduled": 1}
    assert answer("cancel later --all") == {"cancelled": 1}
    answer("publish '' q body")
    pulled = answer("pull q --lease 1h")
    assert answer(f"settle q {pulled['lease_id']} --ack {pulled['sequence']}") == {"settled": 1}


def test_a_graph(answer):
    answer("bind amq.topic --queue q --key k")
    assert answer("graph") == {
        "nodes": [
            {"id": "n1", "kind": "exchange", "name": "amq.topic", "label": ["amq.topic", "topic"]},
            {"id": "n2", "kind": "queue", "name": "q", "label": ["q"]},
        ],
        "edges": [{"source": "n1", "target": "n2", "label": "k", "dashed": False}],
    }


def test_the_tools_for_stored_data(exchanged, answer, vhost, tmp_path):
    def about_ours(line):
        code, output, errors = exchanged(f"{line} --data-dir {tmp_path}/data --json")
        assert (code, errors) == (0, "")
        return {each["vhost"]: each for each in map(json.loads, output.splitlines())}[vhost]

    file = tmp_path / "backup"
    written = answer(f"backup {file} --vhost {vhost}")
    assert written == {"file": str(file), "bytes": file.stat().st_size}
    assert about_ours(f"restore {file}") == {"vhost": vhost}
    whole = {"vhost": vhost, "whole": True, "problems": []}
    assert about_ours("verify").items() > whole.items()
    assert about_ours(f"repair --into {tmp_path}/repaired") == whole
    sizes = about_ours("compact")
    assert min(sizes["bytes_before"], sizes["bytes_after"]) > 0
