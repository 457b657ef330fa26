-- Lets an application role run flexledger without being able to alter what is recorded.
-- Run it as the database's owner after every `flexledger db upgrade` or `db restore`:
--     psql OWNER_URL -v ON_ERROR_STOP=1 -v role=flexledger_app -f role.sql
-- Add `-v archives=on` if the role is to run the archiving job, which lets it take arrays out of the database.
BEGIN;

REVOKE ALL ON flexledger_version, ledgers, events, appends, arrays, projection_cursors, balances, tokens,
    tree_groups, archive_files, archived_arrays FROM :"role";
REVOKE ALL ON FUNCTION drop_ledger_content() FROM PUBLIC;

GRANT SELECT ON flexledger_version, ledgers_id_seq, archive_files, archive_files_id_seq, archived_arrays TO :"role";
GRANT SELECT, INSERT ON events, appends, arrays TO :"role";
-- DELETE drops a backtest whole. Triggers keep `live`, and let a head only advance.
GRANT SELECT, INSERT, DELETE, UPDATE (head_position, head_hash) ON ledgers TO :"role";
-- These are derived from the events, and `verify` checks them.
GRANT SELECT, INSERT, UPDATE, DELETE ON projection_cursors, balances, tree_groups TO :"role";
GRANT SELECT, INSERT, UPDATE (revoked_at) ON tokens TO :"role";

\if :{?archives}
\if :archives
-- A trigger refuses to delete an array that the catalogue does not list.
GRANT INSERT ON archive_files, archived_arrays TO :"role";
GRANT DELETE ON arrays TO :"role";
\endif
\endif

CREATE SCHEMA IF NOT EXISTS dagster;
GRANT USAGE, CREATE ON SCHEMA dagster TO :"role";

COMMIT;
