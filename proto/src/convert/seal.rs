use gatepass_model::{
    Invalid, address,
    gateway::{GatewayRef, Terms},
    grant::{Code, Grant, GrantRecord},
    text::non_empty,
    transaction::{
        ApprovalRequest, AuthorizationRequest, CertificateRequest, DeviceCodes, Purpose,
    },
};

use super::{missing, or_empty, or_zero, required, required_lifetime};
use crate::{issuer::SealedRequest, transactions as pb};

pub fn terms_to_text(terms: &Terms) -> String {
    serde_json::json!(terms).to_string()
}

pub fn terms_from_text(text: &str) -> Result<Terms, Invalid> {
    serde_json::from_str(text).map_err(|_| missing("terms"))
}

impl From<ApprovalRequest> for SealedRequest {
    fn from(ApprovalRequest { purpose, terms, expires_at }: ApprovalRequest) -> Self {
        let message = Self {
            expires_at,
            terms: terms_to_text(&terms),
            purpose: pb::Purpose::from(&purpose).into(),
            consumer_key: or_empty(purpose.gateway().map(|gateway| &gateway.consumer_key)),
            gateway_name: or_empty(purpose.gateway().map(|gateway| &gateway.name)),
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

impl TryFrom<SealedRequest> for ApprovalRequest {
    type Error = Invalid;

    fn try_from(message: SealedRequest) -> Result<Self, Invalid> {
        let kind = message.purpose();
        let gateway = message
            .consumer_key
            .parse()
            .map(|consumer_key| GatewayRef { consumer_key, name: message.gateway_name });
        let lifetime = required_lifetime(message.lifetime_seconds);
        let purpose = match kind {
            pb::Purpose::Oauth1 => Purpose::Oauth1(CertificateRequest {
                gateway: gateway?,
                gateway_address: address::parse(&message.gateway_address)?,
                callback: message.callback,
                der: message.certificate_request,
                lifetime: lifetime?,
            }),
            pb::Purpose::Oauth2 | pb::Purpose::Device => Purpose::Oauth2(AuthorizationRequest {
                gateway: gateway?,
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
            terms: terms_from_text(&message.terms)?,
            expires_at: message.expires_at,
        })
    }
}

impl From<GrantRecord> for pb::GrantRecord {
    fn from(
        GrantRecord { grant, max_lifetime, code, code_hash, family_hash }: GrantRecord,
    ) -> Self {
        Self {
            grant: Some(grant.into()),
            max_lifetime_seconds: max_lifetime.seconds(),
            code_hash,
            redirect_uri: code.redirect_uri,
            code_challenge: or_empty(code.challenge),
            nonce: or_empty(code.nonce),
            family_hash: family_hash.unwrap_or_default(),
        }
    }
}

impl TryFrom<pb::GrantRecord> for GrantRecord {
    type Error = Invalid;

    fn try_from(message: pb::GrantRecord) -> Result<Self, Invalid> {
        let grant: Grant = required("grant", message.grant)?;
        Ok(Self {
            max_lifetime: required_lifetime(message.max_lifetime_seconds)?,
            code: Code {
                made_at: grant.created_at,
                redirect_uri: message.redirect_uri,
                challenge: non_empty(message.code_challenge),
                nonce: non_empty(message.nonce),
            },
            code_hash: message.code_hash,
            family_hash: Some(message.family_hash).filter(|hash| !hash.is_empty()),
            grant,
        })
    }
}
