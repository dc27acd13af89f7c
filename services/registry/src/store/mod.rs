//! The tables, each behind the type that owns it. Rows become the model here.
//!
//! These types only borrow a connection, so that several can share one database transaction.

mod alerts;
mod gateways;
mod history;
mod staff;

pub use alerts::Alerts;
pub use gateways::{GatewaySearch, Gateways, PreviousKey, StoredGateway};
pub use history::{Actor, History, STOP_JOBS, log_staff_action};
pub use staff::{Sessions, Staff, StaffGuesses};
