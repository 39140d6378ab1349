import json

import pytest

from exchanged import limits
from tests.definitions.entries import exchange, notes, operator_policy, policy, queue

QUORUM = {"x-queue-type": "quorum"}
DLX = "dead-letter-exchange"


def rule(definition, pattern="", **more):
    return policy(json.dumps(definition), pattern, definition, **more)


@pytest.mark.parametrize(
    ("own", "policies", "operators", "expected"),
    [
        ({}, [rule({"max-length": 5}, "ob")], {}, {"x-max-length": 5}),
        ({}, [rule({"max-length": 5}, "^ob")], {}, {}),
        ({}, [rule({"max-length": 5}, to="exchanges")], {}, {}),
        ({}, [rule({"max-length": 5}, to="quorum_queues")], {}, {}),
        ({}, [rule({"max-length": 5}), rule({DLX: "d"}, priority=1)], {}, {f"x-{DLX}": "d"}),
        ({}, [rule({"max-length": 5}, priority=0.0)], {}, {"x-max-length": 5}),
        ({}, [rule({"max-length": 5}), rule({DLX: "d"}, priority=0.5)], {}, {f"x-{DLX}": "d"}),
        ({}, [rule({"message-ttl": 10**13})], {}, {"x-message-ttl": limits.DELAY_MS}),
        ({"x-max-length": 3}, [rule({"max-length": 5})], {}, {"x-max-length": 3}),
        ({"x-max-length": 9}, [rule({"max-length": 5})], {}, {"x-max-length": 5}),
        ({f"x-{DLX}": "own"}, [rule({DLX: "d"})], {}, {f"x-{DLX}": "own"}),
        ({}, [rule({"max-length": 5})], {"max-length": 2}, {"x-max-length": 2}),
        ({}, [rule({"max-length": 5})], {"max-length": 9}, {"x-max-length": 5}),
        ({}, [rule({"dead-letter-routing-key": "k"})], {}, {}),
        (QUORUM, [rule({"delivery-limit": 3})], {}, {"x-delivery-limit": 3}),
        (QUORUM, [rule({"delivery-limit": -1})], {}, {"x-delivery-limit": -1}),
        (QUORUM, [rule({"delivery-limit": -5})], {}, {"x-delivery-limit": -1}),
        ({}, [rule({"delivery-limit": 3, DLX: "d"})], {}, {}),
        (
            QUORUM,
            [rule({"ha-mode": "all", DLX: "d"}, priority=1), rule({"max-length": 5})],
            {},
            {"x-max-length": 5, **QUORUM},
        ),
        (
            {"x-overflow": "drop-head"},
            [rule({"overflow": "reject-publish"})],
            {},
            {"x-overflow": "drop-head"},
        ),
        (
            {"x-overflow": "drop-head", **QUORUM},
            [rule({"overflow": "reject-publish"})],
            {},
            {"x-overflow": "reject-publish", **QUORUM},
        ),
    ],
)
def test_precedence(load, client, own, policies, operators, expected):
    parameters = [operator_policy("cap", "", operators)]
    assert (
        load({"queues": [queue("jobs", own)], "policies": policies, "parameters": parameters})[0]
        == 0
    )
    assert client.get_queue("jobs").arguments == expected


def test_a_misspelt_queue_type_is_noted(load):
    queues = [queue(type, {"x-queue-type": type}) for type in ("Quorum", "classic", "undefined")]
    [note] = notes(load({"queues": queues}, "--json")[1])
    assert note.startswith('differs queue "Quorum": the queue type "Quorum" is none of classic,')


def test_an_alternate_comes_from_a_policy_unless_it_is_an_argument(load, client):
    _, out, _ = load(
        {
            "exchanges": [exchange("a"), exchange("b", "direct", {"alternate-exchange": "own"})],
            "policies": [policy("p", "^.$", {"alternate-exchange": "x"}), policy("idle", "^z", {})],
        },
        "--json",
    )
    assert [client.get_exchange(name).arguments["alternate-exchange"] for name in "ab"] == [
        "x",
        "own",
    ]
    assert notes(out) == [
        'folded exchange "a": policy "p" gave alternate-exchange',
        'left-out policy "idle": policies that apply to nothing in the file',
    ]


def test_the_export_of_one_virtual_host_keeps_its_policies(load, client):
    load({"queues": [queue("q")], "policies": [rule({"max-length": 5}) | {"vhost": "old"}]})
    assert client.get_queue("q").arguments == {"x-max-length": 5}


def test_a_policy_for_a_built_in_exchange_is_said_to_be_lost(load):
    content = {"policies": [policy("p", "topic|mine", {"alternate-exchange": "x"})]}
    [note] = notes(load(content, "--json")[1])
    assert note.startswith('left-out exchange "amq.topic": the alternate-exchange of policy "p"')


@pytest.mark.parametrize(
    ("wrong", "path"),
    [
        (policy("p", "(", {}), "pattern"),
        (policy("p", "[[:alpha:]]", {}), "pattern"),
        (policy("p", "", {}, to="queue"), "apply-to"),
        (policy("p", "", {}, priority="1"), "priority"),
        (policy("p", "", {}, priority=True), "priority"),
        (policy("p", "", {"max-length": "5"}), "definition.max-length"),
        (policy("p", "", {"alternate-exchange": 5}), "definition.alternate-exchange"),
    ],
)
def test_a_mistake_in_a_policy_is_named_once(load, wrong, path):
    _, out, _ = load({"queues": [queue("a"), queue("b")], "policies": [wrong]}, "--json")
    assert [each["path"] for each in json.loads(out)["mistakes"]] == [f"policies[0].{path}"]
