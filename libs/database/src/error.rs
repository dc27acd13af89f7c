use gatepass_model::Invalid;
use gatepass_proto::Fault;
use sea_orm::{DbErr, RuntimeErr};
use sqlx::error::DatabaseError;
use tonic::Status;

/// What a service's own functions return, so that `?` works on queries and refusals alike.
#[derive(Debug, thiserror::Error)]
pub enum ServiceError {
    #[error(transparent)]
    Refused(#[from] Fault),
    #[error(transparent)]
    Database(#[from] DbErr),
}

impl From<Invalid> for ServiceError {
    fn from(invalid: Invalid) -> Self {
        Self::Refused(invalid.into())
    }
}

impl From<Status> for ServiceError {
    fn from(status: Status) -> Self {
        Self::Refused(status.into())
    }
}

impl From<ServiceError> for Fault {
    fn from(error: ServiceError) -> Self {
        match error {
            ServiceError::Refused(fault) => fault,
            ServiceError::Database(error) if will_pass(&error) => Self::unavailable(error),
            ServiceError::Database(error) => Self::internal(error),
        }
    }
}

impl From<ServiceError> for Status {
    fn from(error: ServiceError) -> Self {
        Fault::from(error).into()
    }
}

/// For an operator. The driver would add a line number in PostgreSQL's source.
pub(super) fn plain(error: DbErr) -> anyhow::Error {
    match from_server(&error) {
        Some(error) => anyhow::anyhow!("{}", error.message()),
        None => error.into(),
    }
}

/// A wrong password, or a database that does not exist.
pub(super) fn is_refused_login(error: &DbErr) -> bool {
    let code = from_server(error).and_then(DatabaseError::code);
    code.is_some_and(|code| code.starts_with("28") || code.starts_with("3D"))
}

fn from_server(error: &DbErr) -> Option<&dyn DatabaseError> {
    match error {
        DbErr::Conn(RuntimeErr::SqlxError(error)) | DbErr::Query(RuntimeErr::SqlxError(error)) => {
            error.as_database_error()
        }
        _ => None,
    }
}

pub(super) fn aborted() -> DbErr {
    DbErr::Conn(RuntimeErr::Internal("an earlier failure ended this transaction".to_owned()))
}

/// Whether the database is away or busy, as opposed to our having asked for something wrong.
pub(super) fn will_pass(error: &DbErr) -> bool {
    match error {
        DbErr::ConnectionAcquire(_) | DbErr::Conn(_) => true,
        DbErr::Query(RuntimeErr::SqlxError(error)) => {
            match &**error {
                // PostgreSQL's two time-outs, and its classes for connections, deadlocks, resources
                // and shutdown.
                sqlx::Error::Database(error) => error.code().is_some_and(|code| {
                    ["25P03", "55P03"].contains(&&*code)
                        || code.len() == 5 && ["08", "40", "53", "57"].contains(&&code[..2])
                }),
                sqlx::Error::Io(_) | sqlx::Error::Tls(_) => true,
                _ => false,
            }
        }
        _ => false,
    }
}
