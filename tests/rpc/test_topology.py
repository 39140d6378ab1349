import pytest

from exchanged.v1 import topology_pb2
from tests.wire import Wire, message, nested, refused, table

BUILT_IN = ["", "amq.direct", "amq.fanout", "amq.headers", "amq.match", "amq.topic"]
ODD_NAMES = ["../../up", "a/b", "a\0b", "\n", " ", "é" * 127, "[red]", '"}\\', "."]


def everything(wire, method, field, **filters):
    entries, token = [], ""
    while True:
        page = wire.call(method, page_token=token, **filters)
        entries += getattr(page, field)
        if not (token := page.next_page_token):
            return entries


def bindings(wire, **filters):
    found = everything(wire, "ListBindings", "bindings", **filters)
    return [(b.source, b.queue or b.exchange, b.key) for b in found]


def test_a_virtual_host_starts_with_exchanges_that_cannot_be_deleted(wire):
    assert [e.exchange.name for e in wire.call("ListExchanges").exchanges] == BUILT_IN
    wire.exchange("amq.topic", "topic")
    for name in BUILT_IN:
        with refused("INVALID_ARGUMENT", "RESERVED_NAME"):
            wire.call("DeleteExchange", name=name)


def test_repeating_a_change_changes_nothing(wire):
    for number in (1, 1.0):
        wire.exchange("e", "topic", {"alternate-exchange": "x"})
        wire.queue()
        wire.bind("e", "k", {"n": number, "nan": float("nan")}, queue="q")
        wire.publish(message("e", "k"))
    assert (bindings(wire), wire.stats()) == ([("e", "q", "k")], (2, 0, 0))
    for _ in range(2):
        wire.unbind("e", "k", {"n": 1, "nan": float("nan")}, queue="q")
        assert bindings(wire) == []
        wire.call("DeleteQueue", name="q")
        wire.call("DeleteExchange", name="e")
        wire.call("DeleteVhost", name="never there")


def test_bindings_that_differ_only_in_arguments_are_two(wire):
    wire.queue()
    for n in (1, 2):
        wire.bind("amq.direct", "k", {"n": n}, queue="q")
    wire.unbind("amq.direct", "k", {"n": 1}, queue="q")
    wire.publish(message("amq.direct", "k"))
    assert wire.stats() == (1, 0, 0)


@pytest.mark.parametrize(
    ("kind", "alternate", "words"),
    [("fanout", "one", ["topic", "fanout"]), ("topic", "two", ['"one"', '"two"'])],
)
def test_declaring_with_other_settings_shows_both(wire, kind, alternate, words):
    wire.exchange("e", "topic", {"alternate-exchange": "one"})
    with refused("ALREADY_EXISTS", "EXCHANGE_MISMATCH") as error:
        wire.exchange("e", kind, {"alternate-exchange": alternate})
    assert all(word in error.text for word in words)
    assert wire.call("GetExchange", name="e").exchange.type == "topic"


@pytest.mark.parametrize(
    ("kind", "arguments", "reason", "words"),
    [
        ("topik", {}, "UNKNOWN_EXCHANGE_TYPE", 'did you mean "topic"'),
        ("", {}, "UNKNOWN_EXCHANGE_TYPE", "use one of direct"),
        ("é" * 50_000, {}, "UNKNOWN_EXCHANGE_TYPE", "use one of direct"),
        ("topic", {"alternate_exchange": "x"}, "UNKNOWN_ARGUMENT", 'mean "alternate-exchange"'),
        ("topic", {"alternate-exchange": 1}, "INVALID_ARGUMENT", "must be a string"),
        ("topic", {"alternate-exchange": "x" * 256}, "NAME_TOO_LONG", "255"),
        ("topic", {"hash-header": "h"}, "INVALID_ARGUMENT", "means nothing"),
        ("topic", {"x-delayed-type": "topic"}, "INVALID_ARGUMENT", "means nothing"),
        ("x-consistent-hash", {"hash-property": "message_id"}, "INVALID_ARGUMENT", "hash-header"),
        ("x-delayed-message", {}, "INVALID_ARGUMENT", "x-delayed-type"),
        ("x-delayed-message", {"x-delayed-type": "drect"}, "UNKNOWN_EXCHANGE_TYPE", '"direct"'),
        (
            "x-delayed-message",
            {"x-delayed-type": "x-delayed-message"},
            "UNKNOWN_EXCHANGE_TYPE",
            "cannot have",
        ),
    ],
    ids=lambda case: str(case)[:24],
)
def test_a_wrong_exchange_is_refused_with_the_cause(wire, kind, arguments, reason, words):
    with refused("INVALID_ARGUMENT", reason) as error:
        wire.exchange("e", kind, arguments)
    assert words in error.text
    with refused("NOT_FOUND", "EXCHANGE_NOT_FOUND"):
        wire.call("GetExchange", name="e")


@pytest.mark.parametrize(
    ("reason", "attempt"),
    [
        ("NAME_TOO_LONG", lambda w: w.queue("é" * 128)),
        ("NAME_TOO_LONG", lambda w: w.exchange("x" * 256, "topic")),
        ("NAME_TOO_LONG", lambda w: w.bind("amq.topic", "x" * 256, queue="q")),
        ("NAME_TOO_LONG", lambda w: w.call("DeclareVhost", name="x" * 256)),
        ("NAME_TOO_LONG", lambda w: w.call("GetQueue", name="x" * 100_000)),
        ("RESERVED_NAME", lambda w: w.queue("")),
        ("RESERVED_NAME", lambda w: w.queue("amq.mine")),
        ("RESERVED_NAME", lambda w: w.exchange("amq.mine", "topic")),
        ("RESERVED_NAME", lambda w: w.call("DeleteVhost", name="/")),
        ("UNKNOWN_ARGUMENT", lambda w: w.queue("p", {"x-mesage-ttl": 1})),
        ("INVALID_BINDING", lambda w: w.bind("", "k", queue="q")),
        ("INVALID_BINDING", lambda w: w.unbind("", "q", queue="q")),
        ("INVALID_BINDING", lambda w: w.bind("amq.topic", exchange="")),
        ("INVALID_BINDING", lambda w: w.bind("amq.topic")),
        ("TABLE_TOO_DEEP", lambda w: w.bind("amq.match", "", {"a": nested(17)}, queue="q")),
        ("TABLE_TOO_LARGE", lambda w: w.bind("amq.match", "", {"a": "x" * 2**17}, queue="q")),
        ("TABLE_TOO_LARGE", lambda w: w.queue("p", dict.fromkeys(map(str, range(140_000))))),
        ("REQUEST_TOO_LARGE", lambda w: w.queue("p", {"a": bytes(2**22)})),
        ("INVALID_PAGE_TOKEN", lambda w: w.call("ListQueues", page_token="é?")),
    ],
)
def test_a_wrong_request_is_refused(wire, reason, attempt):
    wire.queue()
    with refused("INVALID_ARGUMENT", reason):
        attempt(wire)


@pytest.mark.parametrize(
    ("reason", "attempt"),
    [
        ("QUEUE_NOT_FOUND", lambda w: w.bind("amq.topic", queue="absent")),
        ("QUEUE_NOT_FOUND", lambda w: w.call("PurgeQueue", name="absent")),
        ("QUEUE_NOT_FOUND", lambda w: w.consume("absent")),
        ("EXCHANGE_NOT_FOUND", lambda w: w.bind("absent", exchange="amq.topic")),
        ("EXCHANGE_NOT_FOUND", lambda w: w.bind("amq.topic", exchange="absent")),
        ("VHOST_NOT_FOUND", lambda w: w.call("ListQueues", vhost="absent")),
    ],
)
def test_what_is_not_there_is_named(wire, reason, attempt):
    with refused("NOT_FOUND", reason) as error:
        attempt(wire)
    assert '"absent"' in error.text


def test_deleting_removes_the_bindings_on_both_sides(wire):
    wire.exchange("e", "fanout")
    wire.queue("p")
    wire.queue("q")
    wire.bind("amq.topic", "#", exchange="e")
    wire.bind("e", exchange="e")
    wire.bind("e", queue="p")
    wire.bind("amq.fanout", queue="p")
    wire.bind("amq.fanout", queue="q")
    wire.call("DeleteExchange", name="e")
    wire.call("DeleteQueue", name="q")
    assert bindings(wire) == [("amq.fanout", "p", "")]


def test_deleting_a_queue_ends_its_consumers_and_a_new_one_starts_empty(wire):
    wire.queue()
    wire.fill(5)
    consumer = wire.consume(prefetch=2)
    consumer.take(2)
    assert wire.call("DeleteQueue", name="q").dropped == 5
    with refused("NOT_FOUND", "QUEUE_NOT_FOUND"):
        consumer.receive()
    wire.queue()
    assert wire.stats() == (0, 0, 0)


def test_a_conditional_delete_spares_what_is_in_use(wire):
    wire.exchange("e", "fanout")
    wire.queue()
    wire.bind("e", queue="q")
    wire.fill(1)
    consumer = wire.consume()
    with refused("FAILED_PRECONDITION", "EXCHANGE_IN_USE"):
        wire.call("DeleteExchange", name="e", if_unused=True)
    with refused("FAILED_PRECONDITION", "QUEUE_IN_USE"):
        wire.call("DeleteQueue", name="q", if_unused=True)
    with refused("FAILED_PRECONDITION", "QUEUE_NOT_EMPTY"):
        wire.call("DeleteQueue", name="q", if_empty=True)
    consumer.settle(ack=consumer.take(1))
    consumer.finish()
    wire.call("DeleteQueue", name="q", if_unused=True, if_empty=True)
    wire.call("DeleteExchange", name="e", if_unused=True)
    assert not wire.call("ListQueues").queues


def test_a_purge_leaves_what_consumers_hold(wire):
    wire.queue()
    sequences = wire.fill(5)
    consumer = wire.consume(prefetch=2)
    consumer.take(2)
    assert wire.call("PurgeQueue", name="q").dropped == 3
    consumer.finish()
    assert [d.sequence for d in wire.drain()] == sequences[:2]


@pytest.mark.parametrize("name", ODD_NAMES, ids=range(len(ODD_NAMES)))
def test_any_text_is_a_name_and_never_a_path(daemon, name):
    with Wire(daemon.address, name) as wire:
        wire.call("DeclareVhost", name=name)
        wire.exchange(name, "x-delayed-message", {"x-delayed-type": "direct"})
        wire.queue(name)
        wire.bind(name, name, queue=name)
        wire.publish(message(name, name, b"body", {"x-delay": 1}))
        assert wire.drain(name, 1)[0].message.body == b"body"
        assert daemon.metric("exchanged_deliveries_total", vhost=name, queue=name) == 1
        wire.call("DeleteVhost", name=name)
    assert sorted(path.name for path in daemon.data_dir.parent.iterdir()) == ["daemon.log", "data"]


def test_virtual_hosts_are_sealed_and_a_deleted_one_takes_all_with_it(daemon, wire):
    stores = set(daemon.data_dir.glob("vhosts/*"))
    with Wire(daemon.address, "sealed") as other:
        other.call("DeclareVhost", name="sealed")
        wire.queue()
        other.queue()
        other.fill(1)
        assert (wire.stats(), other.stats()) == ((0, 0, 0), (1, 0, 0))
        consumer = other.consume()
        assert {"/", "sealed"} <= {v.name for v in everything(wire, "ListVhosts", "vhosts")}
        other.call("DeleteVhost", name="sealed")
        with refused("NOT_FOUND", "VHOST_NOT_FOUND"):
            consumer.take(2)
        assert set(daemon.data_dir.glob("vhosts/*")) == stores
        other.call("DeclareVhost", name="sealed")
        assert not other.call("ListQueues").queues
        other.call("DeleteVhost", name="sealed")


def test_pages_neither_skip_nor_repeat_across_changes(wire):
    for name in "edcba":
        wire.queue(name)
    first = wire.call("ListQueues", page_size=2)
    wire.call("DeleteQueue", name="b")
    second = wire.call("ListQueues", page_size=3, page_token=first.next_page_token)
    assert [entry.queue.name for entry in (*first.queues, *second.queues)] == list("abcde")
    assert not second.next_page_token


def test_bindings_are_listed_in_order_and_by_either_end(wire):
    wire.queue("a")
    wire.queue("a\0")
    made = [("amq.direct", "a", ""), ("amq.direct", "a", "\0"), ("amq.direct", "a\0", "")]
    made += [("amq.topic", "a", "k")]
    for source, queue, key in reversed(made):
        wire.bind(source, key, queue=queue)
    assert bindings(wire, page_size=1) == made
    assert bindings(wire, source="amq.direct") == made[:3]
    assert bindings(wire, source="amq.direct", queue="a") == made[:2]
    assert bindings(wire, exchange="amq.topic") == []


def test_a_page_of_large_entries_fits_in_a_frame(wire):
    wire.queue()
    for n in range(40):
        wire.bind("amq.match", "", {"n": n, "padding": "x" * 120_000}, queue="q")
    assert len(bindings(wire)) == 40


def test_unknown_arguments_are_kept_on_request_and_make_no_difference(wire):
    exchange = topology_pb2.Exchange(name="x", type="topic", arguments=table({"odd": [1]}))
    queue = topology_pb2.Queue(name="q", arguments=table({"odd": 1.5, "x-max-length": 1}))
    wire.call("DeclareExchange", exchange=exchange, keep_unknown_arguments=True)
    wire.call("DeclareQueue", queue=queue, keep_unknown_arguments=True)
    wire.exchange("x", "topic")
    wire.queue("q", {"x-max-length": 1})
    assert wire.call("GetExchange", name="x").exchange == exchange
    assert wire.call("GetQueue", name="q").queue == queue
    with refused("INVALID_ARGUMENT", "UNKNOWN_ARGUMENT"):
        wire.call("DeclareQueue", queue=queue)
    with refused("ALREADY_EXISTS", "QUEUE_MISMATCH"):
        wire.queue("q")
