//! An X.509 certificate for an access token. The CA chooses the serial number, so the ledger gets
//! the certificate only after it is signed.

use std::mem;

use gatepass_model::{
    CredentialKind, Lifetime, Permission, Username,
    grant::{Client, GrantError, Holder},
    ledger::{IssuedCertificate, Unfinished},
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault, Reason,
    convert::or_empty,
    transactions::{CloseIssueRequest, OpenIssueRequest, OpenIssueResponse},
};
use gatepass_secrets::token::untagged;

use super::Tokens;
use crate::{
    identity::{Proof, VerifiedUser},
    policy::ApprovedGateway,
    seals::Presented,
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

pub(super) struct Intent {
    opened: OpenIssueResponse,
    holder: Holder,
    gateway: ApprovedGateway,
    lifetime: Lifetime,
}

#[tonic::async_trait]
impl Steps for Getcert<'_> {
    type Intent = Intent;
    /// The certificate, and the account that it is for.
    type Signed = (IssuedCertificate, Username);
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
        let lifetime = policy.features.lifetimes.grant(self.lifetime, None);
        let request = OpenIssueRequest {
            holder: Some(holder.clone().into()),
            access_token: untagged(&self.access_token).to_owned(),
            lifetime_seconds: lifetime.seconds(),
        };
        let opened = sequence.grants().open_issue(request).await?.into_inner();
        Ok(Opening::Recorded {
            attempt_id: Some(opened.attempt_id.clone()),
            intent: Intent { opened, holder, gateway, lifetime },
        })
    }

    async fn sign(
        &self,
        Intent { opened, holder, gateway, lifetime }: &Self::Intent,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Self::Signed, Fault> {
        let presented = Presented::AccessToken(&self.access_token);
        let grant =
            self.service.seals.check_grant(opened.grant.clone(), &opened.seal, presented).await?;
        if !grant.scope.has(Permission::Getcert) {
            return Err(GrantError::Lacks(Permission::Getcert).into());
        }
        let approved = grant.seal.as_ref().map(|seal| seal.record.max_lifetime);
        let order = Order {
            request: self.request.clone(),
            lifetime: lifetime
                .within(approved)
                .within(Lifetime::from_seconds(opened.lifetime_seconds)),
            not_after: self.service.end_for(&grant, holder)?,
        };
        let gateway = gateway.within(grant.approved_terms(), CredentialKind::X509)?;
        let standing = self.service.policy.standing_of_grant(&grant).await?;
        let user = VerifiedUser::by_grant(&grant, &standing);
        let signed =
            self.service.x509.sign(Proof::Verified(&user), &gateway, &standing, order, unfinished);
        Ok((signed.await?, user.name().clone()))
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
