"""Warns of unsafe database settings that a node cannot override for its own sessions."""

import configparser
import ipaddress
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import parse_qsl, unquote, urlsplit

from exchanged.cluster.database import Connection

logger = logging.getLogger(__name__)

# For each value of the metric's label: the SQL condition, and the warning.
_RISKS = {
    "fsync": (
        "current_setting('fsync') = 'off'",
        "fsync is off, so a power cut can lose confirmed messages; turn it on",
    ),
    "full_page_writes": (
        "current_setting('full_page_writes') = 'off'",
        "full_page_writes is off, so a power cut can damage confirmed messages; turn it on, unless "
        "the file system never writes a part of a page",
    ),
    "synchronous_standby_names": (
        "current_setting('synchronous_standby_names') = ''",
        "it has no synchronous standby (synchronous_standby_names is empty), so the loss of its "
        "machine can lose confirmed messages; add one",
    ),
    "zero_damaged_pages": (
        "current_setting('zero_damaged_pages') = 'on'",
        "zero_damaged_pages is on, so damage drops confirmed messages without an error; turn it "
        "off",
    ),
    "unlogged_tables": (
        "EXISTS (SELECT FROM pg_class WHERE relpersistence = 'u'"
        " AND relnamespace = to_regnamespace('exchanged'))",
        "a table in the schema exchanged is unlogged, so a crash or a failover empties it; run "
        "ALTER TABLE ... SET LOGGED",
    ),
}
_CHECK = f"""
SELECT reset_val, {", ".join(condition for condition, _ in _RISKS.values())}
FROM pg_settings WHERE name = 'synchronous_commit'
"""
_VARIABLES = {"host": "PGHOST", "sslmode": "PGSSLMODE", "sslrootcert": "PGSSLROOTCERT"}


class Risks:
    """Logs each risk when it appears, and again when it is gone."""

    def __init__(self) -> None:
        # Empty until the first check.
        self.present: dict[str, bool] = {}
        self._commit = "on"

    async def check(self, connection: Connection) -> None:
        ((commit, *found),) = await connection.fetch(_CHECK)
        before, self.present = self.present, dict(zip(_RISKS, found, strict=True))
        for name, (_, text) in _RISKS.items():
            if self.present[name] and not before.get(name):
                logger.warning("PostgreSQL: %s", text)
            elif before.get(name) and not self.present[name]:
                logger.info("PostgreSQL: the risk from %s is gone", name)
        if commit != self._commit and commit not in ("on", "remote_apply"):
            logger.warning(
                "PostgreSQL: synchronous_commit is %s, which could lose confirmed messages; "
                "exchanged turns it on for its own connections",
                commit,
            )
        self._commit = commit


def unverified_hosts(url: str) -> str | None:
    """A warning, if the URL has hosts beyond loopback whose certificates would not be checked.

    It looks up no name and connects to nothing, so it covers the standbys too.
    """
    try:
        given = _parameters(url)
        hosts = [_without_port(each) for each in given.get("host", "").split(",")]
    except (ValueError, configparser.Error):
        # The attempt to connect will report what is wrong with the URL.
        return None
    mode = given.get("sslmode", "prefer").replace("_", "-")
    has_root = given.get("sslrootcert") or os.access(
        _in_home_directory(".postgresql/root.crt"), os.R_OK
    )
    if mode in ("verify-ca", "verify-full") or (mode == "require" and has_root):
        return None
    if not (remote := [host for host in hosts if not _is_local(host)]):
        return None
    return (
        f"the certificate of {', '.join(remote)} is not verified (sslmode is {mode}), so whoever "
        "is on the way there can read and change every message; add "
        "sslmode=verify-full&sslrootcert=FILE to the URL"
    )


def _parameters(url: str) -> Mapping[str, str]:
    """The connection's parameters in asyncpg's order of precedence: the URL, then the service that
    it names, then the environment."""
    scheme, _, rest = url.partition("://")
    # urlsplit rejects a list of hosts that has an IPv6 address in it.
    parts = urlsplit(f"{scheme}://{rest.replace('[', '%5B').replace(']', '%5D')}")
    given = dict(parse_qsl(parts.query))
    if hosts := unquote(parts.netloc.rpartition("@")[2]):
        given["host"] = hosts
    if service := given.get("service"):
        services = configparser.ConfigParser()
        services.read(os.environ.get("PGSERVICEFILE", _in_home_directory(".pg_service.conf")))
        if service in services:
            given = {**services[service], **given}
    inherited = {name: os.environ.get(variable) for name, variable in _VARIABLES.items()}
    return {name: value for name, value in inherited.items() if value} | given


def _in_home_directory(name: str) -> str:
    return os.path.expanduser(f"~/{name}")  # noqa: PTH111  # Path raises if there is no home.


def _without_port(host: str) -> str:
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]


def _is_local(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host.lower() in ("", "localhost") or host.startswith("/")
