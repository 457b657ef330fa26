"""The Merkle tree, the catalogue of archived arrays, and an index that finds a period's events."""

from alembic import op

revision = "0003"
down_revision = "0002"

# The index starts with an expression, so that the planner uses it only for the queries that are written for it.
_TABLES = """
CREATE INDEX events_by_period ON events (
    (-ledger_id), portfolio, party, type,
    (floor(ln(date_part('epoch', interval_end - interval_start) + 1))::smallint), interval_end
);
CREATE TABLE tree_groups (
    ledger_id integer NOT NULL REFERENCES ledgers ON DELETE CASCADE,
    number bigint NOT NULL,
    summary text NOT NULL,
    subtrees bytea NOT NULL,
    PRIMARY KEY (ledger_id, number)
);
CREATE TABLE archive_files (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    ledger_id integer NOT NULL,
    location text NOT NULL,
    name text NOT NULL,
    size_bytes bigint NOT NULL,
    archived_at timestamptz NOT NULL DEFAULT now()
);
CREATE TABLE archived_arrays (
    ledger_id integer NOT NULL,
    file_id integer NOT NULL,
    start_byte bigint NOT NULL,
    size_bytes bigint NOT NULL,
    hash text COLLATE "C" NOT NULL,
    PRIMARY KEY (ledger_id, hash, file_id)
);
"""

# Unless it is listed last, pg_temp is searched first, and a caller's own table could stand in for one of ours.
_GUARDS = """
CREATE FUNCTION refuse_unarchived_delete() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (
        SELECT FROM removed JOIN ledgers ON id = ledger_id WHERE NOT EXISTS (
            SELECT FROM archived_arrays kept WHERE (kept.ledger_id, kept.hash) = (removed.ledger_id, removed.hash)
        )
    ) THEN
        RAISE EXCEPTION 'DELETE on arrays is refused: the ledger is append-only, and they are not archived';
    END IF;
    RETURN NULL;
END $$;
DROP TRIGGER no_partial_delete ON arrays;
CREATE TRIGGER no_partial_delete AFTER DELETE ON arrays REFERENCING OLD TABLE AS removed
    EXECUTE FUNCTION refuse_unarchived_delete();

CREATE OR REPLACE FUNCTION drop_ledger_content() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    DELETE FROM events WHERE ledger_id = OLD.id;
    DELETE FROM appends WHERE ledger_id = OLD.id;
    DELETE FROM arrays WHERE ledger_id = OLD.id;
    DELETE FROM archived_arrays WHERE ledger_id = OLD.id;
    DELETE FROM archive_files WHERE ledger_id = OLD.id;
    RETURN NULL;
END $$;

DO $$ BEGIN
    EXECUTE 'ALTER FUNCTION drop_ledger_content() SET search_path = ' || quote_ident(current_schema()) || ', pg_temp';
    EXECUTE 'ALTER FUNCTION refuse_unarchived_delete() SET search_path = '
        || quote_ident(current_schema()) || ', pg_temp';
END $$;
"""

_APPEND_ONLY = """
CREATE TRIGGER no_change BEFORE UPDATE OR TRUNCATE ON {table} EXECUTE FUNCTION refuse_change();
CREATE TRIGGER no_partial_delete AFTER DELETE ON {table} REFERENCING OLD TABLE AS removed
    EXECUTE FUNCTION refuse_partial_delete();
"""

# The release's new tables would otherwise lock out a restricted role until its script is run again.
_KEEP_ROLES_WORKING = """
DO $$ DECLARE role_name text; BEGIN
    FOR role_name IN
        SELECT grantee::regrole::text FROM pg_class, aclexplode(relacl)
        WHERE oid = 'events'::regclass AND privilege_type = 'INSERT' AND grantee NOT IN (0, relowner)
    LOOP
        EXECUTE 'GRANT SELECT ON archive_files, archive_files_id_seq, archived_arrays TO ' || role_name;
        EXECUTE 'GRANT SELECT, INSERT, UPDATE, DELETE ON tree_groups TO ' || role_name;
    END LOOP;
END $$;
"""


def upgrade() -> None:
    op.execute(_TABLES)
    op.execute(_GUARDS)
    for table in ("archive_files", "archived_arrays"):
        op.execute(_APPEND_ONLY.format(table=table))
    op.execute(_KEEP_ROLES_WORKING)
