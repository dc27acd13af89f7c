//! The tables that this service owns. Times are Unix seconds.

pub mod action;
pub mod alert;
pub mod approval;
pub mod client;
pub mod guess;
pub mod letter;
pub mod session;
pub mod staff;
