"""Log-ins, TLS and revocation at the AMQP door."""

import ssl

import pika
import pytest
import trustme
from pika.exceptions import AMQPConnectionError, AuthenticationError

from tests.access.conftest import Site
from tests.amqp.clients import (
    REPLY_TO,
    Inbox,
    await_close,
    channel_closed,
    confirming,
    connect,
    drain,
    fill,
    numbers,
)
from tests.harness import wait_until
from tests.security import Secured
from tests.wire import message, refused

EVERYTHING = {right: ["*"] for right in ("configure", "publish", "consume")}
USERS = {
    "admin": {"secret": "hunter2", "admin": True},
    "app": {"certificate": "client", "rights": [{"vhost": "/"} | EVERYTHING]},
}
ADMIN = ("admin", "hunter2")
APP = ("app", "app's secret")
# With TLS 1.3, a client learns that its certificate is refused only when it next reads.
TURNED_AWAY = (AMQPConnectionError, OSError)


@pytest.fixture(scope="module")
def _site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    try:
        site.daemon.start()
        yield site
        assert site.daemon.stop() == 0
        assert "Traceback" not in site.daemon.log, site.daemon.log
    finally:
        site.daemon.kill()


@pytest.fixture
def site(_site):
    """Has the user app, who may do everything in the test's virtual host, and the queue q."""
    _site.vhost = "site"
    with _site.channels:
        _site.admin = _site.wire("admin")
        _site.admin.call("DeclareVhost", name=_site.vhost)
        _site.admin.queue()
        _site.app = _site.user(**EVERYTHING)
        yield _site
        _site.admin.call("DeleteVhost", name=_site.vhost)


def trusting(secured, certificate=None):
    context = ssl.create_default_context(cafile=secured.ca)
    if certificate:
        certificate.configure_cert(context)
    return context


def as_app(secured):
    return trusting(secured, secured.authority.issue_cert("client"))


def carries_a_message(connection, user_id=None):
    with connection:
        channel = confirming(connection)
        queue = channel.queue_declare("", exclusive=True).method.queue
        channel.basic_publish("", queue, b"x" * 300_000, pika.BasicProperties(user_id=user_id))
        return drain(channel, queue) == [b"x" * 300_000]


def test_without_users_any_credentials_will_do(daemon, vhost):
    assert carries_a_message(connect(daemon, vhost, ("anyone", "anything")))


@pytest.mark.parametrize(
    "login", [("app", "wrong"), ("app", ""), ("admin", APP[1]), ("guest", "guest")]
)
def test_a_wrong_log_in_is_refused(site, login):
    with pytest.raises(AMQPConnectionError, match=r"\(403\).*ACCESS_REFUSED"):
        connect(site.daemon, site.vhost, login)


@pytest.mark.parametrize("name", ["/", "absent"])
def test_a_virtual_host_takes_a_right_in_it(site, name):
    with pytest.raises(AMQPConnectionError, match=r"\(530\).*NOT_ALLOWED"):
        connect(site.daemon, name, APP)


@pytest.mark.parametrize(
    "revoke",
    [lambda users: users.pop("app"), lambda users: users["app"].update(secret="another")],
    ids=["removed", "new secret"],
)
def test_revoking_a_log_in_ends_its_connections_and_frees_what_they_held(site, revoke):
    idle, busy = (connect(site.daemon, site.vhost, APP) for _ in range(2))
    site.admin.fill(1)
    Inbox(busy.channel()).take(1)
    with connect(site.daemon, site.vhost, ("admin", "admin's secret")) as other:
        revoke(site.users)
        site.apply()
        assert (await_close(idle), await_close(busy)) == (320, 320)
        assert Inbox(other.channel()).bodies(1) == numbers(1)


def test_a_right_that_is_taken_away_no_longer_works_on_an_open_channel(site):
    with connect(site.daemon, site.vhost, APP) as connection:
        channel = confirming(connection)
        fill(channel, 1)
        site.user(consume=["q"])
        with channel_closed(403):
            fill(channel, 1)
        assert drain(connection.channel()) == numbers(1)


def test_a_consumer_that_loses_its_right_gives_back_what_it_held(site):
    site.admin.fill(1)
    connection = connect(site.daemon, site.vhost, APP)
    Inbox(connection.channel()).take(1)
    site.user(publish=["q"])
    assert await_close(connection) == 320
    wait_until(lambda: site.admin.stats() == (1, 0, 0))


def test_a_direct_reply_takes_a_right_of_the_server_and_none_of_the_caller(site):
    site.user(publish=["q"])
    site.user("server", consume=["q"])
    with (
        connect(site.daemon, site.vhost, APP) as caller,
        connect(site.daemon, site.vhost, ("server", "server's secret")) as server,
    ):
        channel = confirming(caller)
        answers = Inbox(channel, REPLY_TO, auto_ack=True)
        channel.basic_publish("", "q", b"", pika.BasicProperties(reply_to=REPLY_TO))
        address = server.channel().basic_get("q")[1].reply_to
        with channel_closed(403):
            confirming(server).basic_publish("", address, b"forbidden")
        site.user("server", publish=[f"{REPLY_TO}.*"])
        confirming(server).basic_publish("", address, b"allowed")
        assert answers.bodies(1) == [b"allowed"]


def test_user_id_must_be_the_user_who_publishes_at_either_door(site):
    with connect(site.daemon, site.vhost, APP) as connection:
        channel = confirming(connection)
        channel.basic_publish("", "q", b"", pika.BasicProperties(user_id="app"))
        with channel_closed(406):
            channel.basic_publish("", "q", b"", pika.BasicProperties(user_id="admin"))
    site.app.publish(message(amqp={"user_id": "app"}))
    with refused("PERMISSION_DENIED", "WRONG_USER_ID"):
        site.app.publish(message(amqp={"user_id": "admin"}))
    assert [each.message.amqp.user_id for each in site.admin.drain()] == ["app", "app"]


def test_the_log_tells_of_denials_but_has_neither_secrets_nor_bodies(site):
    start = len(site.daemon.log)
    for login in (("app", "hunter1"), ("hunter2", "app")):
        with pytest.raises(AMQPConnectionError):
            connect(site.daemon, site.vhost, login)
    with connect(site.daemon, site.vhost, APP) as connection, channel_closed(404):
        confirming(connection).basic_publish("absent", "", b"hunter3")
    assert 'as "app": the user or the secret is wrong' in site.daemon.log[start:]
    assert not [text for text in ("hunter", "'s secret", "$scrypt") if text in site.daemon.log]


def test_tls_covers_the_door(start_daemon, tmp_path):
    secured = Secured(tmp_path, USERS)
    daemon = start_daemon(*secured.flags)
    with pytest.raises(AMQPConnectionError):
        connect(daemon, login=ADMIN)
    # Without a CA for clients, no certificate counts.
    with pytest.raises(AuthenticationError, match="EXTERNAL"):
        connect(daemon, login=None, tls=as_app(secured))
    how, body = {"login": ADMIN, "tls": trusting(secured)}, bytes(2**20)
    with connect(daemon, **how) as publisher, connect(daemon, **how) as consumer:
        channel = confirming(publisher)
        channel.queue_declare("q")
        inbox = Inbox(consumer.channel(), auto_ack=True)
        # More than the sockets hold, while the consumer reads nothing.
        for _ in range(16):
            channel.basic_publish("", "q", body)
        assert inbox.bodies(16).count(body) == 16
    assert "Traceback" not in daemon.log, daemon.log


def test_mutual_tls_lets_in_only_certificates_of_its_ca(start_daemon, tmp_path):
    secured = Secured(tmp_path, USERS, mutual=True)
    daemon, ours = start_daemon(*secured.flags), as_app(secured)
    assert carries_a_message(connect(daemon, login=None, tls=ours), user_id="app")
    assert carries_a_message(connect(daemon, login=ADMIN, tls=ours), user_id="admin")
    nobodys = trusting(secured, secured.authority.issue_cert("other"))
    with pytest.raises(AuthenticationError, match="EXTERNAL"):
        connect(daemon, login=None, tls=nobodys)
    for secret in ("wrong", ""):
        with pytest.raises(AMQPConnectionError, match=r"\(403\)"):
            connect(daemon, login=("app", secret), tls=ours)
    for certificate in (None, trustme.CA().issue_cert("client")):
        with pytest.raises(TURNED_AWAY):
            connect(daemon, login=ADMIN, tls=trusting(secured, certificate))
    connection = connect(daemon, login=None, tls=ours)
    secured.write_users(USERS | {"app": USERS["app"] | {"certificate": "another"}})
    assert await_close(connection) == 320
    assert "Traceback" not in daemon.log, daemon.log


def test_certificates_are_renewed_under_open_connections(start_daemon, tmp_path):
    secured = Secured(tmp_path, USERS, mutual=True)
    daemon, old_authority, old = start_daemon(*secured.flags), secured.authority, as_app(secured)
    earlier = connect(daemon, login=None, tls=old)

    def is_let_in(tls):
        try:
            return carries_a_message(connect(daemon, login=None, tls=tls))
        except TURNED_AWAY:
            return False

    secured.renew()
    wait_until(lambda: is_let_in(as_app(secured)))
    assert not is_let_in(old)
    assert not is_let_in(trusting(secured, old_authority.issue_cert("client")))
    assert carries_a_message(earlier)
    assert "Traceback" not in daemon.log, daemon.log
