//! What a user is asked to approve.

use std::net::IpAddr;

use crate::{
    Lifetime, Scope, Terms, Username,
    ledger::{ClientRef, Parties},
    personal::Computer,
};

/// All that a user is asked to approve.
#[derive(Clone, Debug)]
pub struct ApprovalRequest {
    pub purpose: Purpose,
    /// The client's, when it asked.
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
    pub gateway: ClientRef,
    pub gateway_address: IpAddr,
    pub callback: String,
    /// PKCS#10.
    pub der: Vec<u8>,
    pub lifetime: Lifetime,
}

#[derive(Clone, Debug)]
pub struct AuthorizationRequest {
    pub client: ClientRef,
    /// The redirect URI, with `state` and `iss` added. It is empty in the device flow.
    pub callback: String,
    pub authorization: Authorization,
    /// The gateway names a lifetime only after the sign-in, so the user approves the longest.
    pub max_lifetime: Lifetime,
    pub device: Option<DeviceCodes>,
}

/// What a gateway asks for over OAuth 2.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Authorization {
    pub scope: Scope,
    /// The account to act as, in lower case, unless it is the approver's own.
    pub run_as: Option<Username>,
    pub redirect_uri: String,
    /// PKCE, by the method S256.
    pub code_challenge: Option<String>,
    /// For the ID token.
    pub nonce: Option<String>,
    /// Set exactly when the scope allows renewal.
    pub renew_until: Option<i64>,
    /// Set for a personal grant.
    pub computer: Option<Box<Computer>>,
    pub freshness: Freshness,
}

/// A client's demand for a recent sign-in (OpenID Connect Core §3.1.2.1). A password is always typed
/// anew, so it matters only at a campus.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Freshness {
    pub prompt_login: bool,
    /// In seconds before `asked_at`.
    pub max_age: Option<u32>,
    pub asked_at: i64,
}

impl Freshness {
    /// The earliest sign-in that will do. Returns `None` if any will.
    pub fn earliest(self) -> Option<i64> {
        let age = if self.prompt_login { Some(0) } else { self.max_age };
        age.map(|age| self.asked_at.saturating_sub(age.into()))
    }
}

/// The two codes of the device flow. The first takes the verifier's place as the authorization code.
#[derive(Clone, Debug)]
pub struct DeviceCodes {
    pub device_code_hash: Vec<u8>,
    pub user_code_hash: Vec<u8>,
}

impl Purpose {
    pub fn client(&self) -> Option<&ClientRef> {
        match self {
            Self::Oauth1(request) => Some(&request.gateway),
            Self::Oauth2(request) => Some(&request.client),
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

    pub fn run_as(&self) -> Option<&Username> {
        self.authorization()?.run_as.as_ref()
    }

    pub fn freshness(&self) -> Freshness {
        self.authorization().map(|it| it.freshness).unwrap_or_default()
    }

    pub fn is_for_device(&self) -> bool {
        matches!(self, Self::Oauth2(request) if request.device.is_some())
    }

    /// The longest X.509 lifetime that the sign-in page names.
    pub fn lifetime(&self) -> Option<Lifetime> {
        match self {
            Self::Oauth1(request) => Some(request.lifetime),
            Self::Oauth2(request) => Some(request.max_lifetime),
            Self::Account => None,
        }
    }

    #[must_use]
    pub fn no_longer_than(mut self, limit: Lifetime) -> Self {
        match &mut self {
            Self::Oauth1(CertificateRequest { lifetime, .. })
            | Self::Oauth2(AuthorizationRequest { max_lifetime: lifetime, .. }) => {
                *lifetime = limit.min(*lifetime);
            }
            Self::Account => {}
        }
        self
    }

    /// What the ledger says of the client.
    pub fn parties(&self) -> Parties {
        let gateway_address = match self {
            Self::Oauth1(request) => Some(request.gateway_address),
            Self::Oauth2(request) => {
                request.authorization.computer.as_ref().map(|computer| computer.address)
            }
            Self::Account => None,
        };
        let (gateway, run_as) = (self.client().cloned(), self.run_as().cloned());
        Parties { run_as, gateway, gateway_address, ..Parties::default() }
    }
}
