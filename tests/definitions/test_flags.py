import json

from exchanged.client import Binding, OwnQueue
from tests.definitions.entries import exchange, notes, queue

FLAGGED = {
    "exchanges": [
        exchange("a", durable=True, auto_delete=True, internal=False),
        exchange(
            "i", "fanout", {"hash-header": "id"}, durable=True, auto_delete=False, internal=True
        ),
        exchange("t", durable=False, auto_delete=False, internal=False),
    ],
    "queues": [
        queue("a", durable=True, auto_delete=True),
        queue("t", durable=False, auto_delete=False),
    ],
}


def test_flags_are_imported_and_exported(load, exchanged, vhost):
    assert '+ exchange "i", fanout, internal {' in load(FLAGGED, "--dry-run")[1]
    transient = [note for note in notes(load(FLAGGED, "--json")[1]) if "next start" in note]
    assert [note.split(":")[0] for note in transient] == [
        'differs exchange "t"',
        'differs queue "t"',
    ]
    exported = json.loads(exchanged(f"export --vhost {vhost}")[1])
    for section, entries in FLAGGED.items():
        assert exported[section] == [each | {"vhost": vhost} for each in entries]
    assert "added nothing" in load(FLAGGED)[1]


def test_other_flags_than_the_daemon_has_are_a_mistake(load, client):
    client.declare_queue("a")
    with client.consume(OwnQueue(name="t")):
        code, out, _ = load(FLAGGED, "--json")
    differing, locked = (each["message"] for each in json.loads(out)["mistakes"])
    assert (code, "auto-delete" in differing, "is exclusive" in locked) == (1, True, True)


def test_an_export_leaves_out_the_queues_that_no_import_could_make(client, exchanged, vhost):
    generated = client.declare_queue("", generate_name=True)
    for name in (generated, client.declare_queue("q")):
        client.bind("amq.fanout", queue=name)
    with client.consume(OwnQueue(name="mine", bindings=[Binding(source="amq.fanout")])):
        code, out, err = exchanged(f"export --vhost {vhost}")
    exported = json.loads(out)
    assert (code, [each["name"] for each in exported["queues"]]) == (0, ["q"])
    assert [each["destination"] for each in exported["bindings"]] == ["q"]
    assert all(words in err for words in ("exclusive", '"mine"', "generated", generated))


def test_an_export_warns_of_flags_that_a_quorum_queue_cannot_have(client, exchanged, vhost):
    client.declare_queue("q", arguments={"x-delivery-limit": 1}, auto_delete=True)
    assert "RabbitMQ refuses a quorum queue" in exchanged(f"export --vhost {vhost}")[2]
