use gatepass_pkix::TrustSetting;
use sea_orm::{DbErr, RuntimeErr};
use sqlx::postgres::{PgDatabaseError, PgSeverity};

/// Whether the database is at fault, and not the statement.
pub fn is_outage(error: &DbErr) -> bool {
    Cause::of(error) != Cause::Statement
}

/// For a stored row that the model refuses. That is never the fault of whoever made the request.
pub fn damaged(cause: impl std::fmt::Display) -> DbErr {
    DbErr::Type(format!("a stored row is damaged: {cause}"))
}

/// Why a call to the database failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// There is no connection to be had just now.
    Disconnected,
    /// A lock, a deadlock or a time limit ended the statement.
    Busy,
    /// The password is wrong, or the database does not exist.
    RefusedLogin,
    ReadOnly,
    /// The disk is full, or has failed.
    Storage,
    /// We asked for something wrong. Only this one is not a fault of the site.
    Statement,
}

impl Cause {
    pub fn of(error: &DbErr) -> Self {
        if let Some(error) = from_postgres(error) {
            return Self::of_postgres(error);
        }
        match (error, from_sqlx(error)) {
            (DbErr::ConnectionAcquire(_) | DbErr::Conn(_), _)
            | (_, Some(sqlx::Error::Io(_) | sqlx::Error::Tls(_))) => Self::Disconnected,
            (DbErr::Exec(RuntimeErr::Internal(_)), _) => Self::Storage,
            _ => Self::Statement,
        }
    }

    /// The codes are in appendix A of PostgreSQL's manual. The first two characters are the class.
    fn of_postgres(error: &PgDatabaseError) -> Self {
        match (error.code(), error.code().get(..2)) {
            ("25006", _) => Self::ReadOnly,
            ("53100", _) | (_, Some("58")) => Self::Storage,
            // A quota or a limit on a file's size has no code of its own.
            _ if matches!(error.routine(), Some("mdextend" | "mdzeroextend")) => Self::Storage,
            ("25P03" | "55P03" | "57014", _) | (_, Some("40" | "53")) => Self::Busy,
            (_, Some("08" | "57")) => Self::Disconnected,
            (_, Some("28" | "3D")) => Self::RefusedLogin,
            // The server turned the session away, for a reason such as a missing right to connect.
            _ if error.severity() == PgSeverity::Fatal => Self::RefusedLogin,
            _ => Self::Statement,
        }
    }

    /// Whether it is worth trying again within the same request.
    pub fn is_brief(self) -> bool {
        matches!(self, Self::Disconnected | Self::Busy)
    }
}

/// Makes an error whose cause is [`Cause::Disconnected`].
pub(super) fn disconnected(message: impl Into<String>) -> DbErr {
    DbErr::Conn(RuntimeErr::Internal(message.into()))
}

/// Makes an error whose cause is [`Cause::Storage`].
pub(super) fn cannot_store(message: String) -> DbErr {
    DbErr::Exec(RuntimeErr::Internal(message))
}

pub(super) fn aborted() -> DbErr {
    disconnected("an earlier failure ended this transaction")
}

/// Words an error for an operator, without the libraries' prefixes and line numbers.
pub(super) fn plain(error: DbErr) -> anyhow::Error {
    if let Some(error) = from_postgres(&error) {
        return anyhow::anyhow!("{}", error.message());
    }
    match error {
        DbErr::Conn(cause) | DbErr::Exec(cause) | DbErr::Query(cause) => {
            anyhow::anyhow!(TrustSetting::Roots("`sslrootcert`").explain(cause))
        }
        other => other.into(),
    }
}

fn from_postgres(error: &DbErr) -> Option<&PgDatabaseError> {
    from_sqlx(error)?.as_database_error()?.try_downcast_ref()
}

fn from_sqlx(error: &DbErr) -> Option<&sqlx::Error> {
    match error {
        DbErr::Conn(RuntimeErr::SqlxError(error))
        | DbErr::Exec(RuntimeErr::SqlxError(error))
        | DbErr::Query(RuntimeErr::SqlxError(error)) => Some(error),
        _ => None,
    }
}
