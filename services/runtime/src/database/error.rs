use gatepass_proto::Fault;
use sea_orm::{DbErr, RuntimeErr, sqlx};
use tonic::Status;

/// What a service's own functions return, so that `?` works on queries and refusals alike.
#[derive(Debug, thiserror::Error)]
pub enum ServiceError {
    #[error(transparent)]
    Refused(#[from] Fault),
    #[error(transparent)]
    Database(#[from] DbErr),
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

/// Whether the database is away or busy, as opposed to our having asked for something wrong.
fn will_pass(error: &DbErr) -> bool {
    match error {
        DbErr::ConnectionAcquire(_) | DbErr::Conn(_) => true,
        DbErr::Exec(RuntimeErr::SqlxError(error)) | DbErr::Query(RuntimeErr::SqlxError(error)) => {
            match &**error {
                // SQLITE_BUSY, PostgreSQL's two time-outs, and its classes for connections,
                // deadlocks, resources and shutdown.
                sqlx::Error::Database(error) => error.code().is_some_and(|code| {
                    ["5", "25P03", "55P03"].contains(&&*code)
                        || code.len() == 5 && ["08", "40", "53", "57"].contains(&&code[..2])
                }),
                sqlx::Error::Io(_)
                | sqlx::Error::Tls(_)
                | sqlx::Error::PoolTimedOut
                | sqlx::Error::PoolClosed => true,
                _ => false,
            }
        }
        _ => false,
    }
}
