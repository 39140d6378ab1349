"""The cluster's tables, which docs/store-format.md describes."""

import secrets

from exchanged.cluster.database import Connection
from exchanged.log.seal import FORMAT, TooNew

# Any number that other users of advisory locks are unlikely to choose.
_SETUP_LOCK = 0x65786368616E6765
_TABLES = """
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
# What a promotion, a recovery to a point in time or the restore of a dump changes: the server, its
# timeline, the database or the tables. A restart changes none of them.
ORIGIN = """concat_ws(' ',
    (SELECT system_identifier FROM pg_control_system()),
    left(pg_walfile_name(pg_current_wal_insert_lsn()), 8),
    (SELECT oid FROM pg_database WHERE datname = current_database()),
    'rows'::regclass::oid
)"""
# A database of format 1 may lack these.
_LATER_TABLES = f"""
CREATE TABLE deleted (vhost bigint PRIMARY KEY, version bigint NOT NULL);
CREATE TABLE lineage (origin text NOT NULL, floor bigint NOT NULL);
INSERT INTO lineage VALUES ({ORIGIN}, 0);
"""


def new_number() -> int:
    return secrets.randbits(63)


async def set_up(connection: Connection) -> str:
    """Makes the tables if they are not there. Returns the secret by which nodes know each other."""
    async with connection.transaction():
        await connection.execute("SET LOCAL lock_timeout = 0")
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _SETUP_LOCK)
        # An administrator may have made it for a user who cannot.
        if not await connection.fetchval("SELECT 1 FROM pg_namespace WHERE nspname = 'exchanged'"):
            await connection.execute("CREATE SCHEMA exchanged")
        if not await _has_table(connection, "cluster"):
            await connection.execute(_TABLES)
            await connection.execute(
                "INSERT INTO cluster VALUES ($1, $2)", FORMAT, secrets.token_hex(32)
            )
            await connection.execute("INSERT INTO vhosts VALUES ($1, $2)", new_number(), b"/")
        ((found, secret),) = await connection.fetch("SELECT format, secret FROM cluster")
        if found <= FORMAT and not await _has_table(connection, "lineage"):
            await connection.execute(_LATER_TABLES)
    if found > FORMAT:
        raise TooNew("the cluster's database", found)
    return str(secret)


async def _has_table(connection: Connection, name: str) -> bool:
    query = "SELECT true FROM pg_tables WHERE schemaname = 'exchanged' AND tablename = $1"
    return bool(await connection.fetchval(query, name))
