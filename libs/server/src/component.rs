//! A component's life: prepared, running, drained.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use axum::Router;
use futures_util::{FutureExt, future::BoxFuture};
use gatepass_config::Reloading;
use rustls::ServerConfig;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    task::JoinSet,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{listener, listener::Endpoint, web::Web};

/// A component that has loaded its files and could serve.
pub struct Component {
    endpoint: Arc<dyn Endpoint>,
    readiness: Readiness,
    tasks: TaskTracker,
    background: Vec<BoxFuture<'static, ()>>,
}

impl Component {
    /// Stopping waits for whatever `endpoint` spawns in `tasks`.
    pub fn new(endpoint: impl Endpoint, readiness: Readiness, tasks: TaskTracker) -> Self {
        Self { endpoint: Arc::new(endpoint), readiness, tasks, background: Vec::new() }
    }

    /// Serves `router` over HTTP/1.1.
    pub fn web(router: Router, tls: Option<Reloading<ServerConfig>>, readiness: Readiness) -> Self {
        Self::new(Web { router, tls }, readiness, TaskTracker::new())
    }

    /// Runs `work` every `period` for as long as the component serves. A failure is logged once,
    /// not on every round.
    #[must_use]
    pub fn with_periodic_task<S, F, E>(
        mut self,
        name: &'static str,
        period: Duration,
        state: S,
        work: impl Fn(S) -> F + Send + 'static,
    ) -> Self
    where
        S: Clone + Send + 'static,
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: std::fmt::Display,
    {
        self.background.push(Box::pin(async move {
            let mut failing = false;
            loop {
                let failure = work(state.clone()).await.err().map(|error| format!("{error:#}"));
                match &failure {
                    Some(error) if !failing => tracing::warn!(
                        task = name,
                        error,
                        "background work failed; it will be tried again"
                    ),
                    None if failing => {
                        tracing::info!(task = name, "background work has recovered");
                    }
                    _ => {}
                }
                failing = failure.is_some();
                tokio::time::sleep(period).await;
            }
        }));
        self
    }

    pub fn serve(self, listener: TcpListener) -> Running {
        let Self { endpoint, readiness, tasks, background } = self;
        let stop = CancellationToken::new();
        tasks.spawn(listener::accept(listener, endpoint, stop.clone(), tasks.clone()));
        Running { stop, tasks, readiness, _background: background.into_iter().collect() }
    }
}

pub struct Running {
    stop: CancellationToken,
    tasks: TaskTracker,
    readiness: Readiness,
    /// Dropping the set ends them.
    _background: JoinSet<()>,
}

impl Running {
    pub fn readiness(&self) -> Readiness {
        self.readiness.clone()
    }

    /// Takes no more work, and finishes what has begun.
    pub async fn drain(self) {
        self.stop.cancel();
        self.tasks.close();
        if tokio::time::timeout(listener::DRAIN, self.tasks.wait()).await.is_err() {
            tracing::warn!(unfinished = self.tasks.len(), "stopping with work unfinished");
        }
    }
}

/// Asks, each time, whether a component can do its job.
#[derive(Clone)]
pub struct Readiness(Arc<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>);

impl Readiness {
    pub fn new<S, F>(state: S, check: impl Fn(S) -> F + Send + Sync + 'static) -> Self
    where
        S: Clone + Send + Sync + 'static,
        F: Future<Output = Result<()>> + Send + 'static,
    {
        Self(Arc::new(move || check(state.clone()).boxed()))
    }

    pub fn always() -> Self {
        Self::new((), async |()| Ok(()))
    }

    pub async fn check(&self) -> Result<()> {
        // In a task of its own, so that giving up on it does not cut a database call short.
        let check = tokio::time::timeout(Duration::from_secs(3), tokio::spawn((self.0)()));
        check.await.map_err(|_| anyhow!("the check timed out"))??
    }
}

/// Resolves on SIGTERM or SIGINT. The handlers are in place as soon as this returns.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
