//! What every gRPC call passes through: the check on its caller, and telemetry.

use std::{collections::BTreeMap, convert::Infallible};

use futures_util::{
    FutureExt,
    future::{BoxFuture, ready},
};
use gatepass_config::Reloading;
use gatepass_pkix::CertificateSummary;
use gatepass_proto::{Fault, METHODS};
use gatepass_server::Clock;
use gatepass_telemetry::request::{Observed, Outcome};
use hyper::body::Incoming;
use tokio_util::task::TaskTracker;
use tonic::{Code, Status, body::Body};
use tower::{ServiceExt, util::BoxCloneSyncService};

use crate::{
    LeastRole,
    access::{Caller, Revoked, Role, service_of},
};

pub(crate) type Call = http::Request<Incoming>;
pub(crate) type Answer = http::Response<Body>;

pub(crate) struct Gate {
    pub(crate) role: Role,
    pub(crate) revoked: Reloading<Revoked>,
    pub(crate) services: BTreeMap<&'static str, BoxCloneSyncService<Call, Answer, Infallible>>,
    pub(crate) tasks: TaskTracker,
}

impl Gate {
    pub fn answer(&self, from: &CertificateSummary, mut call: Call) -> BoxFuture<'static, Answer> {
        let refuse = |status: Status| ready(status.into_http()).boxed();
        let path = call.uri().path();
        let caller = match Caller::admit(
            from,
            (self.role, path),
            &self.revoked.get(),
            Clock::system().now(),
        ) {
            Ok(caller) => caller,
            Err(fault) => {
                let subject = from.subject.to_string();
                tracing::warn!(component = %self.role, subject, %fault, "a call was refused");
                return refuse(fault.into());
            }
        };
        let Some(service) = self.services.get(service_of(path)).cloned() else {
            return refuse(Status::unimplemented(format!("This is the {} service.", self.role)));
        };
        let serve = |call| service.oneshot(call).map(|Ok(answer)| answer);
        if path.starts_with("/grpc.") {
            // Health checks and reflection would drown the calls that matter.
            return serve(call).boxed();
        }

        let route = METHODS.iter().find(|method| **method == path).map_or("other", |method| method);
        let observed = Observed::continued(self.role.name(), route.to_owned(), call.headers());
        let least_role = LeastRole::of(path);
        call.extensions_mut().insert(least_role);
        call.extensions_mut().insert(caller);
        // In a task of its own, a call runs to its end even if the caller hangs up. So no database
        // transaction and no exchange with a CA is ever cut off half way.
        let task = self.tasks.spawn(observed.run(serve(call), outcome));
        let panicked = |error| Status::from(Fault::internal(error)).into_http();
        task.map(move |answer| answer.unwrap_or_else(panicked)).boxed()
    }
}

fn outcome(answer: &Answer) -> Outcome {
    match answer.extensions().get::<Status>() {
        None => Outcome { label: "ok".to_owned(), failed: false },
        Some(status) => Outcome {
            label: Fault::from(status.clone()).reason.label(),
            failed: matches!(status.code(), Code::Internal | Code::Unavailable),
        },
    }
}
