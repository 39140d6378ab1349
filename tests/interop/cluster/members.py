"""The parts of nodes on a real database, moved by the test, so that no lease is waited for."""

import asyncio
import itertools
from contextlib import closing

import asyncpg
import pytest

from exchanged.cluster import schema
from exchanged.cluster.copy import Copy
from exchanged.cluster.database import Pool
from exchanged.cluster.lease import Lease, now
from exchanged.cluster.pacer import Pacer
from exchanged.cluster.registry import Registry
from exchanged.cluster.rows import Rows
from exchanged.cluster.shared_log import SharedLog
from exchanged.log.checksum import FORMAT
from exchanged.log.copies import CopyDirectory
from tests.interop.cluster.nodes import new_database
from tests.log.served import Served, rows_of

_numbers = itertools.count(1)
# Each copy has these of its own. The list of snapshots is shared from its first change on.
_NOT_SHARED = (b"meta\0copy", b"meta\0vhost")


class Member:
    """It is a home for `Served`."""

    def __init__(self, site, address):
        self.site, self.name = site, site.name
        self.registry = Registry(site.url, address)
        self.rows = Rows(site.url)
        self.directory = CopyDirectory(site.path / f"member-{next(_numbers)}")
        self.copy = Copy(site.id, site.name, self.directory, self.rows, Pacer())
        self.path = self.directory.path_of(site.id)
        self.lease = Lease()
        self.lease.renewed(now() + 3600)
        site.wait(self.registry.join())

    async def view(self):
        return (await self.registry.renew(False, {}, [])).vhosts[self.name]

    async def claim(self):
        self.epoch = await self.registry.claim(await self.view())
        return self.epoch

    async def log(self):
        assert await self.claim()
        return SharedLog(self.copy, self.rows, self.epoch, self.lease, self.lease.term)

    def follow(self):
        self.site.wait(self.copy.catch_up())
        return self.site.wait(self.copy.warm_up())

    def copied(self):
        rows = rows_of(self.copy._store)
        return {key: value for key, value in rows.items() if key not in _NOT_SHARED}

    def close(self):
        for each in (self.copy, self.directory, self.registry, self.rows):
            each.close()


class Site:
    """A virtual host of its own, in a database that tests share."""

    def __init__(self, runner, url, path):
        self.runner, self.wait, self.url, self.path = runner, runner.run, url, path
        self.name = f"site-{next(_numbers)}"
        self.members, self._served, self._connections = [], [], []
        self._admin = self.connect()
        with closing(Registry(url, "")) as registry:
            self.wait(registry.add_vhost(self.name))
        ((self.id,),) = self.sql("SELECT id FROM vhosts WHERE name = $1", self.name.encode())

    def connect(self, application="test"):
        settings = {"search_path": "exchanged", "application_name": application}
        settings["exchanged.format"] = str(FORMAT)
        self._connections.append(self.wait(asyncpg.connect(self.url, server_settings=settings)))
        return self._connections[-1]

    def sql(self, statement, *arguments):
        return self.wait(self._admin.fetch(statement, *arguments))

    def join(self, address=None):
        self.members.append(Member(self, address or f"127.0.0.1:{next(_numbers)}"))
        return self.members[-1]

    def serve(self, home):
        self._served.append(Served(self.runner, home))
        return self._served[-1]

    def set_lease(self, member, seconds):
        self.sql(
            "UPDATE nodes SET expires = now() + make_interval(secs => $2) WHERE address = $1",
            *(member.registry.address, seconds),
        )

    def stored(self):
        return dict(map(tuple, self.sql("SELECT key, value FROM rows WHERE vhost = $1", self.id)))

    def forget_commits(self, member, needed):
        """As the owner does once they are old."""
        self.sql("UPDATE commits SET time = time - interval '1 hour' WHERE vhost = $1", self.id)
        self.wait(member.rows.clean_up({self.id: needed}))

    def close(self):
        for served in self._served:
            served.stop()
        for member in self.members:
            member.close()
        for connection in self._connections:
            connection.terminate()


async def set_up(url):
    with closing(Pool(url, 1)) as pool:
        async with pool.connection(60) as connection:
            return await schema.set_up(connection)


class OnASite:
    """The fixtures, for a class of tests to inherit."""

    @pytest.fixture(scope="class")
    @staticmethod
    def url(postgres):
        asyncio.run(set_up(made := postgres.url(new_database(postgres))))
        return made

    @pytest.fixture
    def runner(self):
        with asyncio.Runner() as made:
            yield made

    @pytest.fixture
    def site(self, runner, url, tmp_path):
        with closing(Site(runner, url, tmp_path)) as made:
            yield made
