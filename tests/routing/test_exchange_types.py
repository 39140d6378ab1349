"""Each type's rule, through the real daemon."""

import pytest

from tests.wire import message, nested, refused


def reached(wire, queues, sent):
    outcome = wire.publish(sent).outcomes[0]
    found = "".join(name for name in queues if wire.call("PurgeQueue", name=name).dropped)
    assert outcome == (1 if found else 2)
    return found


@pytest.mark.parametrize(
    ("kind", "bindings", "cases"),
    [
        ("direct", ["img.create", "img.log"], {"img.create": "A", "img.log": "B", "img.*": ""}),
        (
            "topic",
            ["files.cn.hz.#", "files.cn.*.store"],
            {
                "files.cn.hz": "A",
                "files.cn.hz.store": "AB",
                "files.cn.sz.store": "B",
                "files.cn.store": "",
            },
        ),
        (
            "topic",
            ["*.image", "image.#"],
            {"convert.image": "A", "image.bitmap.32bit": "B", "convert.bitmap.image": ""},
        ),
        ("fanout", ["files.cn.hz.#", "queue.msgText"], {"img.create": "AB"}),
        (
            "x-jms-queue",
            ["queue.msgText", "queue.msgMap", "queue.msgObj"],
            {"queue.msgMap": "B"},
        ),
        (
            "x-jms-topic",
            ["cn.hz.instance.#", "cn.hz.*.alarm"],
            {"cn.hz.instance": "A", "cn.hz.instance.alarm": "AB", "cn.hz.topic.alarm": "B"},
        ),
    ],
)
@pytest.mark.parametrize("inside_delayed", [False, True])
def test_keys_reach_the_queues_that_the_type_says(wire, kind, bindings, cases, inside_delayed):
    if inside_delayed:
        wire.exchange("e", "x-delayed-message", {"x-delayed-type": kind})
    else:
        wire.exchange("e", kind)
    queues = "ABC"[: len(bindings)]
    for name, key in zip(queues, bindings, strict=True):
        wire.queue(name)
        wire.bind("e", key, queue=name)
    assert {key: reached(wire, queues, message("e", key)) for key in cases} == cases


def test_headers_match_all_or_any(wire):
    wire.queue("A")
    wire.queue("B")
    wire.bind("amq.headers", "", {"x-match": "all", "type": "read", "resource": "group"}, queue="A")
    wire.bind("amq.headers", "", {"x-match": "any", "type": "read", "resource": "topic"}, queue="B")
    for headers, expected in [
        ({"type": "read", "resource": "group"}, "AB"),
        ({"type": "read"}, "B"),
        ({"type": "write", "resource": "topic"}, "B"),
        ({"type": "write"}, ""),
    ]:
        assert reached(wire, "AB", message("amq.headers", "ignored", headers=headers)) == expected


@pytest.mark.parametrize(
    ("attributes", "headers", "matches"),
    [
        ({}, {}, True),
        ({"x-match": "any"}, {"a": 1}, False),
        ({"a": 1, "b": 2}, {"a": 1}, False),
        ({"x-match": "all-with-x", "a": 1, "b": 2}, {"a": 1}, False),
        ({"x-match": "any-with-x", "a": 1, "b": 2}, {"a": 1}, True),
        ({"x-tenant": "t"}, {}, False),
        ({"x-tenant": "t"}, {"x-tenant": "t"}, True),
        ({"a": None}, {"a": 7}, True),
        ({"a": ""}, {"a": [1]}, True),
        ({"a": ""}, {"a": None}, True),
        ({"a": ""}, {"b": ""}, False),
        ({"a": 0}, {"a": None}, False),
        ({"a": 1}, {"a": 1.0}, True),
        ({"a": 0}, {"a": -0.0}, True),
        ({"a": 2**53 + 1}, {"a": float(2**53)}, False),
        ({"a": 1}, {"a": True}, False),
        ({"a": 1}, {"a": "1"}, False),
        ({"a": "1"}, {"a": b"1"}, False),
        ({"a": 1.5}, {"a": float("inf")}, False),
        ({"a": [1, {"b": 2}]}, {"a": [1.0, {"b": 2.0}]}, True),
        ({"a": ["ab", "c"]}, {"a": ["a", "bc"]}, False),
        ({"a": nested(16)}, {"a": nested(16)}, True),
    ],
)
def test_an_attribute_matches_an_equal_header(wire, attributes, headers, matches):
    wire.queue("A")
    wire.bind("amq.match", "", attributes, queue="A")
    assert bool(reached(wire, "A", message("amq.match", headers=headers))) is matches


@pytest.mark.parametrize("mode", ["ALL", "some", "", None, 1, True])
def test_any_other_x_match_is_refused(wire, mode):
    wire.queue()
    with refused("INVALID_ARGUMENT", "INVALID_BINDING"):
        wire.bind("amq.headers", "", {"x-match": mode}, queue="q")


def test_a_consistent_hash_shares_keys_by_weight(wire):
    wire.exchange("e", "x-consistent-hash")
    for name, weight in (("A", "1"), ("B", "2")):
        wire.queue(name)
        wire.bind("e", weight, queue=name)
    wire.publish(*(message("e", str(n)) for n in range(9000)))
    a, b = wire.stats("A")[0], wire.stats("B")[0]
    assert a + b == 9000
    assert a == pytest.approx(3000, abs=150)


@pytest.mark.parametrize("key", ["", "0", "-1", "1.5", "one", " 1", "1_0", "²", "\u0661"])
def test_a_weight_that_is_no_positive_integer_is_refused(wire, key):
    wire.exchange("e", "x-delayed-message", {"x-delayed-type": "x-consistent-hash"})
    wire.queue()
    with refused("INVALID_ARGUMENT", "INVALID_BINDING"):
        wire.bind("e", key, queue="q")


def test_the_default_exchange_routes_by_queue_name(wire):
    wire.queue("A")
    wire.queue("B")
    assert [reached(wire, "AB", message("", key)) for key in "ABa"] == ["A", "B", ""]


def test_a_cached_route_ends_with_each_change_of_topology(wire):
    sent = message("e", "k")
    wire.exchange("e", "direct", {"alternate-exchange": "other"})
    wire.queue("A")
    wire.queue("B")
    assert reached(wire, "AB", sent) == ""
    wire.bind("e", "k", queue="A")
    assert reached(wire, "AB", sent) == "A"
    wire.unbind("e", "k", queue="A")
    assert reached(wire, "AB", sent) == ""
    wire.exchange("other", "fanout")
    wire.bind("other", queue="B")
    assert reached(wire, "AB", sent) == "B"
    wire.call("DeleteQueue", name="B")
    wire.queue("B")
    assert reached(wire, "AB", sent) == ""
    wire.call("DeleteExchange", name="e")
    with refused("NOT_FOUND", "EXCHANGE_NOT_FOUND"):
        wire.publish(sent)
