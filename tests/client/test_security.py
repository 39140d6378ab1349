import asyncio
import os
import traceback

import pytest

from exchanged.client import AsyncClient, Client, PermissionDenied, Unauthenticated, Unavailable
from tests.harness import Daemon, wait_until
from tests.security import Secured

SECRET = "sésame: open"
RIGHTS = [{"vhost": "*", "publish": ["amq.topic"], "consume": ["q"]}]
USERS = {"ops": {"secret": SECRET, "admin": True}, "app": {"secret": SECRET, "rights": RIGHTS}}


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("EXCHANGED_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The files of a daemon with TLS and users, and its `address`."""
    directory = tmp_path_factory.mktemp("secured")
    files = Secured(directory, USERS)
    daemon = Daemon(directory, *files.flags)
    try:
        files.address = daemon.start().address
        with login(files, "ops") as client:
            client.declare_queue("q")
        yield files
    finally:
        daemon.kill()


def login(secured, user, **more):
    return Client(secured.address, **{"user": user, "secret": SECRET, "ca": secured.ca} | more)


def trouble(address, words, **security):
    """Tries until the handshake has had the time to fail."""

    def told():
        with (
            Client(address, timeout=0.3, **security) as client,
            pytest.raises(Unavailable) as error,
        ):
            client.list_queues()
        assert words in error.value.detail or "no answer" in error.value.detail
        return words in error.value.detail

    wait_until(told)


CALLS = {
    "call": lambda client: client.declare_queue("other"),
    "once": lambda client: client.purge_queue("q"),
    "publish": lambda client: client.publish("amq.direct", "k"),
    "large publish": lambda client: client.publish("amq.direct", "k", bytes(8 * 2**20)),
    "consume": lambda client: client.consume("other").close(),
    "log": lambda client: list(client.read_log()),
}


@pytest.mark.parametrize("call", CALLS)
def test_every_kind_of_call_carries_the_credentials_and_is_not_retried(secured, call):
    # Retries would outlast the test's own limit.
    with login(secured, "ops", secret="wrong", timeout=3600) as client:
        with pytest.raises(Unauthenticated) as error:
            CALLS[call](client)
        assert error.value.reason == "UNAUTHENTICATED"
    with login(secured, "app", timeout=3600) as client, pytest.raises(PermissionDenied):
        CALLS[call](client)


def test_a_forbidden_publish_fails_alone(secured):
    async def main():
        async with AsyncClient(secured.address, user="app", secret=SECRET, ca=secured.ca) as client:
            both = client.publish("amq.direct", "k"), client.publish("amq.topic", "k")
            return await asyncio.gather(*both, return_exceptions=True)

    refused, receipt = asyncio.run(main())
    assert isinstance(refused, PermissionDenied)
    assert receipt.sequence


def test_revoking_a_user_ends_their_consumer(start_daemon, tmp_path):
    files = Secured(tmp_path, USERS, tls=False)
    with Client(start_daemon(*files.flags).address, user="ops", secret=SECRET) as client:
        client.declare_queue("q")
        client.publish("", "q")
        with pytest.raises(Unauthenticated), client.consume("q") as deliveries:
            next(deliveries).ack()
            files.write_users({"app": USERS["app"]})
            next(deliveries)
        with pytest.raises(Unauthenticated):
            client.publish("", "q")


def test_a_client_certificate_stands_in_for_a_secret(start_daemon, tmp_path):
    files = Secured(tmp_path, {"ops": {"certificate": "client", "admin": True}}, mutual=True)
    address = start_daemon(*files.flags).address
    with Client(address, ca=files.ca, cert=files.client_cert, key=files.client_key) as client:
        assert client.list_queues() == []
    trouble(address, "client certificate", ca=files.ca)


@pytest.mark.parametrize("encoding, end", [("utf-8", "\n"), ("utf-8-sig", ""), ("utf-16", "\r\n")])
def test_the_variables_and_the_systems_roots_are_used(
    secured, monkeypatch, tmp_path, encoding, end
):
    (tmp_path / "secret").write_bytes((SECRET + end).encode(encoding))
    monkeypatch.setenv("SSL_CERT_FILE", str(secured.ca))
    monkeypatch.setenv("EXCHANGED_TLS", "1")
    monkeypatch.setenv("EXCHANGED_USER", "ops")
    monkeypatch.setenv("EXCHANGED_SECRET_FILE", str(tmp_path / "secret"))
    with Client(secured.address, server_name="localhost") as client:
        assert client.get_queue("q").name == "q"
    with Client(secured.address, user="") as client, pytest.raises(Unauthenticated):
        client.get_queue("q")


def test_trouble_with_tls_is_named(secured, daemon, tmp_path):
    trouble(secured.address, "if it uses TLS")
    trouble(daemon.address, "does not speak TLS", ca=secured.ca)
    trouble(secured.address, "is not trusted", ca=Secured(tmp_path, None).ca)
    trouble(secured.address, "not for the name 'other'", ca=secured.ca, server_name="other")


@pytest.mark.parametrize("host", ["broker.invalid", "192.0.2.1", "localhost.invalid"])
def test_a_secret_leaves_the_machine_only_over_tls_or_when_allowed(host):
    # An AsyncClient that is never used connects to nothing.
    with pytest.raises(ValueError, match="without TLS"):
        AsyncClient(f"{host}:7672", user="app", secret=SECRET)
    AsyncClient(f"{host}:7672", user="app", secret=SECRET, tls=True)
    AsyncClient(f"{host}:7672", user="app", secret=SECRET, allow_plaintext_secret=True)


@pytest.mark.parametrize(
    "security, words",
    [
        ({"user": "app"}, "has no secret"),
        ({"secret": SECRET}, "no user"),
        ({"user": "a:b", "secret": SECRET}, "colon"),
        ({"user": "app", "secret": SECRET + "\udcff"}, "not valid UTF-8"),
        ({"user": "app", "secret": SECRET, "secret_file": "cert.pem"}, "both"),
        ({"user": "app", "secret_file": "absent"}, "cannot read the secret file absent"),
        ({"ca": "key.pem"}, "holds no certificate"),
        ({"cert": "client.pem"}, "go together"),
        ({"cert": "client.pem", "key": "key.pem"}, "not a certificate and its key"),
        ({"tls": False, "ca": "ca.pem"}, "TLS is off"),
        ({"password": SECRET}, "unexpected keyword argument 'password'"),
    ],
)
def test_a_mistake_is_named_and_the_secret_is_not(secured, monkeypatch, security, words):
    monkeypatch.chdir(secured.ca.parent)
    with pytest.raises((ValueError, TypeError), match=words) as error:
        AsyncClient(**security)
    assert SECRET not in "".join(traceback.format_exception(error.value))
