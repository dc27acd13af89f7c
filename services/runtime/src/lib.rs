//! What every Gatepass process shares: config loading, mutual TLS, caller checks, health,
//! telemetry and shutdown.

pub mod address;
pub mod clock;
mod component;
pub mod config;
#[cfg(feature = "database")]
pub mod database;
pub mod files;
pub mod grpc;
mod listener;
pub mod paging;
pub mod password;
mod reload;
pub mod request;
pub mod telemetry;
pub mod text;
pub mod tls;
pub mod token;

pub use component::{Component, Readiness, Running, stop_signal};
pub use listener::{Peer, bind};
pub use reload::Reloading;

/// Locks a mutex whose data stays valid even if a holder panicked.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
