//! Revoking one certificate, and waiting for a gateway's.

use std::time::{Duration, Instant};

use anyhow::Result;
use gatepass_model::text::non_empty;
use gatepass_proto::{
    registry::{
        ActOnUserRequest, GetRevocationProgressRequest,
        user_admin_service_client::UserAdminServiceClient,
    },
    transactions::{
        UserAction,
        user_action::{Kind, RevokeCertificate},
    },
};
use serde_json::json;

use super::{
    Admin,
    user::{Jobs, NODES_TOLD},
};
use crate::output::Progress;

/// For how long the services may fail to say how far they have got.
const PATIENCE: Duration = Duration::from_secs(15);

impl Admin {
    pub async fn revoke_certificate(
        &self,
        request: RevokeCertificate,
        reason: String,
    ) -> Result<()> {
        let action = Some(UserAction {
            kind: Some(Kind::RevokeCertificate(request)),
            reason,
            stop_jobs: false,
        });
        let mut registry = UserAdminServiceClient::new(self.registry.clone());
        let grant = non_empty(
            registry.act_on_user(ActOnUserRequest { action }).await?.into_inner().grant_id,
        );
        let advice = grant.as_ref().map_or_else(String::new, |id| {
            format!(" Unless its grant has ended, that can get another. To end it: gatepass grant end {id}")
        });
        self.output.done(
            &json!({ "revoked": true, "grant": grant }),
            &format!("The certificate is revoked.{advice}"),
        )
    }

    /// The gateway is already revoked and the work goes on by itself, so losing sight of it is no failure.
    pub(super) async fn follow_revocation(&self, consumer_key: String, jobs: Jobs) -> Result<()> {
        let mut registry = UserAdminServiceClient::new(self.registry.clone());
        let (request, mut progress) =
            (GetRevocationProgressRequest { consumer_key }, Progress::default());
        let mut heard_at = Instant::now();
        loop {
            match registry
                .get_revocation_progress(request.clone())
                .await
                .map(tonic::Response::into_inner)
            {
                Ok(news) if news.is_done => {
                    eprintln!(
                        "Its grants have ended, and their SSH certificates are revoked: done."
                    );
                    if jobs.stop_jobs {
                        eprintln!("{NODES_TOLD}");
                    }
                    return Ok(());
                }
                Ok(news) => {
                    progress.show(&format!("Grants ended so far: {}", news.grants_ended));
                    heard_at = Instant::now();
                }
                Err(status) if heard_at.elapsed() > PATIENCE => {
                    eprintln!(
                        "Warning: it can get nothing new, but its SSH certificates may work until transactions is back and has ended its grants. {}",
                        status.message()
                    );
                    return Ok(());
                }
                Err(_) => {}
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}
