//! An X.509 certificate for an access token. The CA chooses the serial number, so the ledger gets
//! the certificate only after it is signed.

use std::mem;

use gatepass_model::{
    Lifetime, Username,
    client::AuthenticatedClient,
    ledger::{IssuedCertificate, Unfinished},
    oauth2::AccessToken,
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault, Reason,
    convert::or_empty,
    transactions::{CloseIssueRequest, OpenIssueRequest, OpenIssueResponse},
};

use super::Tokens;
use crate::{
    policy::{ApprovedClient, X509Request},
    seals::{Presented, StoredGrant},
    sequence::{Opening, Queue, Steps, persist},
};

pub(super) struct Getcert<'a> {
    pub service: &'a Tokens,
    pub client: AuthenticatedClient,
    pub token: AccessToken,
    pub request: CheckedCsr,
    pub lifetime: Option<Lifetime>,
}

pub(super) struct Intent {
    opened: OpenIssueResponse,
    client: ApprovedClient,
    lifetime: Lifetime,
}

#[tonic::async_trait]
impl Steps for Getcert<'_> {
    type Intent = Intent;
    /// The certificate, and the account that it is for.
    type Signed = (IssuedCertificate, Username);
    /// The chain, as PEM.
    type Reply = String;

    fn queue(&self) -> Queue<'_> {
        Queue::Renewal
    }

    async fn record_intent(&self) -> Result<Opening<Self::Intent, String>, Fault> {
        let Tokens { policy, sequence, .. } = self.service;
        let (holder, client) = policy.holder(self.client.clone()).await?;
        if client.gateway().is_none() {
            return Err(Fault::new(
                Reason::ScopeMissing,
                "A personal grant buys only SSH certificates.",
            ));
        }
        let lifetime = policy.features.lifetimes.grant(self.lifetime, None);
        let request = OpenIssueRequest {
            holder: Some(holder.into()),
            access_token: self.token.secret.to_string(),
            lifetime_seconds: lifetime.seconds(),
        };
        let opened = sequence.grants().open_issue(request).await?.into_inner();
        Ok(Opening::Recorded {
            attempt_id: Some(opened.attempt_id.clone()),
            intent: Intent { opened, client, lifetime },
        })
    }

    async fn sign(
        &self,
        Intent { opened, client, lifetime }: &Self::Intent,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Self::Signed, Fault> {
        let Tokens { seals, policy, x509, .. } = self.service;
        let scope = opened.grant.as_ref().and_then(|grant| grant.scope.clone());
        let stored = StoredGrant::new(opened.grant.clone(), scope, opened.seal.clone())?;
        let grant = seals.check_grant(stored, Presented::AccessToken(&self.token)).await?;
        let lifetime = lifetime.within(Lifetime::from_seconds(opened.lifetime_seconds));
        let request = X509Request { request: self.request.clone(), lifetime };
        let order = policy.authorize(client, grant.into(), request).await?;
        Ok((x509.sign(&order, unfinished).await?, order.account().clone()))
    }

    async fn record_result(
        &self,
        Intent { opened, .. }: Self::Intent,
        mut result: Result<Self::Signed, Fault>,
        unfinished: Vec<Unfinished>,
    ) -> Result<String, Fault> {
        let chain_pem = result
            .as_mut()
            .map(|(issued, _)| mem::take(&mut issued.chain_pem))
            .map_err(|fault| fault.clone());
        let (issued, account) = result.ok().unzip();
        let request = CloseIssueRequest {
            attempt_id: opened.attempt_id,
            grant: opened.grant,
            issued: issued.map(Into::into),
            account: or_empty(account),
            unfinished: Vec::new(),
            unfinished_requests: unfinished.into_iter().map(Into::into).collect(),
        };
        persist(|| async { self.service.sequence.grants().close_issue(request.clone()).await })
            .await?;
        chain_pem
    }
}
