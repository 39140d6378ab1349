"""Declarations, bindings and deletions that a broker must refuse, and odd ones that it must not."""

from tests.amqp.misuse.script import ACCEPTED, LOCKED, MISSING, NEW, Q, X, ask, channel
from tests.amqp.spec import method, publish

BIND = ask("queue.bind", queue=Q, exchange=X)
HASH = "x-consistent-hash"


def refused(code, name, *before, **fields):
    return (channel(code, name), *before, method(name, **fields))


def accepted(name, *before, **fields):
    return (ACCEPTED, *before, ask(name, **fields))


def exchange(code, **fields):
    fields = {"exchange": NEW, "type": "direct"} | fields
    if code is ACCEPTED:
        return accepted("exchange.declare", **fields)
    return refused(code, "exchange.declare", **fields)


def bad_arguments(arguments):
    return refused(406, "queue.declare", queue=NEW, arguments=arguments)


def good_arguments(arguments):
    return accepted("queue.declare", queue=NEW, arguments=arguments)


def new_exchange(kind):
    return ask("exchange.declare", exchange=NEW, type=kind)


def new_queue(arguments):
    return ask("queue.declare", queue=NEW, arguments=arguments)


CASES = {
    # Exchanges
    "an unknown exchange type": (
        channel(406, "exchange.declare"),
        method("exchange.declare", exchange=NEW, type="sideways"),
    ),
    "an empty exchange type": (
        channel(406, "exchange.declare"),
        method("exchange.declare", exchange=NEW),
    ),
    "an exchange again with an unknown type": (
        channel(406, "exchange.declare"),
        method("exchange.declare", exchange=X, type="sideways"),
    ),
    "an exchange again with another type": exchange(406, exchange=X, type="topic"),
    "an exchange again as durable": exchange(406, exchange=X, durable=True),
    "an exchange again as auto-delete": exchange(406, exchange=X, auto_delete=True),
    "an exchange again as internal": exchange(406, exchange=X, internal=True),
    "an exchange again with an alternate": exchange(
        406, exchange=X, arguments={"alternate-exchange": NEW}
    ),
    "an exchange again with an unknown argument": exchange(
        ACCEPTED, exchange=X, arguments={"colour": "red"}
    ),
    "an alternate that is a number": exchange(406, arguments={"alternate-exchange": 7}),
    "a missing alternate": exchange(ACCEPTED, arguments={"alternate-exchange": MISSING}),
    "a passive exchange of any type": exchange(ACCEPTED, exchange=X, type="any", passive=True),
    "a passive exchange that is missing": exchange(404, passive=True),
    "the same without waiting": exchange(404, passive=True, no_wait=True),
    "a reserved exchange name": exchange(403, exchange="amq.mine"),
    "a reserved exchange name, passively": exchange(404, exchange="amq.mine", passive=True),
    "a built-in exchange as it is": exchange(ACCEPTED, exchange="amq.direct", durable=True),
    "a built-in exchange as transient": exchange(406, exchange="amq.direct"),
    "declaring the default exchange": exchange(403, exchange="", durable=True),
    "declaring the default exchange passively": exchange(403, exchange="", passive=True),
    "deleting the default exchange": refused(403, "exchange.delete"),
    "deleting a built-in exchange": refused(403, "exchange.delete", exchange="amq.direct"),
    "deleting a missing reserved exchange": refused(403, "exchange.delete", exchange="amq.mine"),
    "deleting a missing exchange": accepted("exchange.delete", exchange=MISSING),
    "deleting a bound exchange if unused": refused(
        406, "exchange.delete", BIND, exchange=X, if_unused=True
    ),
    "deleting a mere destination if unused": accepted(
        "exchange.delete",
        new_exchange("direct"),
        ask("exchange.bind", source=NEW, destination=X),
        exchange=X,
        if_unused=True,
    ),
    # Queues
    "a passive queue that is missing": refused(404, "queue.declare", queue=NEW, passive=True),
    "a missing queue without waiting": refused(
        404, "queue.declare", queue=NEW, passive=True, no_wait=True
    ),
    "a passive queue with other settings": accepted(
        "queue.declare", queue=Q, passive=True, durable=True, arguments={"x-message-ttl": "no"}
    ),
    "a passive queue without a name": refused(404, "queue.declare", passive=True),
    "a reserved queue name": refused(403, "queue.declare", queue="amq.mine"),
    "a queue again as durable": refused(406, "queue.declare", queue=Q, durable=True),
    "a queue again as auto-delete": refused(406, "queue.declare", queue=Q, auto_delete=True),
    "a queue again as exclusive": refused(405, "queue.declare", queue=Q, exclusive=True),
    "an exclusive queue again as shared": refused(
        405,
        "queue.declare",
        ask("queue.declare", queue="misuse.own", exclusive=True),
        queue="misuse.own",
    ),
    "a queue again with a TTL": refused(
        406, "queue.declare", queue=Q, arguments={"x-message-ttl": 1}
    ),
    "a queue again without its TTL": refused(
        406, "queue.declare", new_queue({"x-message-ttl": 5}), queue=NEW
    ),
    "a queue again with its TTL in another width": accepted(
        "queue.declare",
        new_queue({"x-message-ttl": 5}),
        queue=NEW,
        arguments={"x-message-ttl": b"b\x05"},
    ),
    "a queue again with an unknown argument": accepted(
        "queue.declare", queue=Q, arguments={"x-colour": "red"}
    ),
    "a negative TTL": bad_arguments({"x-message-ttl": -1}),
    "a TTL that is text": bad_arguments({"x-message-ttl": "1000"}),
    "a TTL that is a float": bad_arguments({"x-message-ttl": 1.5}),
    "a TTL that is a boolean": bad_arguments({"x-message-ttl": True}),
    "a TTL that is void": bad_arguments({"x-message-ttl": None}),
    "a TTL of ages": bad_arguments({"x-message-ttl": 1 << 62}),
    "a TTL of zero": good_arguments({"x-message-ttl": 0}),
    "x-expires of zero": bad_arguments({"x-expires": 0}),
    "a negative length": bad_arguments({"x-max-length": -1}),
    "a length of zero": good_arguments({"x-max-length": 0}),
    "a negative length in bytes": bad_arguments({"x-max-length-bytes": -1}),
    "an unknown overflow": bad_arguments({"x-overflow": "spill"}),
    "a dead-letter exchange that is a number": bad_arguments({"x-dead-letter-exchange": 7}),
    "a dead-letter key without an exchange": bad_arguments({"x-dead-letter-routing-key": "k"}),
    "a missing dead-letter exchange": good_arguments({"x-dead-letter-exchange": MISSING}),
    "a single active consumer that is text": bad_arguments({"x-single-active-consumer": "yes"}),
    "an unknown queue type": bad_arguments({"x-queue-type": "round"}),
    "the classic queue type": good_arguments({"x-queue-type": "classic"}),
    "a lazy queue": good_arguments({"x-queue-mode": "lazy"}),
    "a queue with priorities": good_arguments({"x-max-priority": 10}),
    "deleting a missing queue": accepted("queue.delete", queue=MISSING),
    "deleting a missing reserved queue": accepted("queue.delete", queue="amq.mine"),
    "deleting a full queue if empty": refused(
        406, "queue.delete", publish(Q), queue=Q, if_empty=True
    ),
    "deleting a consumed queue if unused": refused(
        406, "queue.delete", ask("basic.consume", queue=Q), queue=Q, if_unused=True
    ),
    "purging a missing queue": refused(404, "queue.purge", queue=MISSING),
    **{
        f"{name} of another's exclusive queue": refused(405, name, queue=LOCKED, **fields)
        for name, fields in [
            ("queue.declare", {"exclusive": True}),
            ("queue.bind", {"exchange": X}),
            ("queue.purge", {}),
            ("queue.delete", {}),
            ("basic.get", {}),
            ("basic.consume", {}),
        ]
    },
    "another's exclusive queue, passively": refused(
        405, "queue.declare", queue=LOCKED, passive=True
    ),
    "queue.unbind of another's exclusive queue": accepted("queue.unbind", queue=LOCKED, exchange=X),
    "a publish to another's exclusive queue": (ACCEPTED, publish(LOCKED, mandatory=True)),
    # An empty name means the queue that the channel declared last.
    **{
        f"{name} of no queue": refused(404, name, **fields)
        for name, fields in [
            ("queue.bind", {"exchange": X}),
            ("queue.unbind", {"exchange": X}),
            ("queue.purge", {}),
            ("queue.delete", {}),
            ("basic.get", {}),
            ("basic.consume", {}),
        ]
    },
    "purging the last queue": accepted("queue.purge", new_queue({})),
    "purging the last passive queue": accepted(
        "queue.purge", ask("queue.declare", queue=Q, passive=True)
    ),
    "the last queue, passively": refused(404, "queue.declare", new_queue({}), passive=True),
    # Bindings
    "binding a missing queue": refused(404, "queue.bind", queue=MISSING, exchange=X),
    "binding to a missing exchange": refused(404, "queue.bind", queue=Q, exchange=MISSING),
    "binding to the default exchange": refused(403, "queue.bind", queue=Q, key=Q),
    "unbinding from the default exchange": refused(403, "queue.unbind", queue=Q, key=Q),
    "unbinding what is not bound": accepted("queue.unbind", queue=Q, exchange=X),
    "unbinding a missing queue": accepted("queue.unbind", queue=MISSING, exchange=X),
    "unbinding from a missing exchange": accepted("queue.unbind", queue=Q, exchange=MISSING),
    "a missing source": refused(404, "exchange.bind", source=MISSING, destination=X),
    "a missing destination": refused(404, "exchange.bind", source=X, destination=MISSING),
    "the default exchange as a source": refused(403, "exchange.bind", destination=X),
    "the default exchange as a destination": refused(403, "exchange.bind", source=X),
    "an exchange bound to itself": accepted("exchange.bind", source=X, destination=X),
    "unbinding missing exchanges": accepted("exchange.unbind", source=MISSING, destination=NEW),
    "unbinding the default exchange": refused(403, "exchange.unbind", source=X),
    "an unknown x-match": refused(
        406, "queue.bind", queue=Q, exchange="amq.headers", arguments={"x-match": "most"}
    ),
    "an x-match that is a number": refused(
        406, "queue.bind", queue=Q, exchange="amq.headers", arguments={"x-match": 1}
    ),
    "arguments on a direct binding": accepted(
        "queue.bind", queue=Q, exchange=X, arguments={"x-match": "most"}
    ),
    "a weight that is no number": refused(
        406, "queue.bind", new_exchange(HASH), queue=Q, exchange=NEW, key="heavy"
    ),
    "a weight of zero": refused(
        406, "queue.bind", new_exchange(HASH), queue=Q, exchange=NEW, key="0"
    ),
    "no answer where none is awaited": (
        ACCEPTED,
        method("exchange.declare", exchange=NEW, type="fanout", no_wait=True),
        method("exchange.bind", source=X, destination=NEW, no_wait=True),
        method("exchange.unbind", source=X, destination=NEW, no_wait=True),
        method("queue.declare", queue=NEW, no_wait=True),
        method("queue.bind", queue=NEW, exchange=NEW, no_wait=True),
        method("queue.purge", queue=NEW, no_wait=True),
        method("basic.consume", queue=NEW, consumer="c", no_wait=True),
        method("basic.cancel", consumer="c", no_wait=True),
        method("queue.delete", queue=NEW, no_wait=True),
        method("exchange.delete", exchange=NEW, no_wait=True),
        method("confirm.select", no_wait=True),
    ),
}
