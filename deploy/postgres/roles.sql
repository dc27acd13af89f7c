-- The roles of Gatepass. Run this once on the server, as a superuser, then give each role a
-- password with \password. Running it again changes nothing.
--
--   gatepass_owner          owns the tables; only `gatepass migrate` and backups use it
--   gatepass_registry       the registry
--   gatepass_transactions   the transactions service

SELECT format('CREATE ROLE %I LOGIN', name)
FROM unnest(ARRAY['gatepass_owner', 'gatepass_registry', 'gatepass_transactions']) AS name
WHERE to_regrole(name) IS NULL
\gexec
