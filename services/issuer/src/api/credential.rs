//! A credential that the issuer signs itself, for an access token. Everything about it is known
//! beforehand, so the recorded intent is its whole ledger entry.

use gatepass_model::{
    Lifetime,
    grant::{Client, Grant},
    ledger::Unfinished,
};
use gatepass_proto::{
    Fault,
    convert::required,
    transactions::{InspectRequest, RecordCredentialRequest},
};

use super::Tokens;
use crate::{
    identity::VerifiedUser,
    sequence::{Opening, Steps},
    signers::{Recorded, Signer},
};

pub(super) struct Purchase<'a, S> {
    pub service: &'a Tokens,
    pub signer: S,
    pub client: Client,
    pub access_token: String,
    pub lifetime: Option<Lifetime>,
}

#[tonic::async_trait]
impl<S: Signer> Steps for Purchase<'_, S> {
    type Intent = Recorded;
    type Signed = String;
    type Reply = String;

    const CALLS_OUT: bool = false;

    async fn record_intent(&self) -> Result<Opening<Recorded, String>, Fault> {
        let Tokens { policy, sequence, .. } = self.service;
        let (holder, gateway) = policy.holder(self.client.clone()).await?;
        let terms = gateway.settings.terms.clone();
        let offer = self.signer.offer(&terms)?;
        let inspected = sequence
            .grants()
            .inspect(InspectRequest {
                access_token: self.access_token.clone(),
                code: String::new(),
            })
            .await?;
        let grant: Grant =
            required("grant", inspected.into_inner().grant).map_err(Fault::internal)?;
        grant.check_held_by(&holder.client)?;
        let user = VerifiedUser::by_grant(&grant);
        self.signer.check_user(user.name())?;
        let standing = policy.standing_of_grant(&grant).await?;

        let request = RecordCredentialRequest {
            holder: Some(holder.into()),
            access_token: self.access_token.clone(),
            lifetime_seconds: offer.lifetimes.grant(self.lifetime, terms.max_lifetime).seconds(),
            kind: S::KIND.to_string(),
            subject: offer.subject,
            ca: offer.ca,
            detail: offer.detail,
        };
        let entry = sequence.grants().record_credential(request).await?.into_inner();
        let intent = Recorded {
            user,
            _standing: standing,
            gateway: grant.gateway.consumer_key,
            terms,
            entry,
        };
        Ok(Opening::Recorded { intent, attempt_id: None })
    }

    async fn sign(&self, recorded: &Recorded, _: &mut Vec<Unfinished>) -> Result<String, Fault> {
        let credential = self.signer.sign(recorded).await.map_err(Fault::internal)?;
        self.signer.check(&credential, recorded).map_err(Fault::internal)?;
        Ok(credential)
    }

    async fn record_result(
        &self,
        _: Recorded,
        result: Result<String, Fault>,
        _: Vec<Unfinished>,
    ) -> Result<String, Fault> {
        result
    }
}
