//! A type for each gRPC service. The `.proto` files say what each method does.

mod access;
mod account;
mod attempts;
mod device;
mod directory_users;
mod flow;
mod issuing;
mod records;
mod relay;
mod released;
mod revocations;
mod seals;
mod sign_ins;
mod user_actions;

pub use access::Access;
pub(crate) use attempts::write_off;
pub use device::Devices;
pub use flow::Flow;
pub use issuing::Issuing;
pub use records::Records;
pub use relay::Relay;
pub use revocations::RevocationLog;
pub use seals::{Audit, SealStore};
pub use sign_ins::SignIns;

type Reply<T> = Result<T, gatepass_store::ServiceError>;
