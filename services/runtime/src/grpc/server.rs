use std::{convert::Infallible, sync::Arc};

use anyhow::Result;
use axum::{
    extract::{Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use gatepass_proto::{DESCRIPTORS, Fault, METHODS, Reason};
use tokio_util::task::TaskTracker;
use tonic::{Code, Status, body::Body, server::NamedService, service::Routes};
use tonic_health::pb::health_server::HealthServer;
use tower::Service;

use super::{
    access::{Caller, Revoked, Role},
    health::Health,
};
use crate::{
    Component, Peer, Readiness, Reloading, Transport,
    clock::Clock,
    config::{Identity, Services},
    request::{Observed, Outcome},
    tls,
};

/// Builds a gRPC component. Health, reflection and the access table come with every one.
pub struct Server {
    role: Role,
    transport: Transport,
    revoked: Reloading<Revoked>,
    routes: Routes,
    names: Vec<&'static str>,
}

impl Server {
    pub fn new(role: Role, services: &Services, identity: &Identity) -> Result<Self> {
        super::channel::check_identity(role, services, identity)?;
        Ok(Self {
            role,
            transport: Transport::Grpc(tls::mutual_server(&services.ca, identity)?),
            revoked: Revoked::watch(services)?,
            routes: Routes::default(),
            names: Vec::new(),
        })
    }

    #[must_use]
    pub fn service<S>(mut self, service: S) -> Self
    where
        S: Service<http::Request<Body>, Error = Infallible>
            + NamedService
            + Clone
            + Send
            + Sync
            + 'static,
        S::Response: IntoResponse,
        S::Future: Send + 'static,
    {
        self.names.push(S::NAME);
        self.routes = self.routes.add_service(service);
        self
    }

    pub fn finish(self, readiness: Readiness) -> Result<Component> {
        let health = Health { readiness: readiness.clone(), services: self.names.clone() };
        let this = self.service(HealthServer::new(health));
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
            this.names.iter().fold(builder, |builder, name| builder.with_service_name(*name))
        };
        let (v1, v1alpha) = (reflection().build_v1()?, reflection().build_v1alpha()?);
        let Self { role, transport, revoked, routes, .. } = this.service(v1).service(v1alpha);

        let tasks = TaskTracker::new();
        let gate = Arc::new(Gate { role, revoked, tasks: tasks.clone() });
        let router = routes.into_axum_router().layer(middleware::from_fn_with_state(gate, guard));
        Ok(Component { tasks, ..Component::new(router, transport, readiness) })
    }
}

struct Gate {
    role: Role,
    revoked: Reloading<Revoked>,
    tasks: TaskTracker,
}

async fn guard(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    let path = request.uri().path();
    let certificate =
        request.extensions().get::<Peer>().and_then(|peer| peer.certificate.as_deref());
    let admitted = match certificate {
        Some(certificate) => {
            Caller::admit(certificate, path, &gate.revoked.get(), Clock::system().now())
        }
        None => Err(Fault::new(Reason::Forbidden, "A client certificate is required.")),
    };
    let caller = match admitted {
        Ok(caller) => caller,
        Err(fault) => {
            let subject = certificate.map(|certificate| certificate.subject.to_string());
            tracing::warn!(component = %gate.role, subject, %fault, "a call was refused");
            return Status::from(fault).into_http();
        }
    };

    if path.starts_with("/grpc.") {
        // Health checks and reflection would drown the calls that matter.
        return next.run(request).await;
    }
    let route = METHODS.iter().find(|method| **method == path).map_or("other", |method| method);
    let observed = Observed::continued(gate.role.name(), route.to_owned(), request.headers());
    request.extensions_mut().insert(caller);
    let call =
        observed.run(next.run(request), |response| match response.extensions().get::<Status>() {
            None => Outcome { label: "ok".to_owned(), failed: false },
            Some(status) => Outcome {
                label: Fault::from(status.clone()).reason.label(),
                failed: matches!(status.code(), Code::Internal | Code::Unavailable),
            },
        });
    // In a task of its own, a call runs to its end even if the caller hangs up. So no database
    // transaction and no exchange with a CA is ever cut off half way.
    gate.tasks
        .spawn(call)
        .await
        .unwrap_or_else(|error| Status::from(Fault::internal(error)).into_http())
}
