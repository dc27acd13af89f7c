//! What a caller has shown for a grant that stands.

use gatepass_model::{Permission, Scope, grant::GrantError, oauth2::TokenSecret};
use gatepass_server::Time;
use sea_orm::ConnectionTrait;

use crate::{
    api::Reply,
    store::{AccessTokens, Grants, StoredAccessToken, StoredGrant},
};

/// The fields of a request, of which one is set.
#[derive(Clone, Copy, Default)]
pub(super) struct Shown<'a> {
    pub access_token: &'a str,
    pub refresh_token: &'a str,
    pub grant_id: &'a str,
}

pub(super) enum Subject {
    AccessToken(StoredAccessToken),
    /// Nothing is used up.
    Grant(StoredGrant),
}

impl Shown<'_> {
    /// An old refresh token is not known, and changes nothing.
    pub async fn find(self, db: &impl ConnectionTrait, time: Time) -> Reply<Subject> {
        let stored = if !self.refresh_token.is_empty() {
            let token = TokenSecret::parse(self.refresh_token);
            let would_renew = |stored: &StoredGrant| {
                stored.refresh_tokens.as_ref().is_some_and(|tokens| tokens.is_good(&token, time))
            };
            Grants(db).by_refresh_token(&token).await?.filter(would_renew)
        } else if !self.grant_id.is_empty() {
            Grants(db).by_id(self.grant_id).await?
        } else {
            let token = TokenSecret::parse(self.access_token);
            return AccessTokens(db).live(&token, time.now).await.map(Subject::AccessToken);
        };
        let stored = stored.ok_or(GrantError::Unknown)?;
        stored.check_live(time.now)?;
        Ok(Subject::Grant(stored))
    }
}

impl Subject {
    pub fn stored(&self) -> &StoredGrant {
        match self {
            Self::AccessToken(token) => &token.grant,
            Self::Grant(stored) => stored,
        }
    }

    pub fn scope(&self) -> &Scope {
        match self {
            Self::AccessToken(token) => &token.scope,
            Self::Grant(stored) => &stored.grant.scope,
        }
    }

    pub fn require(&self, permission: Permission) -> Result<(), GrantError> {
        if self.scope().has(&permission) { Ok(()) } else { Err(GrantError::Lacks(permission)) }
    }
}
