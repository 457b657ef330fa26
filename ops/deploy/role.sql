-- Lets an application role run flexledger without being able to alter what is recorded.
-- Run it as the database's owner after every `flexledger db upgrade` or `db restore`:
--     psql OWNER_URL -v ON_ERROR_STOP=1 -v role=flexledger_app -f role.sql
BEGIN;

REVOKE ALL ON flexledger_version, ledgers, events, appends, arrays, projection_cursors, balances, tokens FROM :"role";
REVOKE ALL ON FUNCTION drop_ledger_content() FROM PUBLIC;

GRANT SELECT ON flexledger_version, ledgers_id_seq TO :"role";
GRANT SELECT, INSERT ON events, appends, arrays TO :"role";
-- DELETE drops a backtest whole. Triggers keep `live`, and let a head only advance.
GRANT SELECT, INSERT, DELETE, UPDATE (head_position, head_hash) ON ledgers TO :"role";
-- These are derived from the events, and `verify` checks them.
GRANT SELECT, INSERT, UPDATE, DELETE ON projection_cursors, balances TO :"role";
GRANT SELECT, INSERT, UPDATE (revoked_at) ON tokens TO :"role";

CREATE SCHEMA IF NOT EXISTS dagster;
GRANT USAGE, CREATE ON SCHEMA dagster TO :"role";

COMMIT;
