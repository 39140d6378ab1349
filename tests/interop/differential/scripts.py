"""Games that are written out: what random steps seldom reach, and the documented differences."""

import struct

from tests.interop.differential import differences
from tests.interop.differential.commands import REPLY_TO, Channel, Command, Step
from tests.interop.differential.content import Content


def step(name, on="A1", **fields):
    return Step(Channel(on[0], int(on[1])), Command(name, fields))


def queue(name, arguments=None, **fields):
    return step("Queue.Declare", queue=name, arguments=arguments, **fields)


def exchange(name, arguments=None, type="fanout", **fields):
    return step("Exchange.Declare", exchange=name, type=type, arguments=arguments, **fields)


def bind(source, queue):
    return step("Queue.Bind", exchange=source, queue=queue, routing_key="")


def chain(source, destination):
    return step("Exchange.Bind", source=source, destination=destination)


def publish(key, exchange="", copies=1, **properties):
    fields = {"exchange": exchange, "routing_key": key, "mandatory": True}
    content = Content(properties, b"m")
    return Step(Channel("A", 1), Command("Basic.Publish", fields, content), copies)


def consume(queue, tag, on="A1", **fields):
    return step("Basic.Consume", on, queue=queue, consumer_tag=tag, **fields)


def get(queue):
    return step("Basic.Get", queue=queue)


def reject(tag):
    return step("Basic.Reject", delivery_tag=tag, requeue=False)


def dead_letters_to(queue):
    return {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": queue}


FULL = {"x-max-length": 0, "x-overflow": "reject-publish"}


def died_in(queue):
    """The header that a retry loop publishes again."""
    death = (("count", "l", (3).to_bytes(8)), ("queue", "S", queue), ("reason", "S", b"maxlen"))
    return (("x-death", "A", (("F", death),)),)


CALL = [
    queue("q0"),
    consume(REPLY_TO, "c0", no_ack=True),
    publish("q0", reply_to=REPLY_TO),
    get("q0"),
]

ALIKE = {
    "consumers take turns": [
        queue("q0"),
        *(consume("q0", f"c{on}", on) for on in ("A1", "A2", "B1")),
        *[publish("q0")] * 7,
    ],
    "a busy consumer is passed over": [
        queue("q0"),
        step("Basic.Qos", prefetch_count=1),
        consume("q0", "c0"),
        consume("q0", "c1", "B1"),
        *[publish("q0")] * 4,
    ],
    "consumers share a global prefetch": [
        *(queue("q0"), queue("q1")),
        step("Basic.Qos", prefetch_count=2),
        step("Basic.Qos", prefetch_count=3, global_qos=True),
        *(consume("q0", "c0"), consume("q1", "c1")),
        *(publish("q0", copies=2), publish("q1", copies=3)),
        *(step("Basic.Ack", delivery_tag=tag) for tag in (1, 2, 3)),
    ],
    "a single active consumer hands over": [
        queue("q0", {"x-single-active-consumer": True}),
        *(consume("q0", "c0", "A2"), consume("q0", "c1", "B1")),
        publish("q0", copies=3),
        step("Channel.Close", "A2", reply_code=200, class_id=0, method_id=0),
    ],
    "a transaction moves a message on": [
        *(queue("q0"), queue("q1"), publish("q0", copies=3), step("Tx.Select")),
        *(step("Basic.Qos", prefetch_count=1), consume("q0", "c0")),
        *(step("Basic.Ack", delivery_tag=1), publish("q1"), step("Tx.Rollback")),
        *(step("Basic.Ack", delivery_tag=1), publish("q1"), step("Tx.Commit")),
    ],
    "a full queue drops what its consumer has no room for": [
        *(queue("q0", dead_letters_to("dead") | {"x-max-length": 2}), queue("dead")),
        *(step("Basic.Qos", prefetch_count=1), consume("q0", "c0"), publish("q0", copies=5)),
        *(reject(1), consume("dead", "c1", no_ack=True)),
    ],
    "a cycle of exchanges gives one copy": [
        *(exchange("x0"), exchange("x1", internal=True), queue("q0")),
        *(chain("x0", "x1"), chain("x1", "x0"), chain("x1", "x1")),
        *(bind("x0", "q0"), bind("x1", "q0"), publish("", "x0")),
    ],
    "a cycle of alternates ends": [
        exchange("x0", {"alternate-exchange": "x1"}),
        exchange("x1", {"alternate-exchange": "x0"}),
        *(publish("", "x0"), queue("q0"), bind("x1", "q0"), publish("", "x0")),
    ],
    "auto-delete cascades from a lost connection": [
        *(exchange(name, auto_delete=True) for name in ("x0", "x1", "x2")),
        queue("q0", auto_delete=True),
        *(chain("x0", "x1"), chain("x1", "x2"), bind("x2", "q0")),
        consume("q0", "c0", "B1"),
        step("Socket.Close", "B1"),
    ],
    "retries are counted in x-death": [
        *(queue("q0", dead_letters_to("dead")), queue("dead", dead_letters_to("q0"))),
        publish("q0", expiration="3600000", headers=(("size", "s", b"\0\1"),)),
        *(s for tag, q in enumerate(["q0", "dead"] * 3, 1) for s in (get(q), reject(tag))),
    ],
    "a cycle of full queues ends": [
        queue("q0", dead_letters_to("q1") | {"x-max-length": 1}),
        queue("q1", dead_letters_to("q0") | {"x-max-length": 1}),
        *[publish("q0")] * 4,
        *(get("q0"), get("q1")),
    ],
    "a death that a publisher sent makes no cycle": [
        *(queue("q0", dead_letters_to("q1") | {"x-max-length": 0}), queue("q1")),
        publish("q0", headers=died_in(b"q1")),
    ],
    "the empty name is the last queue": [
        *(exchange("x0", type="direct"), queue(""), bind("x0", "")),
        *(publish("amq.gen-0", "x0", copies=2), get(""), step("Queue.Purge"), consume("", "")),
        *(step("Queue.Unbind", exchange="x0", routing_key=""), publish("amq.gen-0", "x0")),
        *(step("Queue.Delete"), step("Queue.Purge", "A2")),
    ],
    "a prefetch for each consumer lifts the global one": [
        *(queue("q0"), step("Basic.Qos", prefetch_count=1, global_qos=True)),
        *(consume("q0", "c0"), publish("q0", copies=3), step("Basic.Qos", prefetch_count=2)),
    ],
    "direct replies are not returned, and each has a delivery tag": [
        *(*CALL, publish(f"{REPLY_TO}.0", copies=2), publish("q0"), get("q0")),
    ],
    "a direct reply waits for its commit": [
        *(*CALL, step("Tx.Select"), publish(f"{REPLY_TO}.0"), step("Tx.Commit")),
    ],
    "an unknown exchange type closes only its channel": [
        *(queue("q0", exclusive=True), exchange("x0", type="unknown"), get("q0")),
    ],
    "a consumer tag is used once": [queue("q0"), consume("q0", "c0"), consume("q0", "c0")],
}

# The brokers part at the last step of each.
UNLIKE = {
    differences.alternates_get_what_a_binding_leads_nowhere: [
        *(exchange("x0", {"alternate-exchange": "x1"}), exchange("x1"), exchange("x2")),
        *(queue("q0"), bind("x1", "q0"), chain("x0", "x2"), publish("", "x0")),
    ],
    differences.a_get_never_counts_against_a_global_prefetch: [
        *(queue("q0"), publish("q0", copies=2), get("q0")),
        *(step("Basic.Qos", prefetch_count=1, global_qos=True), consume("q0", "c0")),
    ],
    differences.a_refused_message_reaches_no_queue: [
        *(exchange("x0"), queue("q0"), queue("strict", FULL)),
        *(bind("x0", "q0"), bind("x0", "strict"), publish("", "x0")),
    ],
    differences.an_integer_matches_the_same_double: [
        *(exchange("x0", type="headers"), queue("q0")),
        step("Queue.Bind", exchange="x0", queue="q0", routing_key="", arguments={"size": 1}),
        publish("", "x0", headers=(("size", "d", struct.pack(">d", 1)),)),
    ],
    differences.dead_letters_keep_the_order_of_their_queue: [
        *(queue("q0", dead_letters_to("dead")), queue("dead"), publish("q0", copies=2)),
        *(step("Basic.Qos", prefetch_count=1), consume("q0", "c0"), get("q0")),
        consume("dead", "c1", "B1"),
        step("Basic.Nack", delivery_tag=2, multiple=True, requeue=False),
    ],
    differences.requeued_messages_keep_the_order_of_their_queue: [
        *(queue("q0"), publish("q0", copies=2)),
        *(step("Basic.Qos", prefetch_count=1), consume("q0", "c0"), get("q0")),
        *(step("Basic.Cancel", consumer_tag="c0"), consume("q0", "c1", "B1")),
        step("Basic.Recover", requeue=True),
    ],
    differences.deaths_that_a_publisher_sent_are_counted_on: [
        *(queue("q0", dead_letters_to("dead") | {"x-max-length": 0}), queue("dead")),
        *(consume("dead", "c0"), publish("q0", headers=died_in(b"q0"))),
    ],
    differences.a_direct_reply_that_finds_nobody_is_returned: [
        *(*CALL, step("Basic.Cancel", consumer_tag="c0"), publish(f"{REPLY_TO}.0")),
    ],
    differences.a_channel_keeps_its_reply_address: [
        *(*CALL, step("Basic.Cancel", consumer_tag="c0"), *CALL),
    ],
    differences.of_two_mistakes_in_a_publish_either_is_told: [publish("", "x0", expiration="soon")],
    differences.a_transaction_is_routed_at_its_commit: [
        *(exchange("x0"), queue("q0"), step("Tx.Select")),
        *(publish("", "x0"), bind("x0", "q0"), step("Tx.Commit")),
    ],
    differences.a_get_does_not_pass_a_single_active_consumer: [
        *(queue("q0", {"x-single-active-consumer": True}), publish("q0", copies=2)),
        *(step("Basic.Qos", prefetch_count=1), consume("q0", "c0"), get("q0")),
    ],
    differences.what_a_consumer_can_take_is_not_over_a_bound: [
        *(queue("q0", {"x-max-length": 1}), consume("q0", "c0"), publish("q0", copies=2)),
        step("Basic.Recover", requeue=True),
    ],
    differences.what_a_consumer_can_take_is_not_refused: [
        *(queue("strict", FULL), consume("strict", "c0"), publish("strict")),
    ],
    differences.a_deleted_queue_frees_its_share_of_a_global_prefetch: [
        *(queue("q0"), queue("q1"), publish("q0"), publish("q1")),
        *(step("Basic.Qos", prefetch_count=1, global_qos=True), consume("q0", "c0")),
        *(step("Queue.Delete", queue="q0"), consume("q1", "c1")),
    ],
    differences.of_two_mistakes_in_a_declare_either_is_told: [
        *(queue("", exclusive=True), step("Queue.Declare", "B1", queue="amq.gen-0")),
    ],
    differences.of_two_mistakes_in_a_bind_either_is_told: [
        *(queue("q0", exclusive=True), step("Queue.Bind", "B1", queue="q0", exchange="x0")),
    ],
    differences.a_transaction_is_atomic: [
        *(queue("q0"), queue("strict", FULL), step("Tx.Select")),
        *(publish("q0"), publish("strict"), step("Tx.Commit")),
    ],
}
