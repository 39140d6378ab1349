"""Misuse of publishing, consuming, settling, transactions and direct reply-to."""

from tests.amqp.misuse.script import ACCEPTED, MISSING, NEW, Q, X, ask, channel, connection
from tests.amqp.spec import method, properties, publish

REPLY_TO = "amq.rabbitmq.reply-to"
GOT = [publish(Q), ask("basic.get", queue=Q)]
TX, CONFIRM = ask("tx.select"), ask("confirm.select")
CONSUMING = ask("basic.consume", queue=Q, consumer="c")
AWAITING_REPLIES = ask("basic.consume", queue=REPLY_TO, consumer="r", no_ack=True)
BAD_PUBLISH = channel(406, "basic.publish")


def having(**given):
    return publish(Q, encoded=properties(**given))


def ack(tag, **fields):
    return method("basic.ack", tag=tag, **fields)


def consume(queue=Q, **fields):
    return method("basic.consume", queue=queue, **fields)


CASES = {
    # Publishing
    "a publish to a missing exchange": (
        channel(404, "basic.publish"),
        publish(Q, exchange=MISSING),
    ),
    "the same with confirms": (
        channel(404, "basic.publish"),
        [CONFIRM, publish(Q, exchange=MISSING)],
    ),
    "a publish to an internal exchange": (
        channel(403, "basic.publish"),
        ask("exchange.declare", exchange=NEW, type="fanout", internal=True),
        publish(Q, exchange=NEW),
    ),
    "an unroutable publish": (ACCEPTED, publish(MISSING)),
    "an unroutable mandatory publish": (
        ACCEPTED,
        [CONFIRM, publish(MISSING, mandatory=True), "basic.return", "basic.ack"],
    ),
    "a publish to a full queue": (
        ACCEPTED,
        ask(
            "queue.declare",
            queue=NEW,
            arguments={"x-max-length": 1, "x-overflow": "reject-publish"},
        ),
        [CONFIRM, publish(NEW), "basic.ack", publish(NEW), "basic.nack"],
    ),
    "an immediate publish": (connection(540, "basic.publish"), publish(Q, immediate=True)),
    "an immediate publish with a wrong expiration": (
        connection(540, "basic.publish"),
        publish(Q, encoded=properties(expiration="-1"), immediate=True),
    ),
    "an expiration that is no number": (BAD_PUBLISH, having(expiration="soon")),
    "a negative expiration": (BAD_PUBLISH, having(expiration="-1")),
    "an empty expiration": (BAD_PUBLISH, having(expiration="")),
    "a fractional expiration": (BAD_PUBLISH, having(expiration="1.5")),
    "an expiration with a space": (BAD_PUBLISH, having(expiration=" 1")),
    "an expiration with an underscore": (BAD_PUBLISH, having(expiration="1_000")),
    "an expiration of ages": (BAD_PUBLISH, having(expiration="9" * 30)),
    "an expiration with a plus": (ACCEPTED, having(expiration="+1000")),
    "an expiration of zero": (ACCEPTED, having(expiration="0")),
    "the user's own user_id": (ACCEPTED, having(user_id="guest")),
    "another's user_id": (BAD_PUBLISH, having(user_id="someone")),
    "an unknown delivery mode": (BAD_PUBLISH, having(delivery_mode=7)),
    "a delivery mode of zero": (ACCEPTED, having(delivery_mode=0)),
    "the highest priority": (ACCEPTED, having(priority=255)),
    # Consuming
    "consuming a missing queue": (channel(404, "basic.consume"), consume(MISSING)),
    "getting from a missing queue": (channel(404, "basic.get"), method("basic.get", queue=MISSING)),
    "a consumer tag twice": (connection(530, "basic.consume"), CONSUMING, consume(consumer="c")),
    "a consumer tag on two channels": (
        ACCEPTED,
        [CONSUMING, ask("channel.open", 2), ask("basic.consume", 2, queue=Q, consumer="c")],
    ),
    "a consumer tag again after its cancel": (
        ACCEPTED,
        [CONSUMING, ask("basic.cancel", consumer="c"), CONSUMING],
    ),
    "a consumer tag again after its queue's end": (
        ACCEPTED,
        [CONSUMING, ask("channel.open", 2), method("queue.delete", 2, queue=Q, no_wait=True)],
        ["basic.cancel", ask("queue.declare", 2, queue=Q), CONSUMING],
    ),
    "an exclusive consumer after another": (
        channel(403, "basic.consume"),
        [CONSUMING, consume(exclusive=True)],
    ),
    "a consumer after an exclusive one": (
        channel(403, "basic.consume"),
        [ask("basic.consume", queue=Q, exclusive=True), consume()],
    ),
    "a get beside an exclusive consumer": (
        ACCEPTED,
        ask("basic.consume", queue=Q, exclusive=True),
        [method("basic.get", queue=Q), "basic.get-empty"],
    ),
    "an exclusive single active consumer": (
        channel(403, "basic.consume"),
        ask("queue.declare", queue=NEW, arguments={"x-single-active-consumer": True}),
        consume(NEW, exclusive=True),
    ),
    "a no-local consumer": (ACCEPTED, ask("basic.consume", queue=Q, no_local=True)),
    "a consumer priority": (ACCEPTED, ask("basic.consume", queue=Q, arguments={"x-priority": 1})),
    "cancelling an unknown consumer": (ACCEPTED, ask("basic.cancel", consumer="nobody")),
    "a prefetch size": (connection(540, "basic.qos"), method("basic.qos", size=1)),
    "a prefetch for the whole channel": (ACCEPTED, ask("basic.qos", count=1, shared=True)),
    "recover": (ACCEPTED, GOT, ask("basic.recover", requeue=True)),
    "recover-async": (ACCEPTED, GOT, method("basic.recover-async", requeue=True)),
    "recover without requeue": (connection(540, "basic.recover"), method("basic.recover")),
    "recover-async without requeue": (
        connection(540, "basic.recover-async"),
        method("basic.recover-async"),
    ),
    # Settling
    "an ack of an unknown tag": (channel(406, "basic.ack"), ack(1)),
    "an ack of tag 0": (channel(406, "basic.ack"), GOT, ack(0)),
    "an ack of everything": (ACCEPTED, GOT, ack(0, multiple=True)),
    "an ack of everything when there is nothing": (ACCEPTED, ack(0, multiple=True)),
    "an ack up to an unknown tag": (channel(406, "basic.ack"), GOT, ack(2, multiple=True)),
    "an ack up to a settled tag": (
        channel(406, "basic.ack"),
        [GOT, GOT, ack(2), ack(2, multiple=True)],
    ),
    "an ack twice": (channel(406, "basic.ack"), GOT, ack(1), ack(1)),
    "an ack of what needs none": (
        channel(406, "basic.ack"),
        [publish(Q), ask("basic.get", queue=Q, no_ack=True), ack(1)],
    ),
    "an ack on another channel": (
        channel(406, "basic.ack"),
        [ask("channel.open", 2), publish(Q, channel=2), ask("basic.get", 2, queue=Q), ack(1)],
    ),
    "an ack after recover": (
        channel(406, "basic.ack"),
        [GOT, ask("basic.recover", requeue=True), ack(1)],
    ),
    "an ack after the consumer's cancel": (
        ACCEPTED,
        [CONSUMING, publish(Q), "basic.deliver", ask("basic.cancel", consumer="c"), ack(1)],
    ),
    "an ack after the queue's end": (ACCEPTED, GOT, ask("queue.delete", queue=Q), ack(1)),
    "a nack of an unknown tag": (channel(406, "basic.nack"), method("basic.nack", tag=1)),
    "a nack of everything": (ACCEPTED, GOT, method("basic.nack", multiple=True)),
    "a reject of an unknown tag": (channel(406, "basic.reject"), method("basic.reject", tag=1)),
    "a reject of tag 0": (channel(406, "basic.reject"), GOT, method("basic.reject")),
    # Transactions
    "a commit without select": (channel(406, "tx.commit"), method("tx.commit")),
    "a rollback without select": (channel(406, "tx.rollback"), method("tx.rollback")),
    "a transaction with confirms": (channel(406, "tx.select"), CONFIRM, method("tx.select")),
    "confirms in a transaction": (channel(406, "confirm.select"), TX, method("confirm.select")),
    "tx.select twice": (ACCEPTED, TX, TX),
    "confirm.select twice": (ACCEPTED, CONFIRM, CONFIRM),
    "an empty commit and rollback": (ACCEPTED, TX, ask("tx.commit"), ask("tx.rollback")),
    "a missing exchange in a transaction": (
        channel(404, "basic.publish"),
        [TX, publish(Q, exchange=MISSING)],
    ),
    "an exchange deleted before the commit": (
        channel(404, "tx.commit"),
        [TX, publish(Q, exchange=X), ask("exchange.delete", exchange=X), ask("tx.commit")],
    ),
    "a bad expiration in a transaction": (BAD_PUBLISH, TX, having(expiration="soon")),
    "an unknown tag in a transaction": (channel(406, "basic.ack"), TX, ack(1)),
    "an ack twice in a transaction": (channel(406, "basic.ack"), GOT, TX, ack(1), ack(1)),
    "an ack again after a rollback": (ACCEPTED, GOT, TX, ack(1), ask("tx.rollback"), ack(1)),
    "a return comes with the commit": (
        ACCEPTED,
        [TX, publish(MISSING, mandatory=True), ask("basic.qos")],
        [method("tx.commit"), "basic.return", "tx.commit-ok"],
    ),
    "a commit to a full queue": (
        channel(406, "tx.commit"),
        ask(
            "queue.declare",
            queue=NEW,
            arguments={"x-max-length": 1, "x-overflow": "reject-publish"},
        ),
        [TX, publish(NEW), ask("tx.commit"), publish(NEW), ask("tx.commit")],
    ),
    # Direct reply-to
    "a request": (ACCEPTED, AWAITING_REPLIES, having(reply_to=REPLY_TO)),
    "a request with no reply consumer": (BAD_PUBLISH, having(reply_to=REPLY_TO)),
    "a request after the reply consumer's cancel": (
        BAD_PUBLISH,
        [AWAITING_REPLIES, ask("basic.cancel", consumer="r"), having(reply_to=REPLY_TO)],
    ),
    "a reply consumer that would ack": (channel(406, "basic.consume"), consume(REPLY_TO)),
    "two reply consumers": (
        channel(406, "basic.consume"),
        [AWAITING_REPLIES, consume(REPLY_TO, no_ack=True)],
    ),
    "a reply consumer with a tag in use": (
        connection(530, "basic.consume"),
        [CONSUMING, consume(REPLY_TO, consumer="c", no_ack=True)],
    ),
    "declaring the reply queue": (ACCEPTED, ask("queue.declare", queue=REPLY_TO)),
    "declaring it passively": (ACCEPTED, ask("queue.declare", queue=REPLY_TO, passive=True)),
    "declaring a made-up reply queue": (
        channel(404, "queue.declare"),
        method("queue.declare", queue=REPLY_TO + ".nobody"),
    ),
    "getting from the reply queue": (
        channel(404, "basic.get"),
        method("basic.get", queue=REPLY_TO),
    ),
    "binding the reply queue": (
        channel(404, "queue.bind"),
        method("queue.bind", queue=REPLY_TO, exchange=X),
    ),
    "deleting the reply queue": (ACCEPTED, ask("queue.delete", queue=REPLY_TO)),
    "a reply to nobody": (ACCEPTED, publish(REPLY_TO + ".nobody")),
    "a mandatory reply to nobody": (
        ACCEPTED,
        [publish(REPLY_TO + ".nobody", mandatory=True), "basic.return"],
    ),
}
