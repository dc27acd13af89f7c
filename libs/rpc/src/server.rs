use std::{collections::BTreeMap, convert::Infallible};

use anyhow::Result;
use gatepass_config::{Identity, Services};
use gatepass_proto::DESCRIPTORS;
use gatepass_server::{Component, Readiness};
use gatepass_tls as tls;
use tokio_util::task::TaskTracker;
use tonic::server::NamedService;
use tonic_health::pb::health_server::HealthServer;
use tonic_reflection::server::Builder;
use tower::{Service, util::BoxCloneSyncService};

use crate::{
    access::{Revoked, Role},
    endpoint::Grpc,
    gate::{Answer, Call, Gate},
    health::Health,
};

/// Builds a gRPC component. Health, reflection and the access table come with every one.
pub struct Server(Grpc);

impl Server {
    pub fn new(role: Role, services: &Services, identity: &Identity) -> Result<Self> {
        crate::channel::check_identity(role, services, identity)?;
        let revoked = Revoked::watch(services)?;
        let gate = Gate { role, revoked, services: BTreeMap::new(), tasks: TaskTracker::new() };
        Ok(Self(Grpc { gate, tls: tls::mutual_server(&services.ca, identity)? }))
    }

    #[must_use]
    pub fn service<S>(mut self, service: S) -> Self
    where
        S: Service<Call, Response = Answer, Error = Infallible, Future: Send>,
        S: NamedService + Clone + Send + Sync + 'static,
    {
        self.0.gate.services.insert(S::NAME, BoxCloneSyncService::new(service));
        self
    }

    pub fn finish(self, readiness: Readiness) -> Result<Component> {
        let health = Health { readiness: readiness.clone(), services: self.names() };
        let this = self.service(HealthServer::new(health));
        let reflection = || {
            let builder = Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
            this.names().into_iter().fold(builder, Builder::with_service_name)
        };
        let (v1, v1alpha) = (reflection().build_v1()?, reflection().build_v1alpha()?);
        let Self(grpc) = this.service(v1).service(v1alpha);
        let tasks = grpc.gate.tasks.clone();
        Ok(Component::new(grpc, readiness, tasks))
    }

    fn names(&self) -> Vec<&'static str> {
        self.0.gate.services.keys().copied().collect()
    }
}
