"""SQL that copies one real grant and its certificate many times."""

NUMBERS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})"
COPIED = """consumer_key, gateway_name, user_address, method, scope, acr, lifetime_seconds,
    code_challenge, redirect_uri, nonce, refresh_hash, ended, created_at, expires_at,
    matters_until, seal"""


def copies_of(grant, count, on_postgres, batch=1):
    """Each copy has a user of its own and one certificate. Each `batch` has other ids."""
    number = f"({batch}0000000000 + i)"
    # Real ids are random, so neighbours in time must not be neighbours in an index.
    scattered = "CAST(i AS bigint) * 48271 % 2147483647"
    grant_id = f"(10000000000 + {scattered}) || '0000000000' || {number}"
    unique = f"CAST({grant_id} AS {'bytea' if on_postgres else 'blob'})"
    return f"""
        {NUMBERS.format(count)}
        INSERT INTO grants (id, username, folded_username, code_hash, family_hash, {COPIED})
        SELECT {grant_id}, 'user' || i, 'user' || i, {unique}, {unique}, {COPIED}
        FROM n, grants WHERE id = '{grant}';
        {NUMBERS.format(count)}
        INSERT INTO ssh_certificates (serial, grant_id, consumer_key, folded_username, expires_at)
        SELECT {2**62 + batch * 2**58} + ({scattered}) * 1000003, {grant_id}, consumer_key,
            'user' || i, matters_until FROM n, grants WHERE id = '{grant}';"""
