import json

import pytest

from tests.security import Secured

USERS = {
    "ops": {"certificate": "client", "admin": True},
    "app": {"secret": "open sesame", "rights": [{"vhost": "/", "inspect": ["mine"]}]},
}


def test_flags_and_variables_log_in(exchanged, spawn, start_daemon, tmp_path, monkeypatch):
    secured = Secured(tmp_path, USERS, mutual=True)
    monkeypatch.setenv("EXCHANGED_SERVER", start_daemon(*secured.flags).address)
    monkeypatch.setenv("EXCHANGED_VHOST", "/")
    tls = f"--ca {secured.ca} --cert {secured.client_cert} --cert-key {secured.client_key}"
    for line in "declare queue mine", "declare queue other", "bind amq.topic --queue mine --key k":
        assert exchanged(f"{line} {tls}")[0] == 0

    # With the system's roots: one line, and none from gRPC.
    process = spawn("list queues --tls")
    errors = process.communicate()[1]
    assert (process.returncode, errors.count(b"\n")) == (3, 1)
    assert b"not trusted" in errors

    (tmp_path / "secret").write_text("open sesame\n")
    monkeypatch.setenv("EXCHANGED_SECRET", "wrong")
    monkeypatch.setenv("EXCHANGED_USER", "app")
    app = f"{tls} --secret-file {tmp_path}/secret"
    report = json.loads(exchanged(f"top --json --interval 100ms {app}")[1])
    assert [queue["name"] for queue in report["queues"]] == ["mine"]
    monkeypatch.setattr("exchanged.cli.completion._PATIENCE", 60)
    assert exchanged(f"completion zsh --line 'exchanged peek {app} '")[1] == "mine\n"

    for line in f"purge mine {app}", f"backup {tmp_path}/backup {app}", f"list queues {tls}":
        code, output, errors = exchanged(line)
        assert (code, output, errors.count("\n")) == (7, "", 1), line


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--user app", "EXCHANGED_SECRET"),
        ("--ca absent.pem", "absent.pem"),
        ("--secret x", "--secret"),
    ],
)
def test_a_mistake_is_a_usage_error(exchanged, flags, words):
    code, _, errors = exchanged(f"list queues {flags}")
    assert code == 2
    assert words in errors


def test_the_drill_ignores_what_is_meant_for_another_daemon(spawn, tmp_path, monkeypatch):
    monkeypatch.setenv("EXCHANGED_USER", "app")
    monkeypatch.setenv("EXCHANGED_TLS", "1")
    output, errors = spawn(f"drill --kills 1 --seed 1 --json --dir {tmp_path}").communicate()
    assert json.loads(output)["passed"], errors
