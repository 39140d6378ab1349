"""The nodes and virtual hosts in the database: leases, owners, and the epochs that fence them."""

from collections.abc import Collection, Mapping

import asyncpg

from exchanged import limits
from exchanged.cluster import schema
from exchanged.cluster.database import DatabaseUnavailable, Pool
from exchanged.cluster.risks import Risks
from exchanged.cluster.view import NodeView, VhostView, View
from exchanged.engine.broker import Unusable, too_many_vhosts

LEASE_SECONDS = 5
_SECONDS = 3
_LEASE = f"clock_timestamp() + interval '{LEASE_SECONDS} seconds'"
_IS_LIVE = "expires > clock_timestamp()"
# One statement, because each round trip waits for a pass of an event loop that may be busy. It
# returns a row for each node and a row for each virtual host, all from one snapshot.
_RENEW = f"""
WITH renewed AS (
    INSERT INTO nodes VALUES ($1, $2, {_LEASE}, false, $3, $4, $5, $6)
    ON CONFLICT (address) DO UPDATE
    SET expires = excluded.expires, abstains = $3, follows = $4, followed = $5, ready = $6,
        incarnation = $2, draining = nodes.draining AND nodes.incarnation = $2
    WHERE nodes.incarnation = $2 OR NOT nodes.{_IS_LIVE}
    RETURNING *
), members AS (
    SELECT * FROM renewed UNION ALL SELECT * FROM nodes WHERE address <> $1
)
SELECT id, name, owner, epoch, version, token,
    address, {_IS_LIVE}, draining, abstains, follows, followed, ready,
    (SELECT coalesce(max(floor), 0) FROM lineage) AS floor
FROM members FULL JOIN (SELECT * FROM vhosts WHERE name IS NOT NULL) AS named ON false
"""


class Registry:
    def __init__(self, url: str, address: str) -> None:
        self.address = address
        self._incarnation = schema.new_number()
        # The lease has a connection to itself, so that nothing holds up its renewal.
        self._lease_pool = Pool(url, 1)
        self._pool = Pool(url, 4)

    def close(self) -> None:
        self._lease_pool.close()
        self._pool.close()

    async def check_format(self) -> None:
        """While this node had no lease, a newer version may have upgraded the database, or a
        failover may have undone an upgrade. Raises as `schema.set_up` does."""
        async with self._lease_pool.connection(_SECONDS) as connection:
            if not await schema.is_current(connection):
                await schema.set_up(connection)

    async def join(self) -> None:
        """Replaces any earlier process at this address. Its virtual hosts are released at once,
        without waiting for its lease to run out."""
        async with self._lease_pool.connection(_SECONDS) as connection, connection.transaction():
            await connection.execute(
                "DELETE FROM nodes WHERE address = $1 OR expires < now() - interval '1 day'",
                self.address,
            )
            await connection.execute(
                f"INSERT INTO nodes VALUES ($1, $2, {_LEASE})", self.address, self._incarnation
            )
            await connection.execute(
                "UPDATE vhosts SET owner = NULL, epoch = epoch + 1 WHERE owner = $1", self.address
            )

    async def leave(self) -> None:
        async with self._lease_pool.connection(_SECONDS) as connection:
            await connection.execute(
                "DELETE FROM nodes WHERE address = $1 AND incarnation = $2",
                *(self.address, self._incarnation),
            )

    async def renew(
        self, abstains: bool, followed: Mapping[int, int], ready: Collection[int]
    ) -> View:
        """Extends the lease, reports this node's state, and returns a view of the cluster.

        A database that has gone backwards may have the row of an earlier process at this address.
        So another process's row stops this node only if that row's lease is still valid.
        """
        async with self._lease_pool.connection(_SECONDS) as connection:
            found = await connection.fetch(
                _RENEW,
                *(self.address, self._incarnation, abstains),
                *(list(followed), list(followed.values()), list(ready)),
            )
        nodes = [row for row in found if row["address"] is not None]
        if not any(row["address"] == self.address for row in nodes):
            raise Unusable(
                f"another node has joined as {self.address}; give each its own --advertise"
            )
        vhosts = (_vhost(row) for row in found if row["address"] is None)
        return View(
            {row["address"]: _node(row) for row in nodes},
            {vhost.name: vhost for vhost in vhosts},
            found[0]["floor"],
        )

    async def claim(self, vhost: VhostView) -> int | None:
        """Makes this node the owner, and returns the new epoch. Returns None if another live node
        owns the virtual host, or its epoch has changed since the view.

        It waits for an append that is under way. After the claim, no append of an earlier epoch can
        succeed.
        """
        async with self._pool.connection(_SECONDS) as connection:
            try:
                epoch: int | None = await connection.fetchval(
                    "UPDATE vhosts SET owner = $3, epoch = epoch + 1"
                    " WHERE id = $1 AND epoch = $2 AND name IS NOT NULL"
                    f" AND EXISTS (SELECT FROM nodes WHERE address = $3 AND incarnation = $4)"
                    " AND NOT EXISTS"
                    f" (SELECT FROM nodes WHERE address = owner AND address <> $3 AND {_IS_LIVE})"
                    " RETURNING epoch",
                    *(vhost.id, vhost.epoch, self.address, self._incarnation),
                )
            except asyncpg.LockNotAvailableError:
                # An owner can freeze between the last two protocol messages of an append, and so
                # keep the row locked.
                await connection.execute(
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity, vhosts"
                    " WHERE id = $1 AND backend_xid = vhosts.xmax AND wait_event = 'ClientRead'"
                    " AND application_name = 'exchanged'",
                    vhost.id,
                )
                raise DatabaseUnavailable("an earlier commit has not ended") from None
        return epoch

    async def release(self, vhost: int, epoch: int) -> None:
        async with self._pool.connection(_SECONDS) as connection:
            await connection.execute(
                "UPDATE vhosts SET owner = NULL, epoch = epoch + 1 WHERE id = $1 AND epoch = $2",
                *(vhost, epoch),
            )

    async def check(self, risks: Risks) -> None:
        async with self._pool.connection(_SECONDS) as connection:
            await risks.check(connection)

    async def set_draining(self, address: str, draining: bool) -> None:
        async with self._pool.connection(_SECONDS) as connection:
            await connection.execute(
                "UPDATE nodes SET draining = $2 WHERE address = $1", address, draining
            )

    async def add_vhost(self, name: str) -> None:
        async with self._pool.connection(_SECONDS) as connection:
            exists = await connection.fetchval(
                "WITH added AS (INSERT INTO vhosts SELECT $1, $2"
                " WHERE (SELECT count(name) FROM vhosts) < $3"
                " ON CONFLICT (name) DO UPDATE SET name = $2 RETURNING id)"
                " SELECT EXISTS (SELECT FROM added) OR EXISTS (SELECT FROM vhosts WHERE name = $2)",
                *(schema.new_number(), name.encode(), limits.VHOSTS),
            )
        if not exists:
            raise too_many_vhosts()

    async def remove_vhost(self, name: str) -> None:
        """Only frees the name. `Rows.clean_up` deletes the rows later."""
        async with self._pool.connection(_SECONDS) as connection:
            await connection.execute(
                "UPDATE vhosts SET name = NULL, owner = NULL, epoch = epoch + 1 WHERE name = $1",
                name.encode(),
            )


def _vhost(row: asyncpg.Record) -> VhostView:
    return VhostView(row[0], row[1].decode(), *row[2:6])


def _node(row: asyncpg.Record) -> NodeView:
    address, is_live, draining, abstains, follows, followed, ready = row[6:13]
    versions = dict(zip(follows, followed, strict=True))
    return NodeView(address, is_live, draining, abstains, versions, frozenset(ready))
