//! What has matched its seal. Only this folder can make either.

use std::{fmt::Write, ops::Deref, sync::Arc};

use aws_lc_rs::signature::Ed25519KeyPair;
use gatepass_model::{
    GrantId, Lifetime, Scope, Terms, Username,
    grant::{Grant, GrantRecord},
    oauth2::TokenSecret,
    request::Purpose,
    sign_in::Authentication,
    text::non_empty,
};
use gatepass_proto::{Fault, convert::required, transactions as pb};
use gatepass_secrets::token;

use super::{SealedGrant, SealingKeys};

/// What the transactions service says of a code or a token.
pub(crate) struct StoredGrant {
    pub grant: Grant,
    pub token_scope: Scope,
    pub seal: Vec<u8>,
    pub(super) nonce: Option<String>,
}

/// A grant that matches its seal, for a code or token that was made for it.
pub(crate) struct CheckedGrant {
    pub(super) grant: Grant,
    pub(super) token_scope: Scope,
    pub(super) nonce: Option<String>,
    pub(super) seal: Option<SealedGrant>,
}

/// A request as its user was shown it.
pub(crate) struct CheckedRequest {
    pub(super) purpose: Purpose,
    pub(super) sealed: Option<(Terms, Arc<SealingKeys>)>,
}

impl StoredGrant {
    pub fn new(
        grant: Option<pb::Grant>,
        token_scope: Option<pb::Scope>,
        seal: Vec<u8>,
    ) -> Result<Self, Fault> {
        let grant = required("grant", grant).map_err(Fault::internal)?;
        let token_scope = required("scope", token_scope).map_err(Fault::internal)?;
        Ok(Self { grant, token_scope, seal, nonce: None })
    }

    pub fn with_nonce(self, nonce: String) -> Self {
        Self { nonce: non_empty(nonce), ..self }
    }
}

impl CheckedGrant {
    /// It may be narrower than the grant's.
    pub fn token_scope(&self) -> &Scope {
        &self.token_scope
    }

    /// Only the ID token that answers a code has one.
    pub fn nonce(&self) -> Option<&str> {
        self.nonce.as_deref()
    }

    pub fn terms(&self) -> Option<&Terms> {
        Some(&self.seal.as_ref()?.terms)
    }

    /// The longest X.509 lifetime that the sign-in page named.
    pub fn max_lifetime(&self) -> Option<Lifetime> {
        Some(self.seal.as_ref()?.record.max_lifetime)
    }

    /// Returns `None` unless it is a computer's, and has a seal.
    pub fn clusters_key(&self) -> anyhow::Result<Option<Ed25519KeyPair>> {
        let seal = self.seal.as_ref().filter(|_| self.client.binding().is_some());
        seal.map(SealedGrant::clusters_key).transpose()
    }

    /// Ties a new token to this grant.
    pub fn tag(&self, secret: &TokenSecret, expires_at: Option<i64>) -> String {
        self.seal.as_ref().map_or_else(String::new, |seal| seal.tag(secret, expires_at))
    }
}

impl Deref for CheckedGrant {
    type Target = Grant;

    fn deref(&self) -> &Grant {
        &self.grant
    }
}

impl CheckedRequest {
    pub fn purpose(&self) -> &Purpose {
        &self.purpose
    }

    pub fn terms(&self) -> Option<&Terms> {
        Some(&self.sealed.as_ref()?.0)
    }

    /// Adds the id and the seal of the grant that this request asks for, if it asks for one.
    pub fn seal_grant(
        &self,
        approver: &Username,
        how: Authentication,
        verifier_hash: &[u8],
        now: i64,
    ) -> anyhow::Result<Authentication> {
        let (Purpose::Oauth2(request), Some((terms, keys))) = (&self.purpose, &self.sealed) else {
            return Ok(how);
        };
        let id = GrantId::from(token::random());
        let record = GrantRecord::new(
            id.clone(),
            request.clone(),
            approver.clone(),
            &how,
            verifier_hash.to_vec(),
            now,
        );
        let seal = SealedGrant::approved(record, terms.clone()).seal(keys.in_use())?;
        let mut detail = how.detail;
        for id in request.authorization.scope.clusters() {
            if let Some(ssh) = terms.ssh(&id).filter(|ssh| ssh.confinement.is_confined()) {
                write!(detail, " Confined on {id}: {}.", ssh.confinement)?;
            }
        }
        Ok(Authentication { grant_seal: Some((id, seal)), detail, ..how })
    }
}
