//! An X.509 certificate for an access token. The CA chooses the serial number, so the ledger gets
//! the certificate only after it is signed.

use std::mem;

use gatepass_model::{
    Lifetime,
    grant::{Client, Grant},
    ledger::{IssuedCertificate, Unfinished},
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault, Reason,
    convert::{optional_time, required, required_lifetime},
    transactions::{CloseIssueRequest, OpenIssueRequest, OpenIssueResponse},
};

use super::Tokens;
use crate::{
    identity::{Proof, VerifiedUser},
    policy::ApprovedGateway,
    sequence::{Opening, Steps, persist},
    signers::x509::Order,
};

pub(super) struct Getcert<'a> {
    pub service: &'a Tokens,
    pub client: Client,
    pub access_token: String,
    pub request: CheckedCsr,
    pub lifetime: Option<Lifetime>,
}

#[tonic::async_trait]
impl Steps for Getcert<'_> {
    type Intent = (OpenIssueResponse, ApprovedGateway);
    type Signed = IssuedCertificate;
    /// The chain, as PEM.
    type Reply = String;

    const CALLS_OUT: bool = true;

    async fn record_intent(&self) -> Result<Opening<Self::Intent, String>, Fault> {
        let Tokens { policy, sequence, .. } = self.service;
        let (holder, gateway) = policy.holder(self.client.clone()).await?;
        if gateway.consumer_key.is_personal() {
            return Err(Fault::new(
                Reason::ScopeMissing,
                "A personal grant buys only SSH certificates.",
            ));
        }
        let request = OpenIssueRequest {
            holder: Some(holder.into()),
            access_token: self.access_token.clone(),
            lifetime_seconds: policy.features.lifetimes.grant(self.lifetime, None).seconds(),
        };
        let opened = sequence.grants().open_issue(request).await?.into_inner();
        Ok(Opening::Recorded {
            attempt_id: Some(opened.attempt_id.clone()),
            intent: (opened, gateway),
        })
    }

    async fn sign(
        &self,
        (opened, gateway): &Self::Intent,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<IssuedCertificate, Fault> {
        let grant: Grant = required("grant", opened.grant.clone()).map_err(Fault::internal)?;
        let order = Order {
            request: self.request.clone(),
            lifetime: required_lifetime(opened.lifetime_seconds).map_err(Fault::internal)?,
            not_after: optional_time(opened.not_after),
        };
        let standing = self.service.policy.standing_of_grant(&grant).await?;
        let user = VerifiedUser::by_grant(&grant);
        self.service.x509.sign(Proof::Verified(&user), gateway, &standing, order, unfinished).await
    }

    async fn record_result(
        &self,
        (opened, _): Self::Intent,
        mut result: Result<IssuedCertificate, Fault>,
        unfinished: Vec<Unfinished>,
    ) -> Result<String, Fault> {
        let chain_pem = result
            .as_mut()
            .map(|issued| mem::take(&mut issued.chain_pem))
            .map_err(|fault| fault.clone());
        let request = CloseIssueRequest {
            attempt_id: opened.attempt_id,
            grant: opened.grant,
            issued: result.ok().map(Into::into),
            unfinished: Vec::new(),
            unfinished_requests: unfinished.into_iter().map(Into::into).collect(),
        };
        persist(|| async { self.service.sequence.grants().close_issue(request.clone()).await })
            .await?;
        chain_pem
    }
}
