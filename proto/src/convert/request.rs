use gatepass_model::{
    Invalid, Permission, Scope, address,
    ledger::ClientRef,
    request::{
        ApprovalRequest, Authorization, AuthorizationRequest, CertificateRequest, DeviceCodes,
        Freshness, Purpose,
    },
    text::non_empty,
};

use super::{
    missing, optional, optional_time, or_empty, or_zero, required, required_lifetime, sealed_terms,
};
use crate::transactions as pb;

impl From<ApprovalRequest> for pb::ApprovalRequest {
    fn from(ApprovalRequest { purpose, terms, expires_at }: ApprovalRequest) -> Self {
        let message = Self {
            expires_at,
            terms: Some(terms.into()),
            purpose: pb::Purpose::from(&purpose).into(),
            consumer_key: or_empty(purpose.client().map(|client| &client.consumer_key)),
            client_name: or_empty(purpose.client().map(|client| &client.name)),
            callback: or_empty(purpose.callback()),
            lifetime_seconds: or_zero(purpose.lifetime()),
            ..Self::default()
        };
        match purpose {
            Purpose::Oauth1(request) => Self {
                gateway_address: request.gateway_address.to_string(),
                certificate_request: request.der,
                ..message
            },
            Purpose::Oauth2(request) => {
                let codes =
                    request.device.map(|codes| (codes.device_code_hash, codes.user_code_hash));
                let (device_code_hash, user_code_hash) = codes.unwrap_or_default();
                let authorization = Some(request.authorization.into());
                Self { authorization, device_code_hash, user_code_hash, ..message }
            }
            Purpose::Account => message,
        }
    }
}

impl TryFrom<pb::ApprovalRequest> for ApprovalRequest {
    type Error = Invalid;

    fn try_from(message: pb::ApprovalRequest) -> Result<Self, Invalid> {
        let kind = message.purpose();
        let client = message
            .consumer_key
            .parse()
            .map(|consumer_key| ClientRef { consumer_key, name: message.client_name });
        let lifetime = required_lifetime(message.lifetime_seconds);
        let purpose = match kind {
            pb::Purpose::Oauth1 => Purpose::Oauth1(CertificateRequest {
                gateway: client?,
                gateway_address: address::parse(&message.gateway_address)?,
                callback: message.callback,
                der: message.certificate_request,
                lifetime: lifetime?,
            }),
            pb::Purpose::Oauth2 | pb::Purpose::Device => Purpose::Oauth2(AuthorizationRequest {
                client: client?,
                callback: message.callback,
                authorization: required("authorization", message.authorization)?,
                max_lifetime: lifetime?,
                device: (kind == pb::Purpose::Device).then_some(DeviceCodes {
                    device_code_hash: message.device_code_hash,
                    user_code_hash: message.user_code_hash,
                }),
            }),
            pb::Purpose::Account => Purpose::Account,
            pb::Purpose::Unspecified => return Err(missing("purpose")),
        };
        Ok(Self {
            purpose,
            terms: sealed_terms(message.terms, &message.released_terms)?,
            expires_at: message.expires_at,
        })
    }
}

impl From<Authorization> for pb::Authorization {
    fn from(authorization: Authorization) -> Self {
        Self {
            scope: Some(authorization.scope.into()),
            run_as: or_empty(authorization.run_as),
            redirect_uri: authorization.redirect_uri,
            code_challenge: or_empty(authorization.code_challenge),
            nonce: or_empty(authorization.nonce),
            renew_until: authorization.renew_until.unwrap_or(0),
            computer: authorization.computer.map(|computer| (*computer).into()),
            freshness: Some(authorization.freshness.into()),
        }
    }
}

impl TryFrom<pb::Authorization> for Authorization {
    type Error = Invalid;

    fn try_from(message: pb::Authorization) -> Result<Self, Invalid> {
        let scope: Scope = required("scope", message.scope)?;
        let end = || optional_time(message.renew_until).ok_or_else(|| missing("renew_until"));
        Ok(Self {
            renew_until: scope.has(&Permission::RENEWAL).then(end).transpose()?,
            scope,
            run_as: optional(&message.run_as)?,
            redirect_uri: message.redirect_uri,
            code_challenge: non_empty(message.code_challenge),
            nonce: non_empty(message.nonce),
            computer: message.computer.map(TryInto::try_into).transpose()?.map(Box::new),
            freshness: message.freshness.unwrap_or_default().into(),
        })
    }
}

impl From<&Purpose> for pb::Purpose {
    fn from(purpose: &Purpose) -> Self {
        match purpose {
            Purpose::Oauth1(_) => Self::Oauth1,
            Purpose::Oauth2(request) if request.device.is_some() => Self::Device,
            Purpose::Oauth2(_) => Self::Oauth2,
            Purpose::Account => Self::Account,
        }
    }
}

impl From<Freshness> for pb::Freshness {
    fn from(Freshness { prompt_login, max_age, asked_at }: Freshness) -> Self {
        Self { prompt_login, max_age, asked_at }
    }
}

impl From<pb::Freshness> for Freshness {
    fn from(pb::Freshness { prompt_login, max_age, asked_at }: pb::Freshness) -> Self {
        Self { prompt_login, max_age, asked_at }
    }
}
