"""Each AMQP method takes the rights of the gRPC call that does the same, and no others."""

import pytest

from tests.amqp.clients import Inbox, channel_closed, confirming, connect, drain, ready
from tests.harness import Daemon
from tests.security import Secured, basic
from tests.wire import Wire

RIGHTS = ("configure", "publish", "consume", "inspect")
DEAD_END = {"x-dead-letter-exchange": "y"}
DEAD_ANYWHERE = {"x-dead-letter-exchange": ""}


def publish_in_a_transaction(channel):
    channel.tx_select()
    channel.basic_publish("x", "", b"")
    channel.tx_commit()


def publish(exchange, key):
    def act(channel):
        channel.confirm_delivery()
        channel.basic_publish(exchange, key, b"")

    return act


# What is needed, as "right name", and the act. The exchanges x and y and the queue q exist.
METHODS = {
    "exchange.declare": (["configure new"], lambda c: c.exchange_declare("new")),
    "exchange.declare with an alternate": (
        ["configure new", "consume new", "publish y"],
        lambda c: c.exchange_declare("new", arguments={"alternate-exchange": "y"}),
    ),
    "exchange.delete": (["configure x"], lambda c: c.exchange_delete("x")),
    "exchange.bind": (
        ["consume x", "configure y", "publish y"],
        lambda c: c.exchange_bind("y", "x"),
    ),
    "exchange.unbind": (
        ["consume x", "configure y", "publish y"],
        lambda c: c.exchange_unbind("y", "x"),
    ),
    "queue.declare": (["configure new"], lambda c: c.queue_declare("new")),
    "queue.declare without a name": (["configure amq.gen-*"], lambda c: c.queue_declare("")),
    "queue.declare with dead letters": (
        ["configure new", "consume new", "publish y"],
        lambda c: c.queue_declare("new", arguments=DEAD_END),
    ),
    "queue.declare with dead letters to any queue": (
        ["configure new", "consume new", "publish *"],
        lambda c: c.queue_declare("new", arguments=DEAD_ANYWHERE),
    ),
    "queue.bind": (["consume x", "configure q"], lambda c: c.queue_bind("q", "x")),
    "queue.unbind": (["consume x", "configure q"], lambda c: c.queue_unbind("q", "x")),
    "queue.purge": (["configure q"], lambda c: c.queue_purge("q")),
    "queue.delete": (["configure q"], lambda c: c.queue_delete("q")),
    "basic.publish": (["publish x"], publish("x", "")),
    "basic.publish to a queue": (["publish q"], publish("", "q")),
    "basic.publish in a transaction": (["publish x"], publish_in_a_transaction),
    "basic.consume": (["consume q"], lambda c: c.basic_ack(Inbox(c).take(1)[0][0].delivery_tag)),
    "basic.get": (["consume q"], lambda c: c.basic_ack(c.basic_get("q")[0].delivery_tag)),
}


def exactly(needs):
    pairs = [need.split() for need in needs]
    return {right: [name for its, name in pairs if its == right] for right in RIGHTS}


def all_but(lacking):
    """Every other right on every name, and this one on the other names."""
    right, name = lacking.split()
    others = [each for each in ("x", "y", "q", "new") if each != name]
    return dict.fromkeys(RIGHTS, ("*",)) | {right: others}


def _all_rights():
    for needs, _ in METHODS.values():
        yield exactly(needs)
        yield from map(all_but, needs)
    for right in RIGHTS:
        yield {right: ["q", "x", "absent"]}


USERS = list(_all_rights())


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    users = {"admin": {"secret": "s", "admin": True}} | {
        f"user-{number}": {"secret": "s", "rights": [{"vhost": "test-*"} | rights]}
        for number, rights in enumerate(USERS)
    }
    directory = tmp_path_factory.mktemp("rights")
    secured = Daemon(directory, *Secured(directory, users, tls=False).flags)
    try:
        yield secured.start()
        assert secured.stop() == 0
        assert "Traceback" not in secured.log, secured.log
    finally:
        secured.kill()


@pytest.fixture
def admin(daemon):
    with Wire(daemon.address, "test-rights", authorization=basic("admin", "s")) as wire:
        wire.call("DeclareVhost", name=wire.vhost)
        for name in "xy":
            wire.exchange(name, "fanout")
        wire.queue()
        wire.bind("x", queue="q")
        wire.fill(1)
        yield wire
        wire.call("DeleteVhost", name=wire.vhost)


@pytest.fixture
def with_rights(daemon, admin):
    return lambda rights: connect(daemon, admin.vhost, (f"user-{USERS.index(rights)}", "s"))


def picture(wire):
    listed = (wire.call(f"List{kind}") for kind in ("Exchanges", "Queues", "Bindings"))
    return [*listed, wire.stats()]


@pytest.mark.parametrize("method", METHODS)
def test_a_method_takes_exactly_its_rights(admin, with_rights, method):
    needs, act = METHODS[method]
    before = picture(admin)
    for lacking in needs:
        with with_rights(all_but(lacking)) as connection, channel_closed(403) as caught:
            act(connection.channel())
        assert caught.value.reply_text.startswith("ACCESS_REFUSED - ")
        assert lacking.split()[0] in caught.value.reply_text
    assert picture(admin) == before
    with with_rights(exactly(needs)) as connection:
        channel = connection.channel()
        act(channel)
        # This fails if the act has closed the channel meanwhile.
        channel.basic_qos(prefetch_count=1)


@pytest.mark.parametrize("right", RIGHTS)
def test_a_passive_declare_takes_any_right_on_the_name(with_rights, right):
    with with_rights({right: ["q", "x", "absent"]}) as connection:
        channel = connection.channel()
        assert ready(channel) == 1
        channel.exchange_declare("x", passive=True)
        for name, code in (("absent", 404), ("y", 403), ("absent too", 403)):
            with channel_closed(code):
                ready(connection.channel(), name)
            with channel_closed(code):
                connection.channel().exchange_declare(name, passive=True)


def test_an_empty_name_takes_the_rights_of_the_queue_that_it_stands_for(admin, with_rights):
    with with_rights({"inspect": ["q", "x", "absent"]}) as connection:
        for act in (drain, lambda channel, name: channel.queue_purge(name)):
            channel = connection.channel()
            assert ready(channel) == 1
            with channel_closed(403):
                act(channel, "")
    assert admin.stats() == (1, 0, 0)


def test_a_forbidden_message_does_not_slip_through_behind_an_allowed_one(admin, with_rights):
    admin.queue("other")
    with with_rights(exactly(["publish q"])) as connection:
        channel = confirming(connection)
        channel.basic_publish("", "q", b"")
        with channel_closed(403):
            channel.basic_publish("", "other", b"")
    assert (admin.stats("q")[0], admin.stats("other")[0]) == (2, 0)
