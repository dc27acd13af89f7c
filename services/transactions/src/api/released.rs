//! The methods that earlier releases call. Each is an adapter over the one that has taken its place.

use gatepass_model::{
    ConsumerKey, CredentialKind, Lifetime, Permission, Scope, Terms,
    grant::{Grant, GrantError},
    personal::{Computer, POLL_INTERVAL},
};
use gatepass_proto::{
    convert::required,
    transactions::{self as pb, open_request::Sender},
};
use gatepass_secrets::token;

use super::{Access, Devices, Flow, Issuing, Reply};

impl Flow {
    pub async fn begin(&self, old: pb::BeginRequest) -> Reply<pb::BeginResponse> {
        let signed: pb::SignedRequest = required("signed", old.signed)?;
        let [requested, limit] =
            [old.lifetime_seconds, old.max_lifetime_seconds].map(Lifetime::from_seconds);
        let request = pb::ApprovalRequest {
            consumer_key: signed.consumer_key.clone(),
            client_name: old.gateway_name,
            gateway_address: signed.address.clone(),
            callback: old.callback,
            certificate_request: old.certificate_request,
            lifetime_seconds: self.lifetimes.grant(requested, limit).seconds(),
            ..blank(pb::Purpose::Oauth1)
        };
        let token = self.open_as(request, old.token, old.seal, Sender::Signed(signed)).await?;
        Ok(pb::BeginResponse { token })
    }

    pub async fn begin_authorization(
        &self,
        old: pb::BeginAuthorizationRequest,
    ) -> Reply<pb::BeginAuthorizationResponse> {
        let limit = Lifetime::from_seconds(old.max_lifetime_seconds);
        let request = pb::ApprovalRequest {
            consumer_key: old.consumer_key,
            client_name: old.gateway_name,
            callback: old.callback,
            authorization: old.authorization,
            lifetime_seconds: self.lifetimes.longest(limit).seconds(),
            ..blank(pb::Purpose::Oauth2)
        };
        let token =
            self.open_as(request, old.token, old.seal, Sender::Address(old.address)).await?;
        Ok(pb::BeginAuthorizationResponse { token })
    }

    pub async fn begin_account(
        &self,
        old: pb::BeginAccountRequest,
    ) -> Reply<pb::BeginAccountResponse> {
        let (request, sender) = (blank(pb::Purpose::Account), Sender::Address(old.address));
        Ok(pb::BeginAccountResponse {
            token: self.open_as(request, old.token, old.seal, sender).await?,
        })
    }

    /// Makes a token if it is given none.
    async fn open_as(
        &self,
        request: pb::ApprovalRequest,
        token: String,
        seal: Vec<u8>,
        sender: Sender,
    ) -> Reply<String> {
        let token = if token.is_empty() { token::secret() } else { token };
        let (request, sender) = (Some(request), Some(sender));
        self.open(pb::OpenRequest { request, token: token.clone(), seal, sender }).await?;
        Ok(token)
    }
}

impl Devices {
    pub async fn begin_device(
        &self,
        old: pb::BeginDeviceRequest,
    ) -> Reply<pb::BeginDeviceResponse> {
        let computer = old.authorization.as_ref().and_then(|it| it.computer.clone());
        let computer: Computer = required("computer", computer)?;
        let request = pb::ApprovalRequest {
            consumer_key: ConsumerKey::COMPUTERS.to_owned(),
            client_name: computer.label(),
            authorization: old.authorization,
            lifetime_seconds: self.flow.lifetimes.longest(None).seconds(),
            device_code_hash: old.device_code_hash,
            user_code_hash: old.user_code_hash,
            ..blank(pb::Purpose::Device)
        };
        let sender = Sender::Address(computer.address.to_string());
        self.flow.open_as(request, String::new(), old.seal, sender).await?;
        Ok(pb::BeginDeviceResponse { interval: POLL_INTERVAL })
    }
}

impl Access {
    /// This service cannot check a seal, so the answer is only the store's word.
    pub async fn identify(&self, old: pb::IdentifyRequest) -> Reply<pb::IdentifyResponse> {
        let request = pb::InspectRequest { access_token: old.access_token, ..Default::default() };
        let found = self.issuing.inspect(request).await?;
        let (grant, scope): (Grant, Scope) =
            (required("grant", found.grant)?, required("scope", found.scope)?);
        if !scope.has(&Permission::OPENID) {
            return Err(GrantError::Lacks(Permission::OPENID).into());
        }
        Ok(pb::IdentifyResponse {
            username: grant.approver.into(),
            consumer_key: grant.client.to_ref().consumer_key.into(),
            profile: Some(grant.profile.within(&scope).into()),
        })
    }
}

impl Issuing {
    pub async fn record_ssh_certificate(
        &self,
        old: pb::RecordSshCertificateRequest,
    ) -> Reply<pb::RecordSshCertificateResponse> {
        let request = pb::RecordCredentialRequest {
            holder: old.holder,
            access_token: old.access_token,
            lifetime_seconds: old.lifetime_seconds,
            kind: CredentialKind::Ssh.to_string(),
            subject: old.fingerprint,
            detail: old.detail,
            ..Default::default()
        };
        let pb::RecordCredentialResponse { entry_id, serial, not_before, not_after } =
            self.record_credential(request).await?;
        Ok(pb::RecordSshCertificateResponse { entry_id, serial, not_before, not_after })
    }
}

fn blank(purpose: pb::Purpose) -> pb::ApprovalRequest {
    pb::ApprovalRequest {
        purpose: purpose.into(),
        terms: Some(Terms::default().into()),
        ..Default::default()
    }
}
