//! How a component runs: its listener, background tasks, readiness and shutdown.

mod clock;
mod component;
mod connection_limit;
mod listener;
mod private_port;
mod proxies;
mod web;

pub use clock::Clock;
pub use component::{Component, Readiness, Running, stop_signal};
pub use listener::{Endpoint, bind, drain, handshake};
pub use private_port::private_port;
pub use proxies::TrustedProxies;
pub use web::Peer;
