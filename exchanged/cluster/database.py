"""Connections to PostgreSQL's primary. Every failure there is raised as DatabaseUnavailable."""

import asyncio
import re
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, TypeAlias

import asyncpg
from asyncpg.connect_utils import SessionAttribute

from exchanged.errors import Reason, Refused
from exchanged.log.checksum import FORMAT

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

# The time limit for connecting to each host.
_CONNECT_SECONDS = 2
# These are sent when a session starts. So they override the settings of the server, the database
# and the role, the options in the URL, and any later reload.
_SETTINGS = {
    "application_name": "exchanged",
    # The database refuses the writes of a node with another format; see schema.py.
    "exchanged.format": str(FORMAT),
    "search_path": "exchanged",
    "default_transaction_isolation": "read committed",
    # A warning is the only sign of a commit whose wait for the standby was cancelled.
    "client_min_messages": "warning",
    "standard_conforming_strings": "on",
    # A limit meant for other clients would fail a large commit, or a backup, at every attempt.
    "statement_timeout": "0",
    "lock_timeout": "1s",
    "idle_in_transaction_session_timeout": "2min",
    # A plan that was made while a table was empty must still be fast when the table is full.
    "enable_seqscan": "off",
    "jit": "off",
    "tcp_keepalives_idle": "5",
    "tcp_keepalives_interval": "1",
    "tcp_keepalives_count": "5",
}
# Older servers do not have these, and would refuse a session that starts with them.
_NO_LIMITS = """
SELECT set_config(name, '0', false) FROM pg_settings
WHERE name IN ('idle_session_timeout', 'transaction_timeout')
"""
# A session's own setting survives a reload, so a reload cannot weaken it. But it would also miss a
# change to remote_apply, so this is repeated every few seconds.
_PIN_COMMITS = """
RESET synchronous_commit;
SELECT set_config('synchronous_commit', CASE current_setting('synchronous_commit')
    WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, false)
"""
_PIN_SECONDS = 2
_FAILURES = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)
_PERMANENT_FAILURES = (
    asyncpg.InvalidAuthorizationSpecificationError,
    asyncpg.InvalidCatalogNameError,
    asyncpg.InsufficientPrivilegeError,
    asyncpg.UndefinedObjectError,
    ssl.SSLCertVerificationError,
    FileNotFoundError,
)


class DatabaseUnavailable(Refused):
    """A statement that was already sent may or may not have been committed."""

    def __init__(self, cause: str, is_permanent: bool = False) -> None:
        detail = f"the cluster's database is not available ({cause}); try again"
        super().__init__(Reason.DATABASE_UNAVAILABLE, detail)
        self.cause = cause
        # Retrying will not help until an operator changes something.
        self.is_permanent = is_permanent


class Pool:
    """A pool that drops a connection after any failure. asyncpg's own pool waits for the server to
    confirm a cancellation, which takes for ever if the server has gone silent."""

    def __init__(self, url: str, size: int) -> None:
        self._urls = _by_host(url)
        self._free = asyncio.Semaphore(size)
        # Idle connections, each with the time at which to set its synchronous_commit again.
        self._idle: list[tuple[Connection, float]] = []
        self._warned: dict[object, str] = {}

    @asynccontextmanager
    async def connection(self, seconds: float | None) -> AsyncIterator[Connection]:
        """`seconds` limits the wait for a free connection, and then separately the work."""
        await (self._wait_for_a_place(seconds) if self._free.locked() else self._free.acquire())
        connection = None
        try:
            connection, pin_at = self._reuse() or (await self._connect(), 0.0)
            async with asyncio.timeout(seconds):
                if time.monotonic() >= pin_at:
                    async with asyncio.timeout(seconds or _CONNECT_SECONDS):
                        await connection.execute(_PIN_COMMITS)
                    pin_at = time.monotonic() + _PIN_SECONDS
                yield connection
            # If the wait for the standby is cancelled, a commit succeeds with only a warning.
            if warning := self._warned.pop(connection, None):
                raise DatabaseUnavailable(warning)
            self._idle.append((connection, pin_at))
            connection = None
        except _FAILURES as error:
            self.close()
            cause = "no answer" if isinstance(error, TimeoutError) else str(error)
            raise DatabaseUnavailable(
                cause or type(error).__name__, isinstance(error, _PERMANENT_FAILURES)
            ) from error
        finally:
            self._free.release()
            if connection:
                self._warned.pop(connection, None)
                connection.terminate()

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[0].terminate()

    async def _wait_for_a_place(self, seconds: float | None) -> None:
        try:
            async with asyncio.timeout(seconds):
                await self._free.acquire()
        except TimeoutError:
            raise DatabaseUnavailable("no answer") from None

    def _reuse(self) -> tuple[Connection, float] | None:
        while self._idle:
            if not (idle := self._idle.pop())[0].is_closed():
                return idle
        return None

    async def _connect(self) -> Connection:
        """Tries the hosts in turn, starting with the one that last answered."""
        failures: list[Exception] = []
        for url in list(self._urls):
            try:
                connection = await asyncpg.connect(
                    url,
                    timeout=_CONNECT_SECONDS,
                    target_session_attrs=SessionAttribute.read_write,
                    server_settings=_SETTINGS,
                )
            except (*_FAILURES, asyncpg.TargetServerAttributeNotMatched) as error:
                if isinstance(error, asyncpg.ClientConfigurationError):
                    raise DatabaseUnavailable(str(error), is_permanent=True) from None
                failures.append(error)
                continue
            except (ValueError, OverflowError):
                # The error's own text may contain a part of the password.
                cause = "its URL cannot be read; percent-encode any / ? # or @ in the password"
                raise DatabaseUnavailable(cause, is_permanent=True) from None
            self._urls.sort(key=url.__ne__)
            return await self._prepared(connection)
        failure = next(
            (each for each in failures if isinstance(each, _PERMANENT_FAILURES)), failures[0]
        )
        if isinstance(failure, asyncpg.TargetServerAttributeNotMatched):
            raise DatabaseUnavailable("no host is a primary")
        raise failure

    async def _prepared(self, connection: Connection) -> Connection:
        def note(_: object, message: asyncpg.PostgresLogMessage) -> None:
            if "synchronous replication" in str(message) or message.sqlstate == "01000":
                self._warned[connection] = str(message)

        try:
            await connection.execute(_NO_LIMITS, timeout=_CONNECT_SECONDS)
        except BaseException:
            connection.terminate()
            raise
        connection.add_log_listener(note)
        return connection


def _by_host(url: str) -> list[str]:
    """One URL for each host. asyncpg has a single time limit for all hosts, which a silent first
    host would use up."""
    if not (parts := re.fullmatch(r"(\w+://(?:[^/?#]*@)?)([^/?#]*)(.*)", url, re.DOTALL)):
        return [url]
    return [parts[1] + host + parts[3] for host in parts[2].split(",")]
