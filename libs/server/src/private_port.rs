use std::sync::Arc;

use axum::{Router, extract::State, response::IntoResponse, routing::get};
use futures_util::future::join_all;
use gatepass_telemetry::metrics;
use http::{StatusCode, header::CONTENT_TYPE};

use crate::{Component, Readiness};

type Components = Arc<[(&'static str, Readiness)]>;

/// Plain HTTP for Prometheus and for probes, covering every component in this process.
pub fn private_port(components: Vec<(&'static str, Readiness)>) -> Component {
    let router = Router::new()
        .route("/healthz", get("alive\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
        .with_state(Components::from(components));
    Component::web(router, None, Readiness::always())
}

async fn ready(State(components): State<Components>) -> (StatusCode, String) {
    match problems(&components).await {
        problems if problems.is_empty() => (StatusCode::OK, "ready\n".to_owned()),
        problems => (StatusCode::SERVICE_UNAVAILABLE, problems),
    }
}

async fn scrape(State(components): State<Components>) -> impl IntoResponse {
    problems(&components).await;
    let format = [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
    metrics::render().map(|text| (format, text)).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}

/// A line for each component that is not ready.
async fn problems(components: &Components) -> String {
    let checks = components.iter().map(|(role, readiness)| async move {
        let verdict = readiness.check().await;
        metrics::ready(role, verdict.is_ok());
        verdict.err().map(|error| format!("{role}: {error:#}\n"))
    });
    join_all(checks).await.into_iter().flatten().collect()
}
