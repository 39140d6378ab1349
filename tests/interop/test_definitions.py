"""Import and export against a real RabbitMQ."""

import json
import subprocess

import pytest

from exchanged.cli.app import run
from exchanged.client import Client
from tests.definitions.entries import binding, exchange, notes, operator_policy, policy, queue
from tests.definitions.rabbitmq import private_node

ODD = 'größe/"1" 📦'
QUORUM = {"x-queue-type": "quorum"}
ON_DISK = {"durable": True, "auto_delete": False}
SHOP = {
    "exchanges": [
        *(exchange(type, type) for type in ("direct", "fanout", "headers", "x-jms-topic")),
        exchange("orders", "topic", {"alternate-exchange": "inner"}),
        exchange("hash", "x-consistent-hash", {"hash-header": "id"}),
        exchange("dice", "x-random"),
        exchange("inner", "fanout", internal=True),
        exchange(ODD, durable=False, auto_delete=True),
    ],
    "queues": [
        queue("jobs.own", {"x-max-length": 2, "x-dead-letter-exchange": "direct"}),
        queue("jobs.loose", {"x-max-length": 9}),
        queue("jobs.capped"),
        queue("jobs.quorum", QUORUM | {"x-delivery-limit": 5}),
        queue("lazy", {"x-queue-mode": "lazy", "x-single-active-consumer": True}),
        queue("priority", {"x-max-priority": 5, "x-message-ttl": 600_000}),
        queue("stream", {"x-queue-type": "stream", "x-max-age": "1D"}),
        queue("unlimited", QUORUM),
        queue("unrouted"),
        queue(ODD, durable=False, auto_delete=True),
    ],
    "bindings": [
        binding("orders", "lazy", "order.*"),
        binding("orders", "headers", "#.eu", kind="exchange"),
        binding("headers", "priority", "", {"x-match": "any", "size": 1, "rush": True}),
        binding("inner", "unrouted"),
        binding("hash", "lazy", "3"),
        binding("dice", "lazy"),
        binding("amq.topic", ODD, "#"),
        binding(ODD, ODD, ODD),
    ],
    "policies": [
        policy("jobs", "^jobs", {"max-length": 4, "dead-letter-exchange": "dead"}, to="queues"),
        policy("classic", "quorum|capped", {"queue-mode": "lazy", "max-length": 6}, priority=0.5),
        policy("spare", "^direct$", {"alternate-exchange": "inner"}, to="exchanges"),
    ],
    "parameters": [
        operator_policy("cap", "capped", {"max-length": 3}, to="queues"),
        {
            "component": "shovel",
            "name": "mover",
            # Its URIs lead to this node, with a password that is turned away.
            "value": {"src-queue": "lazy", "dest-queue": "lazy", "reconnect-delay": 0},
        },
    ],
}


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with private_node(tmp_path_factory.mktemp("rabbitmq")) as node:
        shop = json.loads(json.dumps(SHOP))
        for section in ("exchanges", "queues"):
            shop[section] = [ON_DISK | each for each in shop[section]]
        uri = f"amqp://ops:shovel-secret@127.0.0.1:{node.amqp_port}/shop"
        shop["parameters"][1]["value"] |= {"src-uri": uri, "dest-uri": uri}
        node.http("PUT", "vhosts", "shop", body={})
        node.http("POST", "definitions", "shop", body=shop)
        yield node


@pytest.fixture
def exchanged(start_daemon, capfdbinary, tmp_path, monkeypatch):
    """Runs commands in this process against a new daemon. `input` is passed as a file."""
    monkeypatch.setenv("EXCHANGED_SERVER", start_daemon().address)
    monkeypatch.delenv("EXCHANGED_VHOST", raising=False)

    def command(*arguments, input=None):
        if input is not None:
            (file := tmp_path / "input.json").write_bytes(input)
            arguments = (*arguments, str(file))
        capfdbinary.readouterr()
        return subprocess.CompletedProcess(arguments, run(arguments), *capfdbinary.readouterr())

    return command


def publish(node, exchange, key, headers=()):
    message = {
        "properties": {"headers": dict(headers)},
        "payload": "",
        "payload_encoding": "string",
    }
    node.http("POST", "exchanges", "shop", exchange, "publish", body=message | {"routing_key": key})


def drain(node, name):
    request = {"count": 100, "ackmode": "ack_requeue_false", "encoding": "auto"}
    return len(json.loads(node.http("POST", "queues", "shop", name, "get", body=request)))


def test_each_form_of_export_imports_alike(node, exchanged, tmp_path):
    file = tmp_path / "ctl.json"
    whole = node.http("GET", "definitions")
    done = exchanged("import", "--json", input=whole)
    assert done.returncode == 0, done.stdout
    for start in [
        'left-out user "ops"',
        'left-out permissions of "ops"',
        'left-out parameter "mover"',
        'left-out exchange "dice"',
        'differs queue "priority": the argument "x-max-priority"',
        'differs queue "stream"',
        'differs queue "unlimited": RabbitMQ 4 gives a quorum queue a delivery limit of 20',
        'differs exchange "größe',
        'folded queue "jobs.capped": operator policy "cap" gave x-max-length',
    ]:
        assert any(note.startswith(start) for note in notes(done.stdout)), start
    assert not [note for note in notes(done.stdout) if "unknown keys" in note]
    for secret in ("shovel-secret", json.loads(whole)["users"][0]["password_hash"]):
        assert secret.encode() in whole.replace(b"\\/", b"/")
        assert secret.encode() not in done.stdout + done.stderr

    single = node.http("GET", "definitions", "shop")
    assert exchanged("import", "--vhost", "copy", input=single).returncode == 0
    shop, copy = (exchanged("export", "--vhost", name).stdout for name in ("shop", "copy"))
    assert copy.replace(b'"copy"', b'"shop"') == shop

    # This form lacks the internal exchange, so it fits only a daemon that has that already.
    node.ctl("export_definitions", str(file))
    again = exchanged("import", str(file))
    assert b'"shop": added nothing' in again.stdout, again.stderr
    fresh = exchanged("import", str(file), "--only", "shop", "--vhost", "third")
    assert (fresh.returncode, b"leaves out internal exchanges" in fresh.stderr) == (1, True)


def test_both_brokers_then_behave_alike(node, exchanged):
    assert exchanged("import", input=node.http("GET", "definitions")).returncode == 0
    jobs = ["jobs.own", "jobs.loose", "jobs.capped", "jobs.quorum"]
    messages = [
        ("orders", "order.paid", {}),
        ("orders", "order.eu", {"size": 1}),
        ("orders", "other", {}),
        ("direct", "nowhere", {}),
        (ODD, ODD, {}),
        *(("amq.default", name, {}) for name in jobs * 10),
    ]
    with Client(vhost="shop") as client:
        for name, key, headers in messages:
            publish(node, name, key, headers)
            client.publish(name.removeprefix("amq.default"), key, headers=headers)
        ours = {each.name: each.ready for each in client.list_queues() if each.name != "stream"}
    assert ours == {name: drain(node, name) for name in ours}
    assert [ours[name] for name in jobs] == [2, 4, 3, 4]


def test_rabbitmq_takes_an_export_and_gives_it_back(node, exchanged):
    exchanged("import", "--vhost", "back", input=node.http("GET", "definitions", "shop"))
    ours = json.loads(exchanged("export").stdout)
    node.http("POST", "definitions", body=ours)
    theirs = json.loads(node.http("GET", "definitions"))
    for section in ("exchanges", "queues", "bindings"):
        back = [each for each in theirs[section] if each["vhost"] == "back"]
        assert len(back) == len(ours[section]) > 5
        assert [each for each in ours[section] if each not in back] == []
