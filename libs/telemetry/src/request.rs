//! The request id, which follows one request through every component and into each log line.

use std::time::Instant;

use gatepass_secrets::token;
use tracing::Instrument;

use crate::{metrics, traces};

pub const ID_HEADER: &str = "x-request-id";

tokio::task_local! {
    static ID: String;
}

/// The id of the request that this task is serving, or nothing.
pub fn id() -> String {
    ID.try_with(Clone::clone).unwrap_or_default()
}

/// One request, as telemetry knows it. It has a route, never a URL: a query holds tokens.
pub struct Observed {
    component: &'static str,
    route: String,
    id: String,
    /// The caller's span, if the caller is a component.
    parent: Option<opentelemetry::Context>,
}

impl Observed {
    /// A request from outside, whose own claim to an id is ignored.
    pub fn new(component: &'static str, route: String) -> Self {
        Self { component, route, id: new_id(), parent: None }
    }

    /// A call from another component, which is part of that component's request.
    pub fn continued(component: &'static str, route: String, headers: &http::HeaderMap) -> Self {
        let id = headers.get(ID_HEADER).and_then(|id| id.to_str().ok());
        let id = id.filter(|id| id.len() == 16 && id.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let id = id.map_or_else(new_id, str::to_owned);
        Self { component, route, id, parent: Some(traces::parent(headers)) }
    }

    /// Runs `serve` under the request's id, and reports on it by `outcome`.
    pub async fn run<T>(
        self,
        serve: impl Future<Output = T>,
        outcome: impl FnOnce(&T) -> Outcome,
    ) -> T {
        let Self { component, route, id, parent } = self;
        let span = tracing::error_span!("request", %id, %component, %route);
        let served = async {
            let started = Instant::now();
            let reply = serve.await;
            let (Outcome { label, failed }, seconds) =
                (outcome(&reply), started.elapsed().as_secs_f64());
            metrics::request(component, &route, &label, seconds);
            traces::conclude(&label, failed);
            if parent.is_some() {
                tracing::debug!(outcome = %label, seconds, "answered");
            } else {
                tracing::info!(outcome = %label, seconds, "answered");
            }
            reply
        };
        let attributes = [("gatepass.component", component), ("gatepass.request_id", &id)];
        let served = traces::serving(
            &parent.clone().unwrap_or_default(),
            &route,
            attributes,
            Box::pin(served),
        );
        ID.scope(id.clone(), served.instrument(span)).await
    }
}

fn new_id() -> String {
    hex::encode(token::random::<8>())
}

pub struct Outcome {
    /// One of a fixed set, such as an HTTP status.
    pub label: String,
    /// The fault was ours, not the caller's.
    pub failed: bool,
}
