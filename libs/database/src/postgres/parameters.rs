//! libpq's connection parameters, and sqlx's own.

use crate::parameters::Accepts::{self, Nothing, Number, OneOf, Text};

pub(super) const SSL_MODES: Accepts =
    OneOf(&["disable", "allow", "prefer", "require", "verify-ca", "verify-full"]);

pub(super) const KNOWN: &[(&str, Accepts)] = &[
    ("host", Text),
    ("hostaddr", Text),
    ("port", Text),
    ("dbname", Text),
    ("user", Text),
    ("password", Text),
    ("application_name", Text),
    ("options", Text),
    ("connect_timeout", Number),
    ("sslmode", SSL_MODES),
    ("sslrootcert", Text),
    ("sslcert", Text),
    ("sslkey", Text),
    // These are older ways to write `sslmode=require`.
    ("ssl", OneOf(&["true"])),
    ("requiressl", OneOf(&["0", "1"])),
    // These are sqlx's.
    ("ssl-mode", SSL_MODES),
    ("ssl-root-cert", Text),
    ("ssl-ca", Text),
    ("ssl-cert", Text),
    ("ssl-key", Text),
    ("options[]", Text),
    ("statement-cache-capacity", Number),
    // These may only ask for what happens anyway.
    ("target_session_attrs", OneOf(&["any", "read-write", "primary"])),
    ("channel_binding", OneOf(&["disable", "prefer"])),
    ("gssencmode", OneOf(&["disable", "prefer"])),
    ("sslcertmode", OneOf(&["allow"])),
    ("sslnegotiation", OneOf(&["postgres"])),
    ("ssl_min_protocol_version", OneOf(&["TLSv1", "TLSv1.1", "TLSv1.2"])),
    ("ssl_max_protocol_version", OneOf(&["TLSv1.3"])),
    // These have no effect here, and no protection is lost by that.
    ("client_encoding", Text),
    ("fallback_application_name", Text),
    ("gssdelegation", Number),
    ("gsslib", Text),
    ("keepalives", Number),
    ("keepalives_count", Number),
    ("keepalives_idle", Number),
    ("keepalives_interval", Number),
    ("krbsrvname", Text),
    ("load_balance_hosts", OneOf(&["disable", "random"])),
    ("sslcompression", Number),
    ("sslsni", Number),
    ("tcp_user_timeout", Number),
    // Passing over one of these would skip a check, or sign in some other way than was meant.
    ("passfile", Nothing),
    ("replication", Nothing),
    ("require_auth", Nothing),
    ("requirepeer", Nothing),
    ("service", Nothing),
    ("sslcrl", Nothing),
    ("sslcrldir", Nothing),
    ("sslpassword", Nothing),
];
