//! Trading a code or a refresh token for new tokens.

use gatepass_database::DbTransaction;
use gatepass_model::{
    Scope,
    client::Holder,
    grant::{ACCESS_TOKEN_LIFE, GrantError, GrantRecord},
    oauth2::TokenSecret,
    text::non_empty,
};
use gatepass_proto::{convert::or_empty, transactions as pb};
use gatepass_secrets::token;

use crate::{
    api::Reply,
    store::{AccessTokens, Grants, Monitor, RefreshTokens, Signal, StoredGrant, Which},
};

pub struct Redeeming<'a> {
    pub db: &'a DbTransaction,
    pub monitor: &'a Monitor,
    pub holder: &'a Holder,
    pub now: i64,
}

impl Redeeming<'_> {
    pub async fn code(&self, code: pb::Code) -> Reply<pb::RedeemResponse> {
        let stored = self.held(Grants(self.db).by_code(&code.code).await?)?;
        let challenge =
            non_empty(&code.code_verifier).map(|verifier| token::pkce_challenge(verifier));
        // Anyone can be the public client, and a used code stays in the browser's history.
        if stored.grant.client.binding().is_some()
            && stored.refresh_tokens.is_some()
            && challenge != stored.code.challenge
        {
            return Err(GrantError::Unknown.into());
        }
        if stored.refresh_tokens.is_none() {
            stored.code.check(&code.redirect_uri, challenge.as_deref(), self.now)?;
            let end = stored.grant.end(self.holder.renewal_days, self.now)?;
            // They are made even for a grant that cannot renew, since they mark the code as used.
            let (tokens, first) = RefreshTokens::start();
            if Grants(self.db).store_refresh_tokens(&stored, tokens, &first).await? {
                let (scope, nonce) =
                    (stored.grant.scope.clone(), or_empty(stored.code.nonce.as_ref()));
                return Ok(pb::RedeemResponse {
                    nonce,
                    ..self.reply(stored, scope, first, end).await?
                });
            }
        }
        self.end_for_reuse(&stored, "authorization code").await
    }

    pub async fn refresh(&self, refresh: pb::Refresh, grace: i64) -> Reply<pb::RedeemResponse> {
        let presented = TokenSecret::parse(&refresh.refresh_token);
        let stored = self.held(Grants(self.db).lock_by_refresh_token(&presented).await?)?;
        let mut tokens = stored.refresh_tokens.clone().ok_or(GrantError::Unknown)?;
        let Some(newest) = tokens.renew(&presented, grace, self.now) else {
            return self.end_for_reuse(&stored, "refresh token").await;
        };
        // Many clients repeat the scope that they first asked for, with clusters that they did not get.
        let requested = refresh.scope.map(Scope::from).map(|requested| {
            let open = requested.clone().without_clusters(&stored.closed_clusters);
            if open.is_useful() { open } else { requested }
        });
        let scope = stored.grant.narrowed_to(requested)?;
        let end = stored.grant.end(self.holder.renewal_days, self.now)?;
        if !Grants(self.db).store_refresh_tokens(&stored, tokens, &newest).await? {
            return Err(GrantError::Ended.into());
        }
        AccessTokens(self.db).make_room(&stored.grant.id).await?;
        self.reply(stored, scope, newest, end).await
    }

    /// Passes only a live grant of the gateway that made the request.
    fn held(&self, stored: Option<StoredGrant>) -> Result<StoredGrant, GrantError> {
        let stored = stored.ok_or(GrantError::Unknown)?;
        stored.grant.check_held_by(&self.holder.client.consumer_key)?;
        stored.check_live(self.now)?;
        Ok(stored)
    }

    /// `renewal_end` is absent if the grant is not renewable.
    async fn reply(
        &self,
        StoredGrant { record: GrantRecord { grant, .. }, seal, .. }: StoredGrant,
        scope: Scope,
        refresh_token: String,
        renewal_end: Option<i64>,
    ) -> Reply<pb::RedeemResponse> {
        let expires_at = renewal_end.unwrap_or(grant.expires_at).min(self.now + ACCESS_TOKEN_LIFE);
        let seconds_to = |time: i64| u32::try_from(time - self.now).unwrap_or(0);
        let tokens = pb::Tokens {
            access_token: AccessTokens(self.db).add(&grant.id, &scope, expires_at).await?,
            expires_in: seconds_to(expires_at),
            scope: Some(scope.into()),
            refresh_token: or_empty(renewal_end.map(|_| refresh_token)),
            refresh_expires_in: renewal_end.map_or(0, seconds_to),
        };
        self.monitor.count(&grant.client.to_ref().consumer_key, Signal::Begun);
        Ok(pb::RedeemResponse {
            tokens: Some(tokens),
            grant: Some(grant.into()),
            nonce: String::new(),
            seal,
        })
    }

    /// RFC 9700 §4.14.2: one of its two users was a thief, and there is no telling which.
    async fn end_for_reuse<T>(
        &self,
        GrantRecord { grant, .. }: &GrantRecord,
        what: &'static str,
    ) -> Reply<T> {
        self.monitor.count(&grant.client.to_ref().consumer_key, Signal::Replay);
        Grants(self.db)
            .end(&[Which::Id(&grant.id)], None, &format!("its {what} was used twice"), self.now)
            .await?;
        Err(GrantError::Reused(what).into())
    }
}
