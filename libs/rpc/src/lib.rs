//! gRPC between components: always mutual TLS, always through the table in [`access`].

pub mod access;
mod channel;
mod clients;
mod corked;
mod endpoint;
mod gate;
mod health;
pub mod ledger;
mod replica;
mod roles;
mod serve;
mod server;

pub use access::{Caller, Role};
pub use channel::{Channel, Dialer};
pub use clients::Clients;
pub(crate) use corked::Corked;
pub(crate) use gate::Gate;
pub use roles::LeastRole;
pub use server::Server;
