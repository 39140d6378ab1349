"""Creates and upgrades the cluster's tables, which docs/store-format.md describes."""

import logging
import secrets

import asyncpg

from exchanged.cluster.database import Connection
from exchanged.log.checksum import FORMAT, StoreError, TooNew

logger = logging.getLogger(__name__)

# An arbitrary key that other users of advisory locks are unlikely to choose.
_SETUP_LOCK = 0x65786368616E6765
_FORMAT_1_TABLES = """
CREATE TABLE cluster (format integer NOT NULL, secret text NOT NULL);
CREATE TABLE nodes (
    address text PRIMARY KEY,
    incarnation bigint NOT NULL,
    expires timestamptz NOT NULL,
    draining boolean NOT NULL DEFAULT false,
    abstains boolean NOT NULL DEFAULT false,
    follows bigint[] NOT NULL DEFAULT '{}',
    followed bigint[] NOT NULL DEFAULT '{}',
    ready bigint[] NOT NULL DEFAULT '{}'
) WITH (fillfactor = 20);
CREATE TABLE vhosts (
    id bigint PRIMARY KEY,
    name bytea UNIQUE,
    owner text,
    epoch bigint NOT NULL DEFAULT 0,
    version bigint NOT NULL DEFAULT 0,
    token bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 20);
CREATE TABLE commits (
    vhost bigint,
    version bigint,
    token bigint NOT NULL,
    time timestamptz NOT NULL DEFAULT now(),
    removed bytea[] NOT NULL DEFAULT '{}',
    PRIMARY KEY (vhost, version)
);
CREATE TABLE rows (
    vhost bigint,
    version bigint NOT NULL,
    key bytea,
    value bytea NOT NULL,
    PRIMARY KEY (vhost, key)
) WITH (autovacuum_vacuum_scale_factor = 0.05, toast.autovacuum_vacuum_scale_factor = 0.05);
-- Compressing the messages would cost more than all the rest.
ALTER TABLE rows ALTER value SET STORAGE EXTERNAL;
-- The condition always holds. It keeps a search by key from choosing this index.
CREATE INDEX rows_by_version ON rows (vhost, version, key) WHERE version > 0;
"""
# Identifies the server, its timeline, the database and the tables. A promotion, a point-in-time
# recovery or the restore of a dump changes one of these. A restart changes none.
ORIGIN = """concat_ws(' ',
    (SELECT system_identifier FROM pg_control_system()),
    left(pg_walfile_name(pg_current_wal_insert_lsn()), 8),
    (SELECT oid FROM pg_database WHERE datname = current_database()),
    'rows'::regclass::oid
)"""
# Each of these takes a database from the format before it to this one.
_UPGRADES = {
    2: f"""
    CREATE TABLE IF NOT EXISTS deleted (vhost bigint PRIMARY KEY, version bigint NOT NULL);
    CREATE TABLE IF NOT EXISTS lineage (origin text NOT NULL, floor bigint NOT NULL);
    INSERT INTO lineage SELECT {ORIGIN}, 0 WHERE NOT EXISTS (SELECT FROM lineage);
    """,
}
# A node checks the format when it starts, but it may have been frozen since before an upgrade. So
# a trigger on each table refuses its writes. An administrator's sessions are not affected.
_REFUSE = f"""
CREATE FUNCTION refuse_other_format() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    RAISE EXCEPTION 'it has store format {FORMAT}, and this version of exchanged writes format %; '
        'upgrade exchanged', coalesce(current_setting('exchanged.format', true), '1');
END $$
"""
_FENCE = f"""
CREATE TRIGGER format_fence BEFORE INSERT OR UPDATE OR DELETE ON {{table}} FOR EACH STATEMENT
WHEN (
    current_setting('application_name') = 'exchanged'
    AND current_setting('exchanged.format', true) IS DISTINCT FROM '{FORMAT}'
) EXECUTE FUNCTION refuse_other_format();
ALTER TABLE {{table}} ENABLE ALWAYS TRIGGER format_fence;
"""
_FENCED_TABLES = ("nodes", "vhosts", "commits", "rows", "deleted", "lineage")
# This waits for the writes that are under way, and holds back new ones. The time limit is above
# PostgreSQL's default deadlock_timeout, after which an autovacuum gives way.
_LOCK_OUT_WRITERS = """
SET LOCAL lock_timeout = '2s';
LOCK TABLE nodes, vhosts, commits, rows IN SHARE ROW EXCLUSIVE MODE
"""
# A node that froze in the middle of a write would hold its locks for as long as it stays frozen.
_END_FROZEN_WRITERS = """
SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE datname = current_database() AND application_name = 'exchanged'
AND wait_event = 'ClientRead' AND state_change < clock_timestamp() - interval '5 seconds'
AND pid IN (
    SELECT pid FROM pg_locks JOIN pg_class ON relation = pg_class.oid
    WHERE mode = 'RowExclusiveLock' AND relnamespace = to_regnamespace('exchanged')
)
"""


class UpgradeBlocked(StoreError):
    """The database has an older format and is still in use. Nothing has been changed."""

    def __init__(self, found: int, obstacle: str) -> None:
        super().__init__(
            f"the cluster's database has store format {found}, and cannot be upgraded to format "
            f"{FORMAT} while {obstacle}"
        )


def new_number() -> int:
    return secrets.randbits(63)


async def set_up(connection: Connection) -> str:
    """Creates the tables, or upgrades them, in one transaction. Returns the secret by which nodes
    recognize each other. Raises TooNew, or UpgradeBlocked, after which it may be called again."""
    async with connection.transaction():
        await connection.execute("SET LOCAL lock_timeout = 0")
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _SETUP_LOCK)
        if is_new := not await _has_tables(connection):
            await _create_format_1(connection)
        ((found, secret),) = await connection.fetch("SELECT format, secret FROM cluster")
        if found > FORMAT:
            raise TooNew("the cluster's database", found)
        if found < FORMAT:
            await _upgrade(connection, found)
    if found < FORMAT and not is_new:
        logger.info("upgraded the cluster's database from store format %d to %d", found, FORMAT)
    return str(secret)


async def is_current(connection: Connection) -> bool:
    """Whether the database has this version's format. Unlike `set_up`, this takes no lock."""
    return bool(await connection.fetchval("SELECT format = $1 FROM cluster", FORMAT))


async def _has_tables(connection: Connection) -> bool:
    query = "SELECT true FROM pg_tables WHERE schemaname = 'exchanged' AND tablename = 'cluster'"
    return bool(await connection.fetchval(query))


async def _create_format_1(connection: Connection) -> None:
    """A new database goes through the same upgrades as an old one, so the two cannot differ."""
    # An administrator may have created the schema for a user who is not allowed to.
    if not await connection.fetchval("SELECT 1 FROM pg_namespace WHERE nspname = 'exchanged'"):
        await connection.execute("CREATE SCHEMA exchanged")
    await connection.execute(_FORMAT_1_TABLES)
    await connection.execute("INSERT INTO cluster VALUES (1, $1)", secrets.token_hex(32))
    await connection.execute("INSERT INTO vhosts VALUES ($1, $2)", new_number(), b"/")


async def _upgrade(connection: Connection, found: int) -> None:
    # The first check takes no lock, so that a waiting node does not disturb the running ones.
    await _require_no_leases(connection, found)
    await connection.execute(_END_FROZEN_WRITERS)
    try:
        await connection.execute(_LOCK_OUT_WRITERS)
    except (asyncpg.LockNotAvailableError, asyncpg.DeadlockDetectedError):
        obstacle = "another session is writing to its tables; find it in pg_stat_activity"
        raise UpgradeBlocked(found, obstacle) from None
    await _require_no_leases(connection, found)
    # The triggers of the older format go with their function.
    await connection.execute("DROP FUNCTION IF EXISTS refuse_other_format CASCADE")
    for step in range(found + 1, FORMAT + 1):
        await connection.execute(_UPGRADES[step])
    await connection.execute(_REFUSE)
    await connection.execute("".join(_FENCE.format(table=table) for table in _FENCED_TABLES))
    await connection.execute("UPDATE cluster SET format = $1", FORMAT)


async def _require_no_leases(connection: Connection, found: int) -> None:
    query = "SELECT address FROM nodes WHERE expires > clock_timestamp() ORDER BY address"
    if live := ", ".join(row[0] for row in await connection.fetch(query)):
        raise UpgradeBlocked(found, f"nodes of an older version hold leases; stop {live}")
