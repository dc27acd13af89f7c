//! The log of revocations as nodes get it. `docs/reference/revocations.md` has the format.

use std::{ops::ControlFlow, sync::Arc};

use gatepass_model::{ClusterAccess, CredentialKind, text::non_empty};
use gatepass_proto::{
    Fault, Reason,
    issuer::{self as pb, signed_log_service_server::SignedLogService},
    transactions::Revocation,
};
use gatepass_server::Clock;
use gatepass_ssh::sshsig;
use serde_json::{Value, json};

use super::{Keys, credential::cannot_sign};
use crate::{
    revocations::{Log, Revocations},
    signers::{key_rings::Target, ssh},
};

/// A page ends once it has this many entries and certificates.
const PAGE_SIZE: usize = 2000;

pub(crate) struct SignedLog {
    pub revocations: Arc<Revocations>,
    pub keys: Arc<Keys>,
    pub clock: Clock,
}

gatepass_rpc::serve!(SignedLogService for SignedLog {
    get_newest_number: GetNewestNumberRequest -> GetNewestNumberResponse,
    sign_page: SignPageRequest -> SignPageResponse,
});

impl SignedLog {
    #[expect(clippy::unused_async, reason = "it is a gRPC method")]
    async fn get_newest_number(
        &self,
        _: pb::GetNewestNumberRequest,
    ) -> Result<pb::GetNewestNumberResponse, Fault> {
        Ok(pb::GetNewestNumberResponse { newest: self.revocations.with_fresh(Log::newest)? })
    }

    async fn sign_page(
        &self,
        pb::SignPageRequest { cluster, after }: pb::SignPageRequest,
    ) -> Result<pb::SignPageResponse, Fault> {
        let access = ClusterAccess { cluster: cluster.parse()?, kind: CredentialKind::Ssh };
        if self.keys.config.keys_of(&access).is_none() {
            return Err(Fault::new(Reason::NotFound, "No cluster with that id takes SSH."));
        }
        let key =
            self.keys.rings.key(&Target::Cluster(access.clone())).await.map_err(cannot_sign)?;
        let mut page = self.revocations.with_fresh(|log| page_of(log, after))?;
        (page["cluster"], page["signed_at"]) = (json!(*access.cluster), json!(self.clock.now()));
        let line = format!("{page}\n");
        let signature = ssh::sign_message(&key, sshsig::REVOCATIONS, line.as_bytes())
            .await
            .map_err(cannot_sign)?;
        Ok(pb::SignPageResponse { page: line + &signature })
    }
}

fn page_of(log: &Log, after: i64) -> anyhow::Result<Value> {
    let after = after.clamp(0, log.newest()?);
    let (mut entries, mut last, mut size) = (Vec::new(), after, 0);
    log.read_after(after, |entry| {
        let Revocation {
            number,
            grant_id,
            ends_grant,
            until,
            certificates,
            stops_jobs,
            gateway,
            lost_cluster,
        } = entry;
        (last, size) = (number, size + 1 + certificates.len());
        // JSON's numbers are not exact at a serial's size.
        let certificates = certificates
            .iter()
            .map(|it| json!({ "serial": format!("{:X}", it.serial), "until": it.until }));
        let gateway = gateway
            .map(|it| json!({ "digest": hex::encode(it.digest), "last_entry": it.last_entry }));
        entries.push(json!({
            "number": number,
            "grant": non_empty(grant_id),
            "ended": ends_grant,
            "lost_cluster": non_empty(lost_cluster),
            "stop_jobs": stops_jobs,
            "gateway": gateway,
            "until": until,
            "certificates": certificates.collect::<Value>(),
        }));
        if size < PAGE_SIZE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(json!({ "after": after, "last": last, "newest": log.newest()?, "entries": entries }))
}
