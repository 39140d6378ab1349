"""Reads and writes the stores in the database. Each row notes the commit that last wrote it."""

from collections.abc import AsyncGenerator, AsyncIterator, Collection, Mapping
from typing import NamedTuple

from exchanged import limits
from exchanged.cluster.database import Connection, Pool
from exchanged.cluster.schema import ORIGIN
from exchanged.engine.broker import deleted
from exchanged.log.checksum import FORMAT
from exchanged.log.table import Changes, check_row, split_key
from exchanged.v1.snapshot_pb2 import BackupFrame

_SECONDS = 4
# The time limit for a large commit assumes at least this rate.
_BYTES_A_SECOND = 4 * limits.MIB
_READ_SECONDS = 30
_PAGE_ROWS = 2000
_PAGE_BYTES = 2 * limits.MIB
# How long commits stay listed. A copy that is further behind is rebuilt.
_COMMITS_KEPT = "5 minutes"

# An append is one statement, so that a frozen node cannot leave a transaction open. The update
# locks the virtual host's row until the commit, so a claim comes entirely before or after it. A
# database that has gone backwards reuses epochs and versions, and may even be from before an
# upgrade, so the token and the format must match as well.
_FENCE = f"""
WITH fenced AS (
    UPDATE vhosts SET version = $3, token = $4
    WHERE id = $1 AND epoch = $2 AND version = $3::bigint - 1 AND token = $8
    AND (SELECT format FROM cluster) = {FORMAT} RETURNING id
)"""
_REMOVE = """, removed AS (
    DELETE FROM rows WHERE vhost = $1 AND key = ANY ($7) AND EXISTS (SELECT FROM fenced)
)"""
_WRITE = """, written AS (
    INSERT INTO rows SELECT $1, $3, unnest($5::bytea[]), unnest($6::bytea[]) FROM fenced
    ON CONFLICT (vhost, key) DO UPDATE SET version = excluded.version, value = excluded.value
)
INSERT INTO commits SELECT $1, $3, $4, now(), $7 FROM fenced
"""
# Most commits remove nothing, and an idle DELETE would be a quarter of their cost.
_APPEND, _APPEND_AND_REMOVE = _FENCE + _WRITE, _FENCE + _REMOVE + _WRITE
# After a loss, there may be no node left that knows the last sequence assigned. But no virtual host
# uses a million sequences a second, so the time in microseconds is above them all.
_NEW_FLOOR = "greatest(floor + 1, (extract(epoch FROM clock_timestamp()) * 1000000)::bigint)"


def _page(order: str, condition: str) -> str:
    """A query for a page that is limited in rows and in bytes. PostgreSQL knows the size of a value
    without reading it."""
    return f"""
    SELECT version, key, value FROM (
        SELECT *, sum(octet_length(value)) OVER (ORDER BY {order}) - octet_length(value) AS before
        FROM (
            SELECT * FROM rows WHERE vhost = $1 AND {condition} ORDER BY {order} LIMIT {_PAGE_ROWS}
        ) AS first
    ) AS sized WHERE before < {_PAGE_BYTES} ORDER BY {order}
    """


_WRITTEN = _page("version, key", "version > 0 AND (version, key) > ($2, $3) AND version <= $4")
# Whole commits, until their keys fill a page. The last row tells where to go on.
_REMOVED = f"""
SELECT version, removed FROM (
    SELECT *, sum(cardinality(removed)) OVER (ORDER BY version) - cardinality(removed) AS before
    FROM (
        SELECT version, removed FROM commits WHERE vhost = $1 AND version > $2 AND version <= $3
        AND cardinality(removed) > 0 ORDER BY version LIMIT 20
    ) AS first
) AS sized WHERE before < {_PAGE_ROWS} ORDER BY version
"""
_BY_KEY = _page("key", "key > $2")


class CommitId(NamedTuple):
    """Identifies a commit. The random token distinguishes it from another commit with the same
    version, which a failover may have undone."""

    version: int = 0
    token: int = 0


class Rows:
    def __init__(self, url: str) -> None:
        self._writing = Pool(url, 8)
        self._reading = Pool(url, 4)
        self._cleaning = Pool(url, 1)
        self._backups = Pool(url, 2)

    def close(self) -> None:
        for pool in (self._writing, self._reading, self._cleaning, self._backups):
            pool.close()

    async def append(
        self, vhost: int, epoch: int, head: CommitId, changes: Changes, after: int
    ) -> bool:
        """Stores a commit. `after` is the token of the previous one. Returns False if this owner
        has been fenced off. If it raises, the commit may have happened, or may still happen."""
        written = {key: value for key, value in changes.items() if value is not None}
        removed = [key for key in changes if key not in written]
        seconds = _SECONDS + sum(map(len, written.values())) / _BYTES_A_SECOND
        async with self._writing.connection(seconds) as connection:
            status = await connection.execute(
                _APPEND_AND_REMOVE if removed else _APPEND,
                *(vhost, epoch, *head, list(written), list(written.values()), removed, after),
            )
        return status == "INSERT 0 1"

    async def head(self, vhost: int, since: int, known: CommitId) -> CommitId | None:
        """The latest commit. None if the database lacks the commit `known`, or no longer lists all
        the commits after the version `since`."""
        async with self._reading.connection(_SECONDS) as connection:
            found = await connection.fetchrow(
                "SELECT version, token FROM vhosts WHERE id = $1 AND ($3::bigint = 0 OR"
                " EXISTS (SELECT FROM commits WHERE vhost = $1 AND version = $3 AND token = $4)"
                " AND EXISTS (SELECT FROM commits WHERE vhost = $1 AND version = $2))",
                *(vhost, since or known.version, *known),
            )
        return CommitId(*found) if found else None

    async def has_commit(self, vhost: int, head: CommitId) -> bool | None:
        """Whether the database has the commit, or had it when its virtual host was deleted. None if
        the commit is too old to tell."""
        async with self._reading.connection(_SECONDS) as connection:
            found = await connection.fetchrow(
                "SELECT version, name IS NULL,"
                " (SELECT token FROM commits WHERE vhost = $1 AND version = $2)"
                " FROM vhosts WHERE id = $1"
                " UNION ALL SELECT version, true, NULL FROM deleted WHERE vhost = $1",
                *(vhost, head.version),
            )
        if not found or found[0] < head.version:
            return False
        _, is_deleted, token = found
        return (is_deleted or None) if token is None else bool(token == head.token)

    async def id_of(self, name: str) -> int | None:
        async with self._reading.connection(_SECONDS) as connection:
            vhost: int | None = await connection.fetchval(
                "SELECT id FROM vhosts WHERE name = $1", name.encode()
            )
        return vhost

    async def value(self, vhost: int, key: bytes) -> bytes | None:
        async with self._reading.connection(_READ_SECONDS) as connection:
            value: bytes | None = await connection.fetchval(
                "SELECT value FROM rows WHERE vhost = $1 AND key = $2", vhost, key
            )
        return value

    async def floor(self) -> int:
        """The lowest sequence that any virtual host may still assign. This call raises the floor if
        the database has been promoted or restored, whether or not a node can see a loss."""
        async with self._reading.connection(_SECONDS) as connection:
            await connection.execute(
                f"UPDATE lineage SET origin = {ORIGIN}, floor = {_NEW_FLOOR}"
                f" WHERE origin <> {ORIGIN}"
            )
            return int(await connection.fetchval("SELECT floor FROM lineage"))

    async def raise_floor(self, next_sequence: int) -> None:
        """Raises the floor above the next sequence of a copy that is ahead of the database. If
        several nodes do this after one loss, only the first has an effect."""
        async with self._reading.connection(_SECONDS) as connection:
            await connection.execute(
                f"UPDATE lineage SET origin = {ORIGIN},"
                f" floor = greatest({_NEW_FLOOR}, $1 + 1::bigint) WHERE floor <= $1",
                next_sequence,
            )

    async def changes(self, vhost: int, after: int, through: int) -> AsyncIterator[Changes]:
        """Yields, in pages, the keys that these commits removed, and then the rows that they wrote
        and no later commit has changed."""
        start = after
        while 0 < start < through:
            async with self._reading.connection(_READ_SECONDS) as connection:
                found = await connection.fetch(_REMOVED, vhost, start, through)
            if not found:
                break
            start = found[-1][0]
            yield {key: None for _, removed in found for key in removed}
        place = after + 1, b""
        while True:
            async with self._reading.connection(_READ_SECONDS) as connection:
                found = await connection.fetch(_WRITTEN, vhost, *place, through)
            if not found:
                return
            place = found[-1][0], found[-1][1]
            yield {key: value for _, key, value in found}

    async def backup(self, names: Collection[str]) -> AsyncGenerator[BackupFrame, None]:
        async with self._backups.connection(None) as connection:
            for name in names:
                yield BackupFrame(vhost=name)
                async with connection.transaction(isolation="repeatable_read", readonly=True):
                    async for rows in _all_rows(connection, name):
                        yield BackupFrame(rows=rows)
        yield BackupFrame(end=True)

    async def size(self, vhosts: Collection[int]) -> int:
        async with self._reading.connection(_READ_SECONDS) as connection:
            size = await connection.fetchval(
                "SELECT sum(octet_length(value)) FROM rows WHERE vhost = ANY ($1)", list(vhosts)
            )
        return int(size or 0)

    async def clean_up(self, needed: Mapping[int, int]) -> None:
        """Removes old entries from the list of commits, and the rows of deleted virtual hosts.
        `needed` has, by virtual host, the oldest version that a copy still depends on."""
        async with self._cleaning.connection(_READ_SECONDS) as connection:
            for vhost, version in needed.items():
                await connection.execute(
                    "DELETE FROM commits WHERE vhost = $1 AND version < least($2, (SELECT"
                    " min(version) - 1 FROM commits WHERE vhost = $1 AND"
                    f" time > now() - interval '{_COMMITS_KEPT}'))",
                    *(vhost, version),
                )
            deleted_ids = await connection.fetch("SELECT id FROM vhosts WHERE name IS NULL")
        for (vhost,) in deleted_ids:
            await self._remove_deleted(vhost)

    async def _remove_deleted(self, vhost: int) -> None:
        """Deletes in small batches, so that several nodes can share the work."""
        while True:
            async with self._cleaning.connection(_READ_SECONDS) as connection:
                done = await connection.execute(
                    "DELETE FROM rows WHERE ctid = ANY (ARRAY (SELECT ctid FROM rows"
                    " WHERE vhost = $1 LIMIT 500 FOR UPDATE SKIP LOCKED))",
                    vhost,
                )
                if done == "DELETE 0":
                    await connection.execute(
                        "WITH gone AS (DELETE FROM vhosts WHERE id = $1 AND NOT EXISTS"
                        " (SELECT FROM rows WHERE vhost = $1) RETURNING id, version),"
                        " noted AS (INSERT INTO deleted SELECT * FROM gone ON CONFLICT DO NOTHING)"
                        " DELETE FROM commits USING gone WHERE vhost = gone.id",
                        vhost,
                    )
                    return


async def _all_rows(connection: Connection, name: str) -> AsyncIterator[BackupFrame.Rows]:
    vhost = await connection.fetchval(
        "SELECT id FROM vhosts WHERE name = $1", name.encode(), timeout=_READ_SECONDS
    )
    if vhost is None:
        raise deleted(name)
    # There is always one frame, so that a virtual host without rows is restored too.
    rows, last = BackupFrame.Rows(table="meta"), b""
    while found := await connection.fetch(_BY_KEY, vhost, last, timeout=_READ_SECONDS):
        for _, last, value in found:
            table, key = split_key(last)
            check_row(table, key, value)
            if table != rows.table:
                yield rows
                rows = BackupFrame.Rows(table=table)
            rows.keys.append(key)
            rows.values.append(value)
        yield rows
        rows = BackupFrame.Rows(table=rows.table)
    yield rows
