"""Flags of declarations, AMQP properties, and consuming alone."""

import json

import pytest

from exchanged.client import AmqpProperties
from tests.harness import wait_until


def test_flags_show_in_lists_and_in_the_log(exchanged):
    assert "FLAGS" not in exchanged("list queues")[1]
    assert exchanged("declare queue r --transient --auto-delete")[0] == 0
    assert exchanged("declare exchange e --type topic --internal")[0] == 0
    assert exchanged("list queues")[1].splitlines()[2].split()[-1] == "transient,auto-delete"
    assert exchanged("list exchanges")[1].splitlines()[-1].split()[-1] == "internal"
    listed = json.loads(exchanged("list queues --json")[1])[1]
    assert listed.items() > {"transient": True, "auto_delete": True, "exclusive": False}.items()
    assert 'queue "r" declared (transient, auto-delete)' in exchanged("log")[1]
    assert json.loads(exchanged("log --json")[1].splitlines()[-1])["declared"]["internal"] is True


def test_a_generated_name_is_printed(exchanged, client):
    name = json.loads(exchanged("declare queue --generate-name --json")[1])["queue"]
    assert [each.name for each in client.list_queues()] == [name, "q"]


def test_json_has_the_amqp_properties_of_a_message_that_has_any(exchanged, client):
    client.publish("", "q")
    client.publish("", "q", amqp=AmqpProperties(priority=3, encoded=b"\0\0"))
    plain, other = map(json.loads, exchanged("consume q --count 2 --json")[1].splitlines())
    assert "amqp" not in plain
    assert {k: v for k, v in other["amqp"].items() if v is not None} == {"priority": 3}


@pytest.mark.parametrize(("keys", "heard"), [("", b"a\nb\n"), ("--key b --key c", b"b\nc\n")])
def test_listening_to_an_exchange_leaves_no_queue_behind(spawn, client, keys, heard):
    process = spawn(f"consume --exchange amq.topic {keys} --count 2")
    wait_until(client.list_bindings)
    for key in "abc":
        client.publish("amq.topic", key, key.encode())
    assert (*process.communicate(), process.returncode) == (heard, b"", 0)
    assert [each.name for each in client.list_queues()] == ["q"]


def test_an_exclusive_consume_fails_beside_another(exchanged, client):
    with client.consume("q"):
        code, _, errors = exchanged("consume q --exclusive")
    assert (code, "has consumers already" in errors) == (1, True)


@pytest.mark.parametrize(
    "line",
    [
        "consume",
        "consume q --exchange amq.topic",
        "consume q --key k",
        "declare queue",
        "declare queue r --generate-name",
    ],
)
def test_a_queue_is_named_in_exactly_one_way(exchanged, line):
    code, _, errors = exchanged(line)
    assert (code, errors.startswith("exchanged: give ")) == (2, True)
