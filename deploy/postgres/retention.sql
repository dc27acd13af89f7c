-- Only for a site that sets `transactions.limits.ledger_days`: lets the service delete old entries.
-- Run it after grants.sql, which takes this right away again.

GRANT DELETE ON ledger, ledger_checkpoints TO gatepass_transactions;
