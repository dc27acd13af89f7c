//! The request id, which follows one request through every component and into each log line.

use std::time::Instant;

use tracing::Instrument;

use crate::token;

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
    pub component: &'static str,
    pub route: String,
    id: String,
}

impl Observed {
    /// A request from outside, whose own claim to an id is ignored.
    pub fn new(component: &'static str, route: String) -> Self {
        Self { component, route, id: hex::encode(token::random::<8>()) }
    }

    /// A call from another component, which is part of that component's request.
    pub(crate) fn continued(
        component: &'static str,
        route: String,
        headers: &http::HeaderMap,
    ) -> Self {
        let mut observed = Self::new(component, route);
        let id = headers.get(ID_HEADER).and_then(|id| id.to_str().ok());
        if let Some(id) =
            id.filter(|id| id.len() == 16 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
        {
            id.clone_into(&mut observed.id);
        }
        observed
    }

    /// Runs `serve` under the request's id. `report` is told the reply and how long it took.
    pub async fn run<T>(self, serve: impl Future<Output = T>, report: impl FnOnce(&T, f64)) -> T {
        let span = tracing::error_span!("request", id = %self.id, component = %self.component, route = %self.route);
        let served = async {
            let started = Instant::now();
            let reply = serve.await;
            report(&reply, started.elapsed().as_secs_f64());
            reply
        };
        ID.scope(self.id, served.instrument(span)).await
    }
}
