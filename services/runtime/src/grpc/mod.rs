//! gRPC between components: always mutual TLS, always through the table in [`access`].

pub mod access;
mod channel;
mod health;
mod replica;
mod server;

pub use access::{Caller, Role};
pub use channel::{Channel, Dialer};
pub use server::Server;
