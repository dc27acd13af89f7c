//! How a component runs: its listener, background tasks, readiness and shutdown.

mod checked_clock;
mod clock;
mod component;
mod listener;
mod places;
mod private_port;
mod proxies;
mod web;

pub use checked_clock::{CheckedClock, Time};
pub use clock::Clock;
pub use component::{Component, Readiness, Running, stop_signal};
pub use listener::{Endpoint, bind, drain, handshake};
pub use places::{Place, PlaceLimits, Places};
pub use private_port::private_port;
pub use proxies::TrustedProxies;
pub use web::{Peer, Stopping};
