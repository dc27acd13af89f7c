-- What each service may do, and no more. Run this with psql as gatepass_owner, in Gatepass's
-- database, after each `gatepass migrate` and each restore. It is safe while the services run.

\set ON_ERROR_STOP on
BEGIN;

REVOKE ALL ON DATABASE :"DBNAME" FROM PUBLIC;
GRANT CONNECT ON DATABASE :"DBNAME" TO gatepass_registry, gatepass_transactions;
REVOKE ALL ON ALL TABLES IN SCHEMA public FROM gatepass_registry, gatepass_transactions;

GRANT SELECT ON registry_migrations TO gatepass_registry;
GRANT SELECT, INSERT, UPDATE ON clients, approvals TO gatepass_registry;
GRANT SELECT, INSERT, UPDATE (relay_id) ON staff_actions TO gatepass_registry;
GRANT SELECT, INSERT, UPDATE (open) ON alerts TO gatepass_registry;
GRANT SELECT, INSERT, DELETE ON staff_guesses TO gatepass_registry;
GRANT SELECT, INSERT, UPDATE, DELETE ON staff, staff_sessions, outbox TO gatepass_registry;

GRANT SELECT ON transactions_migrations TO gatepass_transactions;
GRANT SELECT, INSERT ON ledger, ledger_checkpoints, gateway_networks TO gatepass_transactions;
GRANT SELECT, INSERT, DELETE ON nonces, sign_in_failures, ssh_certificates, suspensions,
    revocations, revoked_gateways TO gatepass_transactions;
GRANT UPDATE (username, entry_id) ON suspensions TO gatepass_transactions;
GRANT SELECT, INSERT, UPDATE (last_ledger_id) ON user_names TO gatepass_transactions;
GRANT UPDATE (grants_ended) ON revoked_gateways TO gatepass_transactions;
GRANT UPDATE (revoked_at, logged) ON ssh_certificates TO gatepass_transactions;
GRANT SELECT, INSERT, UPDATE, DELETE
    ON transactions, attempts, grants, access_tokens, tallies, findings, sign_in_networks, marks,
    user_notices TO gatepass_transactions;

COMMIT;
