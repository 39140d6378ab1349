"""Loads the stores of a single daemon into the cluster's database: all of them, or none.

The rows go in first, under new ids that no node knows. The names are assigned last, so that nothing
in a running cluster is locked for long.
"""

import asyncio
from collections.abc import Collection, Mapping
from contextlib import closing, suppress
from pathlib import Path

from exchanged import limits
from exchanged.cluster import schema
from exchanged.cluster.database import Connection, DatabaseUnavailable, Pool
from exchanged.cluster.registry import LEASE_SECONDS
from exchanged.errors import quote
from exchanged.log.backup import Progress, rows_of_stopped
from exchanged.log.checksum import StoreError
from exchanged.log.store import Store
from exchanged.log.table import join_key

# The time limit for one step. The largest step is a single message.
_SECONDS = 60
# At the commit, a synchronous standby may still have most of the rows to receive.
_COMMIT_SECONDS = 600
_WITH_HISTORY = r"""
SELECT name FROM vhosts WHERE name = ANY ($1) AND (
    EXISTS (SELECT FROM rows WHERE vhost = id AND key >= 'log\000' AND key < 'log\001') OR
    EXISTS (SELECT FROM rows WHERE vhost = id AND key >= 'snapshots\000' AND key < 'snapshots\001')
) ORDER BY name
"""


async def adopt(url: str, stores: Mapping[str, Path], progress: Progress) -> None:
    """The stores must have been verified, and must not be in use. Raises StoreError."""
    outcome = "nothing was adopted"
    try:
        with closing(Pool(url, 1)) as pool:
            # If anything fails, the pool drops the connection, and the transaction with it.
            async with pool.connection(None) as connection:
                await _stage(connection, stores, progress)
                outcome = "run this again, which is refused if the virtual hosts have arrived"
                await connection.execute("COMMIT", timeout=_COMMIT_SECONDS)
            with suppress(DatabaseUnavailable):
                async with pool.connection(2 * LEASE_SECONDS) as connection:
                    await _wait_until_nodes_know(connection)
    except schema.UpgradeBlocked as blocked:
        raise StoreError(f"{outcome}: {blocked}") from None
    except DatabaseUnavailable as error:
        raise StoreError(f"cannot use the cluster's database: {error.cause}; {outcome}") from None


async def _stage(connection: Connection, stores: Mapping[str, Path], progress: Progress) -> None:
    """Writes everything in a transaction, and leaves that open."""
    async with asyncio.timeout(_SECONDS):
        await schema.set_up(connection)
        await connection.execute("BEGIN; SET LOCAL lock_timeout = 0")
        await _check_can_adopt(connection, stores)
    ids = {name: schema.new_number() for name in sorted(stores)}
    for name, vhost in ids.items():
        await _copy(connection, vhost, name, stores[name], progress)
    async with asyncio.timeout(_SECONDS):
        for name, vhost in ids.items():
            await _take_name(connection, vhost, name)
        await _check_limit(connection, ids)


async def _check_can_adopt(connection: Connection, names: Collection[str]) -> None:
    await _check_no_history(connection, names)
    await _check_limit(connection, names)


async def _check_no_history(connection: Connection, names: Collection[str]) -> None:
    if found := await connection.fetch(_WITH_HISTORY, [name.encode() for name in names]):
        taken = ", ".join(quote(row[0].decode()) for row in found)
        raise StoreError(
            f"the cluster has a history of its own in {taken}, so nothing was adopted; choose "
            "other virtual hosts with --vhost"
        )


async def _check_limit(connection: Connection, names: Collection[str]) -> None:
    others = await connection.fetchval(
        "SELECT count(name) FROM vhosts WHERE name <> ALL ($1)", [name.encode() for name in names]
    )
    if (count := others + len(names)) > limits.VHOSTS:
        raise StoreError(
            f"the cluster would have {count} virtual hosts, and the limit is {limits.VHOSTS}, so "
            "nothing was adopted; delete some, or choose fewer with --vhost"
        )


async def _copy(
    connection: Connection, vhost: int, name: str, path: Path, progress: Progress
) -> None:
    with (
        closing(Store(path, name, read_only=True)) as store,
        closing(rows_of_stopped(store)) as batches,
    ):
        for rows in batches:
            if records := [
                (vhost, 1, join_key(rows.table, key), value)
                for key, value in zip(rows.keys, rows.values, strict=True)
            ]:
                async with asyncio.timeout(_SECONDS):
                    await connection.copy_records_to_table("rows", records=records)
            progress(rows.ByteSize())


async def _take_name(connection: Connection, vhost: int, name: str) -> None:
    """Gives the name to the adopted virtual host, replacing one that has no history.

    An append locks the virtual host's row until it commits. So once the row is locked here, a first
    append has either been committed and is seen, or will be fenced off.
    """
    token, is_taken = schema.new_number(), False
    # Repeat if somebody has declared the name in the meantime.
    while not is_taken:
        old = await connection.fetchval(
            "SELECT id FROM vhosts WHERE name = $1 FOR UPDATE", name.encode()
        )
        await _check_no_history(connection, [name])
        await connection.execute(
            "UPDATE vhosts SET name = NULL, owner = NULL, epoch = epoch + 1 WHERE id = $1", old
        )
        is_taken = await connection.fetchval(
            "INSERT INTO vhosts (id, name, version, token) VALUES ($1, $2, 1, $3)"
            " ON CONFLICT (name) DO NOTHING RETURNING true",
            *(vhost, name.encode(), token),
        )
    await connection.execute("INSERT INTO commits VALUES ($1, 1, $2)", vhost, token)


async def _wait_until_nodes_know(connection: Connection) -> None:
    """A node reads the list of virtual hosts with each renewal of its lease. So after two renewals,
    it no longer serves a virtual host that was replaced."""
    for _ in range(2):
        since = await connection.fetchval("SELECT clock_timestamp()")
        while await connection.fetchval(
            "SELECT true FROM nodes WHERE expires > clock_timestamp()"
            f" AND expires < $1::timestamptz + interval '{LEASE_SECONDS} seconds'",
            since,
        ):
            await asyncio.sleep(0.05)
