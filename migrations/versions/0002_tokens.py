"""API tokens, and dropping a backtest from a role that may not delete events."""

from alembic import op

revision = "0002"
down_revision = "0001"

_TOKENS = """
CREATE TABLE tokens (
    name text PRIMARY KEY,
    secret_hash bytea NOT NULL UNIQUE,
    role text NOT NULL CHECK (role IN ('operator', 'aggregator', 'network-operator', 'auditor')),
    portfolio text,
    aggregator text,
    created_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz,
    revoked_at timestamptz,
    CHECK ((role = 'aggregator') = (aggregator IS NOT NULL)),
    CHECK (aggregator IS NULL OR portfolio IS NOT NULL)
);
"""

# Unless it is listed last, pg_temp is searched first, and a caller's own table could stand in for `ledgers`.
_DROPPING = """
DO $$ BEGIN
    EXECUTE 'ALTER FUNCTION drop_ledger_content() SECURITY DEFINER SET search_path = '
        || quote_ident(current_schema()) || ', pg_temp';
    EXECUTE 'ALTER FUNCTION refuse_partial_delete() SET search_path = '
        || quote_ident(current_schema()) || ', pg_temp';
END $$;
"""


def upgrade() -> None:
    op.execute(_TOKENS)
    op.execute(_DROPPING)
