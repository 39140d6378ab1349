"""A scratch database on the user's PostgreSQL server. The drill touches nothing else there."""

import asyncio
import re
import secrets
from collections.abc import Sequence
from contextlib import closing
from urllib.parse import unquote

import asyncpg

from exchanged.cluster.database import DatabaseUnavailable, Pool
from exchanged.drill.report import DrillError

_URL = re.compile(r"postgres(?:ql)?://([^/?#]*@)?([^/?#]*)(/[^?#]*)?(?:\?([^#]*))?")
_HOST = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+))(?::([0-9]{1,5}))?")
# These URL options could make a node bypass its relay, or use another database.
_FORBIDDEN_OPTIONS = {"host", "hostaddr", "port", "dbname", "database", "service"}
_SECONDS = 60


class ScratchDatabase:
    def __init__(self, url: str) -> None:
        """The URL's own database is used only to send CREATE DATABASE and DROP DATABASE."""
        self.name = f"exchanged_drill_{secrets.token_hex(8)}"
        self._may_exist = False
        parts = _URL.fullmatch(url)
        if not parts:
            raise _bad_url("it must have the form postgresql://user@host:port/database")
        self._user, hosts, path, query = (part or "" for part in parts.groups())
        self.hosts = [_host(each) for each in hosts.split(",")]
        _check_options(query)
        self._query = f"?{query}" if query else ""
        self._given = self._url(self.hosts, path)

    def url(self, hosts: Sequence[tuple[str, int]]) -> str:
        """Returns the scratch database's URL for a node that reaches the server at `hosts`."""
        return self._url(hosts, f"/{self.name}")

    async def create(self) -> None:
        try:
            await self._execute("SELECT")
            self._may_exist = True
            await self._execute(f"CREATE DATABASE {self.name} TEMPLATE template0")
        except DatabaseUnavailable as error:
            if isinstance(error.__cause__, asyncpg.InsufficientPrivilegeError):
                self._may_exist = False
                raise DrillError(
                    f"the drill needs a scratch database, and this user may not make one "
                    f"({error.cause}); use a role with CREATEDB"
                ) from None
            raise DrillError(f"cannot make a scratch database: {error.cause}") from None

    async def drop(self) -> None:
        """Drops the database, also after a failed `create`, whose outcome may be unknown."""
        try:
            if self._may_exist:
                await self._execute(f"DROP DATABASE IF EXISTS {self.name} WITH (FORCE)")
        except DatabaseUnavailable as error:
            raise DrillError(
                f"cannot drop the scratch database ({error.cause}); run DROP DATABASE {self.name}"
            ) from None

    async def _execute(self, statement: str) -> None:
        """Finishes even if cancelled, because an abandoned CREATE could complete after the DROP."""

        async def execute() -> None:
            with closing(Pool(self._given, 1)) as pool:
                async with pool.connection(_SECONDS) as connection:
                    await connection.execute("SET lock_timeout = 0")
                    await connection.execute(statement)

        task = asyncio.create_task(execute())
        try:
            await asyncio.shield(task)
        finally:
            await task

    def _url(self, hosts: Sequence[tuple[str, int]], path: str) -> str:
        spelled = (f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in hosts)
        return f"postgresql://{self._user}{','.join(spelled)}{path}{self._query}"


def _host(text: str) -> tuple[str, int]:
    found = _HOST.fullmatch(text)
    if not found or not 0 < (port := int(found[3] or 5432)) < 1 << 16:
        raise _bad_url("it must name each host as HOST or HOST:PORT")
    return found[1] or found[2], port


def _check_options(query: str) -> None:
    for option in query.split("&"):
        name, _, value = unquote(option).partition("=")
        if name in _FORBIDDEN_OPTIONS:
            raise _bad_url(f'it must name the server and the database before the "?", not {name}=')
        if (name, value) == ("sslmode", "verify-full"):
            raise _bad_url("the nodes connect through 127.0.0.1, so use sslmode=verify-ca")


def _bad_url(why: str) -> ValueError:
    # Do not quote the URL, as it may hold a password.
    return ValueError(f"the drill cannot use this URL: {why}")
