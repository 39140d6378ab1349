import json
import socket
import ssl
import subprocess
import urllib.error
import urllib.request
from types import SimpleNamespace

import grpc
import pytest
import trustme

from exchanged.access.document import SettingsError
from exchanged.daemon.security import Security
from exchanged.daemon.settings import Address
from exchanged.v1 import topology_pb2
from tests.harness import EXCHANGED, clean_environment, wait_until
from tests.security import Secured, basic
from tests.wire import Wire, message, refused

USERS = {
    "admin": {"secret": "hunter2", "admin": True},
    "scraper": {"secret": "hunter3", "metrics": True},
    "app": {"certificate": "client", "secret": "hunter4", "rights": [{"vhost": "/"}]},
}
ADMIN = basic("admin", "hunter2")


def status(daemon, **how):
    with Wire(daemon.address, **how) as wire:
        try:
            wire.topology.ListVhosts(topology_pb2.ListVhostsRequest(), timeout=60)
        except grpc.RpcError as error:
            return error.code().name
        return "OK"


def scrape(daemon, secured, authorization=None, with_certificate=False):
    context = ssl.create_default_context(cafile=secured.ca)
    if with_certificate:
        context.load_cert_chain(secured.client_cert, secured.client_key)
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    headers = {"Authorization": authorization} if authorization else {}
    request = urllib.request.Request(f"https://{daemon.metrics_address}/metrics", headers=headers)
    try:
        with urllib.request.build_opener(*handlers).open(request, timeout=60) as response:
            return response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code


def serve(tmp_path, *flags, **variables):
    """For a daemon that is not expected to start."""
    where = ["--data-dir", tmp_path / "data", "--metrics-listen", "127.0.0.1:0"]
    command = [*EXCHANGED, "serve", "--listen", "127.0.0.1:0", *map(str, [*where, *flags])]
    environment = clean_environment(**variables)
    return subprocess.run(command, capture_output=True, text=True, timeout=60, env=environment)


def test_tls_covers_the_api_and_the_metrics(start_daemon, tmp_path):
    secured = Secured(tmp_path, USERS)
    daemon, tls = start_daemon(*secured.flags), secured.channel_credentials()
    host, port = daemon.metrics_address.split(":")
    with socket.create_connection((host, int(port))):
        assert status(daemon, tls=tls, authorization=ADMIN) == "OK"
        assert status(daemon, authorization=ADMIN) == "UNAVAILABLE"
        # Without a CA for clients, no certificate counts.
        assert status(daemon, tls=secured.channel_credentials(True)) == "UNAUTHENTICATED"
        assert scrape(daemon, secured) == 401
        assert scrape(daemon, secured, basic("app", "hunter4")) == 403
        metrics = scrape(daemon, secured, basic("scraper", "hunter3"))
    assert 'exchanged_access_denials_total{reason="UNAUTHENTICATED"} 2.0' in metrics


def test_mutual_tls_lets_in_only_certificates_of_its_ca(start_daemon, tmp_path):
    secured = Secured(tmp_path, USERS, mutual=True)
    daemon, ours = start_daemon(*secured.flags), secured.channel_credentials(True)

    def showing(issued):
        pems = issued.private_key_pem.bytes(), issued.cert_chain_pems[0].bytes()
        return grpc.ssl_channel_credentials(secured.ca.read_bytes(), *pems)

    assert status(daemon, tls=ours) == "OK"
    assert status(daemon, tls=showing(secured.authority.issue_cert("client"))) == "OK"
    assert status(daemon, tls=ours, authorization=basic("admin", "no")) == "UNAUTHENTICATED"
    assert status(daemon, tls=showing(secured.authority.issue_cert("other"))) == "UNAUTHENTICATED"
    for tls in (secured.channel_credentials(), showing(trustme.CA().issue_cert("client"))):
        assert status(daemon, tls=tls, authorization=ADMIN) == "UNAVAILABLE"
    assert scrape(daemon, secured, with_certificate=True) == 403
    with pytest.raises(OSError, match=r"(?i)certificate|reset|pipe|EOF|closed"):
        scrape(daemon, secured, ADMIN)


def test_certificates_are_renewed_under_open_streams(start_daemon, tmp_path):
    secured = Secured(tmp_path, USERS, mutual=True)
    daemon, old = start_daemon(*secured.flags), secured.channel_credentials(True)
    with Wire(daemon.address, tls=old, authorization=ADMIN) as wire:
        wire.queue()
        consumer = wire.consume()
        secured.key.write_bytes(secured.client_key.read_bytes())
        wait_until(lambda: "they do not belong together" in daemon.log)
        assert status(daemon, tls=old) == "OK"
        assert "reload_ok 0.0" in scrape(daemon, secured, ADMIN, with_certificate=True)
        secured.renew()
        wait_until(lambda: status(daemon, tls=secured.channel_credentials(True)) == "OK")
        wait_until(lambda: "reload_ok 1.0" in scrape(daemon, secured, ADMIN, with_certificate=True))
        assert status(daemon, tls=old) == "UNAVAILABLE"
        wire.fill(1)
        assert consumer.take(1)


def test_no_change_to_the_file_opens_the_door(start_daemon, tmp_path):
    secured = Secured(tmp_path, None, tls=False)
    daemon = start_daemon(*secured.flags)
    with Wire(daemon.address) as anyone:
        anyone.queue()
        consumer = anyone.consume()
        secured.write_users(USERS)
        with refused("UNAUTHENTICATED", "UNAUTHENTICATED"):
            consumer.receive()
    secured.config.write_text("[users")
    wait_until(lambda: "the users stay as they were" in daemon.log)
    secured.config.unlink()
    wait_until(lambda: "No such file" in daemon.log)
    assert (status(daemon), status(daemon, authorization=ADMIN)) == ("UNAUTHENTICATED", "OK")
    secured.config.write_text('retain = "1h"')
    wait_until(lambda: "'retain'" in daemon.log and "only at the next start" in daemon.log)
    assert {status(daemon), status(daemon, authorization=ADMIN)} == {"UNAUTHENTICATED"}


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
@pytest.mark.parametrize(("tls", "users"), [(False, False), (True, False), (False, True)])
def test_beyond_loopback_takes_tls_and_users_or_insecure(tmp_path, host, tls, users):
    """Only the check runs here, so that nothing listens there even if it is wrong."""
    secured = Secured(tmp_path, USERS)

    def check(tls, users, insecure=False, host=host):
        settings = SimpleNamespace(
            config=secured.config if users else None,
            tls_cert=secured.cert if tls else None,
            tls_key=secured.key if tls else None,
            tls_client_ca=None,
            cluster_ca=None,
            insecure=insecure,
            max_streams=1,
        )
        Security(settings).check_exposure(Address(host, 7672), "--listen")

    with pytest.raises(SettingsError, match="accept the risk with --insecure") as caught:
        check(tls, users)
    assert ("TLS" not in str(caught.value), "users" not in str(caught.value)) == (tls, users)
    check(tls, users, insecure=True)
    check(tls, users, host="127.0.0.1")
    check(tls=True, users=True)


@pytest.mark.parametrize("flag", ["--listen", "--metrics-listen"])
def test_the_daemon_checks_both_addresses_before_it_does_anything(tmp_path, flag):
    # No machine has this address, so nothing could listen on it.
    done = serve(tmp_path, flag, "192.0.2.1:7672")
    assert (done.returncode, f"{flag} 192.0.2.1:7672 reaches beyond" in done.stderr) == (1, True)
    assert not (tmp_path / "data").exists()


def test_unusable_certificates_are_named(tmp_path):
    secured = Secured(tmp_path, USERS)
    pair = ["--tls-cert", secured.cert, "--tls-key", secured.key]
    for flags, expected in (
        (pair[:2], "needs both"),
        ([*pair[:3], tmp_path / "absent"], "cannot read"),
        ([*pair[:3], secured.config], "one of them is not that, in PEM"),
        ([*pair, "--tls-client-ca", secured.key], "holds no certificate"),
    ):
        done = serve(tmp_path, *flags)
        assert (done.returncode, expected in done.stderr) == (1, True), done.stderr


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path, start_daemon, monkeypatch):
    config = tmp_path / "f.toml"
    config.write_bytes("max-queues = 1\r\nmax-exchanges = 1\r\nmax-bindings = 1".encode("utf-16"))
    variables = {"EXCHANGED_MAX_EXCHANGES": "2", "EXCHANGED_MAX_BINDINGS": "2"}
    monkeypatch.setattr("tests.harness.clean_environment", lambda: clean_environment(**variables))
    daemon = start_daemon("--config", str(config), "--max-bindings", "3")
    with Wire(daemon.address) as wire:
        for reason, most, declare in (
            ("TOO_MANY_QUEUES", 1, wire.queue),
            ("TOO_MANY_EXCHANGES", 2, lambda name: wire.exchange(name, "topic")),
            ("TOO_MANY_BINDINGS", 3, lambda name: wire.bind("0", name, queue="0")),
        ):
            for number in (*range(most), 0):
                declare(str(number))
            with refused("RESOURCE_EXHAUSTED", reason) as error:
                declare("more")
            assert f"the limit is {most}" in error.text
        daemon.crash_and_restart()
        with refused("RESOURCE_EXHAUSTED", "TOO_MANY_BINDINGS"):
            wire.bind("1", queue="0")
        for delete in ("DeleteExchange", "DeleteQueue", None):
            wire.call(delete, name="0") if delete else wire.unbind("1", "a", queue="0")
            wire.queue("0")
            for key in "abc":
                wire.bind("1", key, queue="0")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('\nretain = "soon"', "line 2: retain: 'soon' is not a duration"),
        ('data_dir = "d"', "line 1: data_dir: there is no such key here; did you mean data-dir?"),
        ('insecure = "false"', "line 1: insecure: it must be true or false"),
        ("[users.app]\nsecret = 1", "line 2: users.app.secret: it must be a string"),
        ('tls-cert = "c"\ntls-key = "k"', "cannot read {}/c"),
    ],
)
def test_a_mistake_in_the_file_stops_the_start(tmp_path, text, expected):
    (tmp_path / "f.toml").write_text(text)
    done = serve(tmp_path, EXCHANGED_CONFIG=str(tmp_path / "f.toml"))
    assert done.returncode
    assert expected.format(tmp_path) in done.stderr


def test_streams_are_limited_for_each_user(start_daemon, tmp_path):
    secured = Secured(tmp_path, USERS | {"other": USERS["admin"]}, tls=False)
    daemon = start_daemon(*secured.flags, "--max-streams", "2")
    with (
        Wire(daemon.address, authorization=ADMIN) as wire,
        Wire(daemon.address, authorization=basic("other", "hunter2")) as other,
    ):
        wire.queue()
        streams = [wire.consume(), wire.consume()]
        with refused("RESOURCE_EXHAUSTED", "TOO_MANY_STREAMS"):
            wire.consume()
        streams.append(other.consume())
        streams[0].finish()
        streams.append(wire.consume())
        assert wire.stats()[2] == 3


def test_the_log_is_json_and_has_neither_secrets_nor_bodies(start_daemon, tmp_path):
    secured = Secured(tmp_path, USERS)
    daemon = start_daemon(*secured.flags, "--log-format", "json", "--log-level", "debug")
    tls = secured.channel_credentials()
    with Wire(daemon.address, tls=tls, authorization=ADMIN) as wire:
        wire.queue()
        wire.publish(message(body=b"hunter5"))
        with refused("NOT_FOUND", "EXCHANGE_NOT_FOUND"):
            wire.publish(message("absent", body=b"hunter5"))
    wrong = [basic("admin", "hunter6"), basic("hunter2", "admin"), "hunter2"]
    assert {status(daemon, tls=tls, authorization=each) for each in wrong} == {"UNAUTHENTICATED"}
    assert status(daemon) == "UNAVAILABLE"
    secured.config.write_text('[users.app]\nsecret = "hunter7"')
    wait_until(lambda: "it is not a hash" in daemon.log)
    assert daemon.stop() == 0
    lines = list(map(json.loads, daemon.log.splitlines()))
    assert {line["level"] for line in lines} == {"debug", "info", "warning", "error"}
    assert any('as "admin": the user or the secret is wrong' in line["message"] for line in lines)
    assert not [text for text in ("hunter", ADMIN[6:], "$scrypt") if text in daemon.log]


def test_the_store_tools_find_the_data_through_the_settings_file(start_daemon):
    daemon = start_daemon()
    daemon.stop()
    config = daemon.data_dir.parent / "f.toml"
    config.write_text('data-dir = "data"')
    done = subprocess.run(
        [*EXCHANGED, "verify", "--json", "--config", config],
        capture_output=True,
        env=clean_environment(),
        timeout=60,
    )
    assert json.loads(done.stdout)["path"].startswith(str(daemon.data_dir))
