//! What the services that have a database share.

mod throttle;

use gatepass_database::is_outage;
use gatepass_model::{
    Invalid, gateway::NotApproved, grant::GrantError, transaction::TransactionError,
};
use gatepass_proto::Fault;
use gatepass_secrets::password;
use sea_orm::DbErr;
pub use throttle::{FailureTable, Guesser, Throttle};
use tonic::Status;

/// What a service's own functions return, so that `?` works on queries and refusals alike.
#[derive(Debug, thiserror::Error)]
pub enum ServiceError {
    #[error(transparent)]
    Refused(#[from] Fault),
    #[error(transparent)]
    Database(#[from] DbErr),
}

macro_rules! refusals {
    ($($error:ty),+) => {$(
        impl From<$error> for ServiceError {
            fn from(error: $error) -> Self {
                Self::Refused(error.into())
            }
        }
    )+};
}

refusals!(Invalid, Status, GrantError, NotApproved, TransactionError, password::Error);

impl From<ServiceError> for Fault {
    fn from(error: ServiceError) -> Self {
        match error {
            ServiceError::Refused(fault) => fault,
            ServiceError::Database(error) if is_outage(&error) => Self::unavailable(error),
            ServiceError::Database(error) => Self::internal(error),
        }
    }
}

impl From<ServiceError> for Status {
    fn from(error: ServiceError) -> Self {
        Fault::from(error).into()
    }
}
