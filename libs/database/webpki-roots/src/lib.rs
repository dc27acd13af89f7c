//! sqlx adds a site's `sslrootcert` to the roots in the crate of this name, and has no way to leave
//! those out. Any public CA could then vouch for a database server. So the workspace patches in
//! this empty list, and `gatepass-database` gives sqlx either the site's roots or the system's.

pub const TLS_SERVER_ROOTS: &[rustls_pki_types::TrustAnchor<'static>] = &[];
