"""Which URLs of a database are warned of. Nothing here connects."""

import pytest

from exchanged.cluster.risks import unverified_hosts


@pytest.fixture(autouse=True)
def home(monkeypatch, tmp_path):
    for name in ("PGHOST", "PGSSLMODE", "PGSSLROOTCERT", "PGSERVICEFILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize(
    ("rest", "named"),
    [
        ("app:secret@db.invalid/x", "db.invalid"),
        ("127.0.0.1,db.invalid:5433,[2001:db8::1]:5432/x", "db.invalid, 2001:db8::1"),
        ("db.invalid/x?sslmode=require", "db.invalid"),
        ("db.invalid/x?sslmode=prefer&sslrootcert=ca.pem", "db.invalid"),
        ("db.invalid/x?sslmode=verify-full&sslmode=disable", "db.invalid"),
        ("app@/x?host=db.invalid", "db.invalid"),
    ],
)
def test_hosts_beyond_loopback_are_named_without_the_password(rest, named):
    warning = unverified_hosts(f"postgresql://{rest}")
    assert warning.startswith(f"the certificate of {named} is not verified")
    assert "secret" not in warning


@pytest.mark.parametrize(
    "rest",
    [
        "app@localhost:5433,127.0.0.2,[::1]:5432/x",
        "/x",
        "%2Frun%2Fpostgresql/x",
        "/x?host=/run/postgresql",
        "db.invalid/x?sslmode=verify-full",
        "db.invalid/x?sslmode=verify-ca",
        "db.invalid/x?sslmode=require&sslrootcert=ca.pem",
    ],
)
def test_local_and_verified_hosts_pass(rest):
    assert unverified_hosts(f"postgresql://{rest}") is None


def test_the_environment_counts_unless_the_url_says_otherwise(monkeypatch):
    monkeypatch.setenv("PGHOST", "db.invalid")
    assert "db.invalid" in unverified_hosts("postgresql:///x")
    monkeypatch.setenv("PGSSLMODE", "verify-full")
    assert unverified_hosts("postgresql:///x") is None
    assert "sslmode is allow" in unverified_hosts("postgresql:///x?sslmode=allow")


def test_a_service_and_the_default_root_certificate_count(home):
    (home / ".pg_service.conf").write_text("[main]\nhost=db.invalid\nsslmode=require\n")
    assert "db.invalid" in unverified_hosts("postgresql://?service=main")
    (home / ".postgresql").mkdir()
    (home / ".postgresql/root.crt").touch()
    assert unverified_hosts("postgresql://?service=main") is None
