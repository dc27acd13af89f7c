//! Logs, traces and metrics. Each takes routes and outcomes, never a URL or a message's fields.

pub mod logs;
pub mod metrics;
pub mod request;
pub mod traces;

use std::net::SocketAddr;

use serde::Deserialize;
use url::Url;

/// `[telemetry]`
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The private port, for `/metrics`, `/healthz` and `/readyz`.
    pub listen: Option<SocketAddr>,
    /// A collector that takes OTLP over HTTP, such as `http://localhost:4318`.
    pub otlp_endpoint: Option<Url>,
}
