"""Between nodes with mutual TLS, a caller keeps its own rights and gains none."""

import ssl
from contextlib import closing

import grpc
import pika
import pytest
from pika.exceptions import AMQPConnectionError

from exchanged.v1 import messaging_pb2 as api
from exchanged.v1 import peer_pb2_grpc
from tests.amqp.clients import await_close, channel_closed, confirming, connect, drain
from tests.harness import wait_until
from tests.interop.cluster.nodes import Cluster, new_database
from tests.interop.cluster.pair import Pair, despite_a_lost_lease
from tests.security import Secured, basic
from tests.wire import TIMEOUT, message, refused

RIGHTS = [{"vhost": "*", "publish": ["q"], "consume": ["q"]}]
USERS = {
    "admin": {"secret": "admin's secret", "admin": True},
    # The nodes' own certificate has this name.
    "node": {"certificate": "localhost", "admin": True},
    "by-secret": {"secret": "a secret", "rights": RIGHTS},
    "by-certificate": {"certificate": "app.example", "rights": RIGHTS},
}


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    return Secured(tmp_path_factory.mktemp("secured"), USERS, mutual=True)


@pytest.fixture(scope="module")
def pair(postgres, secured, tmp_path_factory):
    url = postgres.url(new_database(postgres))
    with closing(Cluster(url, tmp_path_factory.mktemp("pair"), *secured.flags)) as cluster:
        admin = basic("admin", USERS["admin"]["secret"])
        yield Pair(cluster, tls=secured.channel_credentials(True), authorization=admin)
        assert not any("s secret" in node.log for node in cluster.nodes)


class Client:
    def __init__(self, pair, secured, user):
        known = USERS.get(user, {})
        self._pair, self._ca = pair, secured.ca
        self._login = (user, known["secret"]) if "secret" in known else None
        self._issued = secured.authority.issue_cert(known.get("certificate", "nobody.example"))

    def wire(self, node, vhost):
        pems = (self._issued.private_key_pem, self._issued.cert_chain_pems[0])
        tls = grpc.ssl_channel_credentials(self._ca.read_bytes(), *(each.bytes() for each in pems))
        shown = self._login and basic(*self._login)
        return self._pair.wire(node, vhost, tls=tls, authorization=shown)

    def amqp(self, node, vhost):
        self._issued.configure_cert(context := ssl.create_default_context(cafile=self._ca))
        return connect(node, vhost, self._login, context)


@pytest.mark.parametrize("user", ["by-secret", "by-certificate"])
@despite_a_lost_lease
def test_a_user_has_its_own_rights_at_both_doors(pair, secured, user):
    admin, _ = pair.new_vhost()
    admin.queue("other")
    client = Client(pair, secured, user)
    wire = client.wire(pair.entry, admin.vhost)
    wire.publish(message(body=b"1", amqp={"user_id": user}))
    for denied in (
        lambda: wire.fill(1, "other"),
        lambda: wire.consume("other"),
        lambda: wire.queue("new"),
    ):
        with refused("PERMISSION_DENIED", "PERMISSION_DENIED"):
            denied()
    with refused("PERMISSION_DENIED", "WRONG_USER_ID"):
        wire.publish(message(amqp={"user_id": "node"}))
    stream = wire.publish_stream()
    stream.send(wire.frame(message(key="other"), message(body=b"2")))
    assert list(stream.finish()[0].outcomes) == [api.OUTCOME_REFUSED, api.OUTCOME_ROUTED]
    with client.amqp(pair.entry, admin.vhost) as connection:
        channel = confirming(connection)
        channel.basic_publish("", "q", b"3", pika.BasicProperties(user_id=user))
        assert drain(channel) == [b"1", b"2", b"3"]
        with channel_closed(403):
            channel.basic_publish("", "other", b"")
    assert admin.stats("other") == (0, 0, 0)


@despite_a_lost_lease
def test_a_certificate_of_no_user_gets_nothing_from_that_of_the_node(pair, secured):
    admin, _ = pair.new_vhost()
    stranger = Client(pair, secured, None)
    with refused("UNAUTHENTICATED", "UNAUTHENTICATED"):
        stranger.wire(pair.entry, admin.vhost).fill(1)
    with pytest.raises(AMQPConnectionError):
        stranger.amqp(pair.entry, admin.vhost)
    assert admin.stats() == (0, 0, 0)


@pytest.mark.parametrize("secret", [None, "", "0" * 64])
@despite_a_lost_lease
def test_the_metadata_of_a_node_is_worth_nothing_without_the_secret(pair, secured, secret):
    admin, _ = pair.new_vhost()
    admin.queue("other")
    metadata = [("exchanged-hops", "1"), ("exchanged-certificate-bin", b"localhost")]
    metadata += [("exchanged-node", secret)] * (secret is not None)
    request = api.PublishRequest(vhost=admin.vhost, messages=[message(key="other")])
    why = ("PERMISSION_DENIED",) * 2 if secret is None else ("UNAVAILABLE", "OWNER_UNREACHABLE")
    for node in (pair.owner, pair.entry):
        wire = Client(pair, secured, "by-certificate").wire(node, admin.vhost)
        with refused(*why):
            wire.messaging.Publish(request, metadata=metadata, timeout=TIMEOUT)
        tunnel = peer_pb2_grpc.PeerServiceStub(wire.channel).Tunnel
        with refused(*why):
            list(tunnel(iter([]), metadata=metadata, timeout=TIMEOUT))
    assert admin.stats("other") == (0, 0, 0)


@despite_a_lost_lease
def test_revocation_ends_forwarded_streams_and_frees_what_they_held(pair, secured):
    admin, _ = pair.new_vhost()
    admin.fill(2)
    clients = [Client(pair, secured, user) for user in ("by-secret", "by-certificate")]
    wires = [each.wire(pair.entry, admin.vhost) for each in clients]
    consumers = [each.consume(prefetch=1) for each in wires]
    connections = [each.amqp(pair.entry, admin.vhost) for each in clients]
    assert [len(each.take(1)) for each in consumers] == [1, 1]
    secured.write_users({"admin": USERS["admin"]})
    try:
        for consumer in consumers:
            with refused("UNAUTHENTICATED", "UNAUTHENTICATED"):
                consumer.take(3)
        assert [await_close(each) for each in connections] == [320, 320]
        assert len(admin.drain(count=2)) == 2
    finally:
        nodes = (pair.owner, pair.entry)
        await_reloads(nodes, 1)
        secured.write_users(USERS)
        await_reloads(nodes, 0)


def await_reloads(nodes, parity):
    wait_until(lambda: all(each.log.count("reloaded the users") % 2 == parity for each in nodes))
