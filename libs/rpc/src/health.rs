//! The standard health service, answered by a real check each time.

use std::time::Duration;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use gatepass_server::Readiness;
use tonic::{Request, Response, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server,
};

#[derive(Clone)]
pub(crate) struct Health {
    pub readiness: Readiness,
    pub services: Vec<&'static str>,
}

impl Health {
    async fn status(&self, service: &str) -> ServingStatus {
        if !service.is_empty() && !self.services.contains(&service) {
            return ServingStatus::ServiceUnknown;
        }
        match self.readiness.check().await {
            Ok(()) => ServingStatus::Serving,
            Err(error) => {
                tracing::debug!(error = format!("{error:#}"), "not ready");
                ServingStatus::NotServing
            }
        }
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        match self.status(&request.get_ref().service).await {
            ServingStatus::ServiceUnknown => Err(Status::not_found("no such service here")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.clone(), request.into_inner().service, None);
        let changes = stream::unfold(start, async |(health, service, last)| {
            loop {
                let status = health.status(&service).await;
                if Some(status) != last {
                    return Some((
                        Ok(HealthCheckResponse { status: status.into() }),
                        (health, service, Some(status)),
                    ));
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
        Ok(Response::new(changes.boxed()))
    }
}
