//! Trading a code or a refresh token for new tokens.

use gatepass_database::DbTransaction;
use gatepass_model::{
    Scope,
    client::Holder,
    grant::{ACCESS_TOKEN_LIFE, GrantError, GrantRecord},
    oauth2::TokenSecret,
    text::non_empty,
};
use gatepass_proto::{Fault, convert::or_empty, transactions as pb};
use gatepass_secrets::token;
use gatepass_server::Time;

use crate::{
    Context,
    api::Reply,
    store::{AccessTokens, Grants, Monitor, RefreshTokens, Signal, StoredGrant, Which},
};

pub struct Redeeming<'a> {
    pub db: &'a DbTransaction,
    pub context: &'a Context,
    pub monitor: &'a Monitor,
    pub holder: &'a Holder,
    pub time: Time,
}

pub enum Redeemed {
    Reply(Box<pb::RedeemResponse>),
    /// The grant has been ended, since this had been used before.
    Reused(&'static str),
}

impl Redeeming<'_> {
    pub async fn code(&self, code: pb::Code) -> Reply<Redeemed> {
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
            self.judge(|now| stored.code.check(&code.redirect_uri, challenge.as_deref(), now))?;
            let end = self.judge(|now| stored.grant.end(self.holder.renewal_days, now))?;
            // They are made even for a grant that cannot renew, since they mark the code as used.
            let (tokens, first) = RefreshTokens::start(&stored.grant.id);
            if Grants(self.db).store_refresh_tokens(&stored, tokens, &first).await? {
                let (scope, nonce) =
                    (stored.grant.scope.clone(), or_empty(stored.code.nonce.as_ref()));
                let reply = self.reply(stored, scope, first, end).await?;
                return Ok(Redeemed::Reply(pb::RedeemResponse { nonce, ..reply }.into()));
            }
        }
        self.end_for_reuse(&stored, "authorization code").await
    }

    pub async fn refresh(&self, refresh: pb::Refresh, check_first: bool) -> Reply<Redeemed> {
        let presented = TokenSecret::parse(&refresh.refresh_token);
        let stored = self.held(Grants(self.db).lock_by_refresh_token(&presented).await?)?;
        let mut tokens = stored.refresh_tokens.clone().ok_or(GrantError::Unknown)?;
        let grace = self.context.limits.refresh_grace_seconds.into();
        let newest = match tokens.renew(&presented, grace, self.time) {
            None if !presented.is_of_refresh_token() => return Err(GrantError::Unknown.into()),
            None if check_first => {
                let (grant, seal) = (Some(stored.record.grant.into()), stored.seal);
                return Ok(Redeemed::Reply(
                    pb::RedeemResponse { grant, seal, ..Default::default() }.into(),
                ));
            }
            // The backup knows of no token that was made after it. The first to come is believed.
            None if stored.restored => {
                tokens = RefreshTokens::from_newest(&presented);
                tokens.renew(&presented, grace, self.time)
            }
            newest => newest,
        };
        let Some(newest) = newest else {
            return self.end_for_reuse(&stored, "refresh token").await;
        };
        // Many clients repeat the scope that they first asked for, with clusters that they did not get.
        let requested = refresh.scope.map(Scope::from).map(|requested| {
            let open = requested.clone().without_clusters(&stored.closed_clusters);
            if open.is_useful() { open } else { requested }
        });
        let scope = stored.grant.narrowed_to(requested)?;
        let end = self.judge(|now| stored.grant.end(self.holder.renewal_days, now))?;
        if !Grants(self.db).store_refresh_tokens(&stored, tokens, &newest).await? {
            return Err(GrantError::Ended.into());
        }
        AccessTokens(self.db).make_room(&stored.grant.id).await?;
        Ok(Redeemed::Reply(self.reply(stored, scope, newest, end).await?.into()))
    }

    /// Passes only a live grant of the gateway that made the request.
    fn held(&self, stored: Option<StoredGrant>) -> Reply<StoredGrant> {
        let stored = stored.ok_or(GrantError::Unknown)?;
        stored.grant.check_held_by(&self.holder.client.consumer_key)?;
        self.judge(|now| stored.check_live(now))?;
        Ok(stored)
    }

    /// A gateway that hears of a grant's end throws its tokens away.
    fn judge<T>(&self, check: impl Fn(i64) -> Result<T, GrantError>) -> Reply<T> {
        let doubt = || Fault::unavailable("a grant has expired only by a clock that may be wrong");
        Ok(self.time.judge(check).ok_or_else(doubt)??)
    }

    /// `renewal_end` is absent if the grant is not renewable.
    async fn reply(
        &self,
        StoredGrant { record: GrantRecord { grant, .. }, seal, .. }: StoredGrant,
        scope: Scope,
        refresh_token: String,
        renewal_end: Option<i64>,
    ) -> Reply<pb::RedeemResponse> {
        let expires_at =
            renewal_end.unwrap_or(grant.expires_at).min(self.time.now + ACCESS_TOKEN_LIFE);
        let seconds_to = |time: i64| u32::try_from(time - self.time.now).unwrap_or(0);
        let tokens = pb::Tokens {
            access_token: AccessTokens(self.db)
                .add(&grant.id, &scope, expires_at, &self.context.name_key)
                .await?,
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
    async fn end_for_reuse(
        &self,
        GrantRecord { grant, .. }: &GrantRecord,
        what: &'static str,
    ) -> Reply<Redeemed> {
        self.monitor.count(&grant.client.to_ref().consumer_key, Signal::Replay);
        Grants(self.db)
            .end(
                &[Which::Id(&grant.id)],
                None,
                &format!("its {what} was used twice"),
                self.time.now,
            )
            .await?;
        Ok(Redeemed::Reused(what))
    }
}
