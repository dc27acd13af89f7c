use std::net::IpAddr;

use crate::{
    Lifetime,
    gateway::{GatewayRef, Terms},
    grant::Authorization,
    ledger::Parties,
};

/// All that a user is asked to approve.
#[derive(Clone, Debug)]
pub struct ApprovalRequest {
    pub purpose: Purpose,
    /// The gateway's, when it asked.
    pub terms: Terms,
    pub expires_at: i64,
}

/// What a sign-in is for.
#[derive(Clone, Debug)]
pub enum Purpose {
    /// The CA signs the request as the user signs in.
    Oauth1(CertificateRequest),
    /// Signing in makes a grant, and the verifier is its authorization code.
    Oauth2(AuthorizationRequest),
    /// The user's own page. The verifier is that page's session.
    Account,
}

#[derive(Clone, Debug)]
pub struct CertificateRequest {
    pub gateway: GatewayRef,
    pub gateway_address: IpAddr,
    pub callback: String,
    /// PKCS#10.
    pub der: Vec<u8>,
    pub lifetime: Lifetime,
}

#[derive(Clone, Debug)]
pub struct AuthorizationRequest {
    pub gateway: GatewayRef,
    /// The redirect URI, with `state` and `iss` added. It is empty in the device flow.
    pub callback: String,
    pub authorization: Authorization,
    /// The gateway names a lifetime only after the sign-in, so the user approves the longest.
    pub max_lifetime: Lifetime,
    pub device: Option<DeviceCodes>,
}

/// The two codes of the device flow. The first takes the verifier's place as the authorization code.
#[derive(Clone, Debug)]
pub struct DeviceCodes {
    pub device_code_hash: Vec<u8>,
    pub user_code_hash: Vec<u8>,
}

impl Purpose {
    pub fn gateway(&self) -> Option<&GatewayRef> {
        match self {
            Self::Oauth1(request) => Some(&request.gateway),
            Self::Oauth2(request) => Some(&request.gateway),
            Self::Account => None,
        }
    }

    pub fn callback(&self) -> Option<&str> {
        match self {
            Self::Oauth1(request) => Some(&request.callback),
            Self::Oauth2(request) => Some(&request.callback),
            Self::Account => None,
        }
    }

    pub fn authorization(&self) -> Option<&Authorization> {
        match self {
            Self::Oauth2(request) => Some(&request.authorization),
            Self::Oauth1(_) | Self::Account => None,
        }
    }

    /// The longest X.509 lifetime that the sign-in page names.
    pub fn lifetime(&self) -> Option<Lifetime> {
        match self {
            Self::Oauth1(request) => Some(request.lifetime),
            Self::Oauth2(request) => Some(request.max_lifetime),
            Self::Account => None,
        }
    }

    /// What the ledger says of the gateway.
    pub fn parties(&self) -> Parties {
        let gateway_address = match self {
            Self::Oauth1(request) => Some(request.gateway_address),
            Self::Oauth2(request) => {
                request.authorization.computer.as_ref().map(|computer| computer.address)
            }
            Self::Account => None,
        };
        Parties { gateway: self.gateway().cloned(), gateway_address, ..Parties::default() }
    }
}
