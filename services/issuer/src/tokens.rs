//! OAuth 2: tokens for a code or a refresh token, and certificates for an access token.

use gatepass_model::text;
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault, Reason,
    issuer::{
        GetCertificateRequest, GetSshCertificateRequest, RedeemRequest, RedeemResponse,
        redeem_request,
    },
    registry::LookupResponse,
    transactions::{
        self as pb, Client, CloseIssueRequest, Holder, InspectRequest, OpenIssueRequest,
        RecordSshCertificateRequest,
    },
};
use tokio::time::Instant;

use crate::{Issuer, Proof, attempts, ca::Order, proof::VerifiedUser, slots::MAX_WAIT, ssh};

impl Issuer {
    pub(crate) async fn redeem(&self, request: RedeemRequest) -> Result<RedeemResponse, Fault> {
        let signer = self.id_tokens.as_ref().ok_or_else(|| off("OAuth 2"))?;
        let (holder, _) = self.holder(request.client).await?;
        let proof = request.proof.map(|proof| match proof {
            redeem_request::Proof::Code(code) => pb::redeem_request::Proof::Code(code),
            redeem_request::Proof::Refresh(refresh) => pb::redeem_request::Proof::Refresh(refresh),
        });
        let pb::RedeemResponse { tokens, grant, nonce } =
            self.grants().redeem(pb::RedeemRequest { holder, proof }).await?.into_inner();
        let openid =
            tokens.as_ref().and_then(|tokens| tokens.scope).is_some_and(|scope| scope.openid);
        let id_token =
            grant.filter(|_| openid).map(|grant| signer.sign(&grant, &nonce)).transpose();
        Ok(RedeemResponse {
            tokens,
            id_token: id_token.map_err(Fault::internal)?.unwrap_or_default(),
        })
    }

    /// Gives the chain as PEM.
    pub(crate) async fn get_certificate(
        &self,
        request: GetCertificateRequest,
    ) -> Result<String, Fault> {
        if !self.features.oauth2.as_ref().is_some_and(|oauth2| oauth2.getcert) {
            return Err(off("X.509 certificates over OAuth 2"));
        }
        let checked = CheckedCsr::from_der(request.certificate_request)
            .map_err(|error| Fault::invalid("certreq", text::sentence(error)))?;
        let slot = self.slots.take(Instant::now() + MAX_WAIT).await?;
        let (holder, gateway) = self.holder(request.client).await?;
        let lifetime_seconds = self.features.lifetimes.grant(request.lifetime_seconds, 0);
        let opening =
            OpenIssueRequest { holder, access_token: request.access_token, lifetime_seconds };
        let opened = self.grants().open_issue(opening).await?.into_inner();
        let _lease = self.attempts.hold(&opened.attempt_id);

        let mut unfinished = Vec::new();
        let not_after = (opened.not_after != 0).then_some(opened.not_after);
        let order = Order { request: checked, lifetime: opened.lifetime_seconds, not_after };
        let mut result = match VerifiedUser::by_access_token(&opened) {
            Ok(user) => {
                Box::pin(self.fill(order, &Proof::Verified(user), gateway, &mut unfinished)).await
            }
            Err(fault) => Err(fault),
        };
        slot.leave(result.as_ref().err()).await;

        let chain_pem = result
            .as_mut()
            .map(|issued| std::mem::take(&mut issued.chain_pem))
            .map_err(|fault| fault.clone());
        let closing = CloseIssueRequest {
            attempt_id: opened.attempt_id,
            grant: opened.grant,
            issued: result.ok(),
            unfinished,
        };
        attempts::persist(|| async { self.grants().close_issue(closing.clone()).await }).await?;
        chain_pem
    }

    /// Gives the certificate's line.
    pub(crate) async fn get_ssh_certificate(
        &self,
        request: GetSshCertificateRequest,
    ) -> Result<String, Fault> {
        let ssh_ca = self.ssh.as_ref().ok_or_else(|| off("SSH certificates"))?;
        let key = ssh::UserKey::find(&request.public_key)
            .map_err(|error| Fault::invalid("public_key", text::sentence(error)))?;
        let (holder, gateway) = self.holder(request.client).await?;
        let settings = gateway.settings.unwrap_or_default();
        let Some(restrictions) = settings.ssh.filter(|ssh| ssh.enabled) else {
            return Err(Fault::new(
                Reason::ScopeMissing,
                "Staff have not allowed this gateway SSH certificates.",
            ));
        };
        let access_token = request.access_token;
        let inspected =
            self.grants().inspect(InspectRequest { access_token: access_token.clone() }).await?;
        let grant = inspected.into_inner().grant.unwrap_or_default();
        let principal = ssh_ca.principal(&grant.username)?;

        let record = RecordSshCertificateRequest {
            holder,
            access_token,
            lifetime_seconds: ssh_ca
                .lifetimes()
                .grant(request.lifetime_seconds, settings.max_lifetime_seconds),
            fingerprint: key.fingerprint(),
            detail: ssh::describe(&restrictions),
        };
        let entry = self.grants().record_ssh_certificate(record).await?.into_inner();
        ssh_ca
            .sign(key, principal, &grant.consumer_key, &restrictions, entry)
            .await
            .map_err(Fault::internal)
    }

    async fn holder(
        &self,
        client: Option<Client>,
    ) -> Result<(Option<Holder>, LookupResponse), Fault> {
        let gateway = self
            .approved_gateway(client.as_ref().map_or("", |client| &client.consumer_key))
            .await?;
        let days = gateway.settings.as_ref().map_or(0, |settings| settings.renewal_days);
        Ok((Some(Holder { client, renewal_days: self.features.renewal_days(days) }), gateway))
    }
}

fn off(what: &str) -> Fault {
    Fault::new(Reason::NotOffered, format!("This site does not offer {what}."))
}
