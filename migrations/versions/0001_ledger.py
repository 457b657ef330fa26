"""Ledgers, their events and arrays, and the projection of balances."""

from alembic import op

revision = "0001"
down_revision = None

# Foreign keys to `ledgers` are left out of the bulk tables: they cost a look-up per row, and every append
# holds its ledger's row locked anyway.
_TABLES = """
CREATE TABLE ledgers (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text NOT NULL UNIQUE,
    created_at timestamptz NOT NULL DEFAULT now(),
    head_position bigint NOT NULL DEFAULT 0,
    head_hash bytea NOT NULL
);
CREATE TABLE events (
    ledger_id integer NOT NULL,
    schema_version integer NOT NULL,
    position bigint NOT NULL,
    interval_start timestamptz NOT NULL,
    interval_end timestamptz NOT NULL,
    known_at timestamptz NOT NULL,
    recorded_at timestamptz NOT NULL,
    portfolio text COLLATE "C" NOT NULL,
    party text COLLATE "C" NOT NULL,
    run text COLLATE "C" NOT NULL,
    step text COLLATE "C" NOT NULL,
    type text COLLATE "C" NOT NULL,
    topic text COLLATE "C" NOT NULL,
    payload text NOT NULL,
    hash bytea NOT NULL,
    salt bytea NOT NULL,
    PRIMARY KEY (ledger_id, position)
);
CREATE INDEX events_by_stream ON events (ledger_id, portfolio, type, topic, party, interval_end, known_at, position);
CREATE TABLE appends (
    ledger_id integer NOT NULL,
    run text COLLATE "C" NOT NULL,
    content_hash bytea NOT NULL,
    first_position bigint NOT NULL,
    last_position bigint NOT NULL,
    PRIMARY KEY (ledger_id, run)
);
CREATE TABLE arrays (
    ledger_id integer NOT NULL,
    hash text COLLATE "C" NOT NULL,
    data bytea NOT NULL,
    PRIMARY KEY (ledger_id, hash)
);
ALTER TABLE arrays ALTER data SET STORAGE EXTERNAL;
CREATE TABLE projection_cursors (
    ledger_id integer NOT NULL REFERENCES ledgers ON DELETE CASCADE,
    projection text NOT NULL,
    position bigint NOT NULL,
    PRIMARY KEY (ledger_id, projection)
);
CREATE TABLE balances (
    ledger_id integer NOT NULL REFERENCES ledgers ON DELETE CASCADE,
    portfolio text NOT NULL,
    party text NOT NULL,
    market text NOT NULL,
    account text NOT NULL,
    amount numeric(28, 8) NOT NULL,
    PRIMARY KEY (ledger_id, portfolio, party, market, account)
);
"""

_GUARDS = """
CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION '% on % is refused: the ledger is append-only', TG_OP, TG_TABLE_NAME;
END $$;

CREATE FUNCTION refuse_partial_delete() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF pg_trigger_depth() < 2 OR EXISTS (SELECT FROM ledgers WHERE id IN (SELECT ledger_id FROM removed)) THEN
        RAISE EXCEPTION 'DELETE on % is refused: the ledger is append-only', TG_TABLE_NAME;
    END IF;
    RETURN NULL;
END $$;

CREATE FUNCTION drop_ledger_content() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    DELETE FROM events WHERE ledger_id = OLD.id;
    DELETE FROM appends WHERE ledger_id = OLD.id;
    DELETE FROM arrays WHERE ledger_id = OLD.id;
    RETURN NULL;
END $$;

CREATE TRIGGER keep_live BEFORE DELETE ON ledgers FOR EACH ROW WHEN (OLD.name = 'live')
    EXECUTE FUNCTION refuse_change();
CREATE TRIGGER only_advance BEFORE UPDATE ON ledgers FOR EACH ROW
    WHEN (NEW.head_position <= OLD.head_position OR NEW.name <> OLD.name OR NEW.id <> OLD.id)
    EXECUTE FUNCTION refuse_change();
CREATE TRIGGER no_truncate BEFORE TRUNCATE ON ledgers EXECUTE FUNCTION refuse_change();
CREATE TRIGGER drop_whole AFTER DELETE ON ledgers FOR EACH ROW EXECUTE FUNCTION drop_ledger_content();
"""

_APPEND_ONLY = """
CREATE TRIGGER no_change BEFORE UPDATE OR TRUNCATE ON {table} EXECUTE FUNCTION refuse_change();
CREATE TRIGGER no_partial_delete AFTER DELETE ON {table} REFERENCING OLD TABLE AS removed
    EXECUTE FUNCTION refuse_partial_delete();
"""


def upgrade() -> None:
    op.execute(_TABLES)
    op.execute(_GUARDS)
    for table in ("events", "appends", "arrays"):
        op.execute(_APPEND_ONLY.format(table=table))
