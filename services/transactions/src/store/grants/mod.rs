//! OAuth 2 grants. Making one and ending one both write to the ledger.

mod clusters;
mod ending;
mod notices;
mod owners;
mod refresh;
mod table;
mod which;

use std::ops::Deref;

pub use ending::Ending;
use gatepass_database::{DbTransaction, damaged, delete_in_batches, insert, serialize_on};
use gatepass_model::{
    ClusterId, GrantId, Invalid, Username,
    grant::{CODE_LIFE, Grant, GrantError, GrantRecord, SSH_SKEW},
    ledger::{Entry, EntryKind, Parties},
    oauth2::TokenSecret,
    paging::MAX_PAGE_SIZE,
    request::AuthorizationRequest,
    sign_in::Authentication,
    text::non_empty,
    time,
};
use gatepass_proto::convert::or_empty;
use gatepass_secrets::token;
use gatepass_store::ServiceError;
pub use notices::NewGrant;
use prost::Message;
pub use refresh::RefreshTokens;
use sea_orm::{
    ActiveValue::Set,
    QueryOrder, QuerySelect,
    entity::prelude::*,
    sea_query::{all, any},
};
use table::{ActiveModel, Column, Entity, Model};
pub use which::Which;
use which::revocable;

use super::{Ledger, caps::Party};

pub struct Grants<'a, C>(pub &'a C);

/// A grant, with what only this service knows of it.
pub struct StoredGrant {
    pub record: GrantRecord,
    /// Empty if it has none.
    pub seal: Vec<u8>,
    pub parties: Parties,
    /// Absent until the code has been used.
    pub refresh_tokens: Option<RefreshTokens>,
    pub ended: bool,
    /// The database was restored, and the grant has not been renewed since.
    pub restored: bool,
    /// Those that the user approved, and that the grant lacks because of their groups.
    pub closed_clusters: Vec<ClusterId>,
}

impl Deref for StoredGrant {
    type Target = GrantRecord;

    fn deref(&self) -> &GrantRecord {
        &self.record
    }
}

impl StoredGrant {
    pub fn check_live(&self, now: i64) -> Result<(), GrantError> {
        match (self.ended, now < self.grant.expires_at) {
            (true, _) => Err(GrantError::Ended),
            (false, false) => Err(GrantError::Expired),
            (false, true) => Ok(()),
        }
    }
}

impl<C: ConnectionTrait> Grants<'_, C> {
    pub async fn by_id(&self, id: &str) -> Result<Option<StoredGrant>, DbErr> {
        self.one(Column::Id.eq(id)).await
    }

    pub async fn by_code(&self, code: &str) -> Result<Option<StoredGrant>, DbErr> {
        self.one(Column::CodeHash.eq(token::hash(code))).await
    }

    /// It finds the grant of any token that was ever the grant's.
    pub async fn by_refresh_token(
        &self,
        token: &TokenSecret,
    ) -> Result<Option<StoredGrant>, DbErr> {
        self.one(Column::FamilyHash.eq(refresh::family_hash(token))).await
    }

    /// The ids that begin with these hexadecimal digits.
    pub async fn ids_from(&self, digits: &str) -> Result<Vec<GrantId>, DbErr> {
        let near = Column::Id.between(digits.to_owned(), format!("{digits}z"));
        let ids = Entity::find().select_only().column(Column::Id).filter(near).limit(16);
        Ok(ids.into_tuple::<String>().all(self.0).await?.iter().flat_map(|id| id.parse()).collect())
    }

    /// Each way in which a grant spells this name.
    pub async fn spellings(&self, name: &Username) -> Result<Vec<String>, DbErr> {
        let names = Entity::find().select_only().distinct().column(Column::Username);
        names.filter(Column::FoldedUsername.eq(name.folded())).into_tuple().all(self.0).await
    }

    /// Ended ones count too, for as long as they are in the log of revocations.
    pub(super) async fn count(&self, party: &Party, now: i64) -> Result<u64, DbErr> {
        let theirs = all![Column::ConsumerKey.eq(&party.client), Column::RevocableUntil.gt(now)]
            .add_option(party.user.as_ref().map(|name| Column::FoldedUsername.eq(name)));
        Entity::find().filter(theirs).count(self.0).await
    }

    /// Counts those whose tokens still work, and those of them that have no seal.
    pub async fn count_seals(&self, now: i64) -> Result<(i64, i64), DbErr> {
        let live = all![Column::Ended.eq(false), Column::ExpiresAt.gt(now)];
        let counts = Entity::find().select_only().filter(live);
        let counts =
            counts.expr_as(Column::Id.count(), "live").expr_as(Column::Seal.count(), "sealed");
        let (live, sealed): (i64, i64) = counts.into_tuple().one(self.0).await?.unwrap_or_default();
        Ok((live, live - sealed))
    }

    /// A page of those that stand, newest first, and the next page's token. An approval whose code was
    /// never used, and no longer can be, gives nobody anything.
    pub async fn list(
        &self,
        which: &[Which<'_>],
        page_token: &str,
        now: i64,
    ) -> Result<(Vec<StoredGrant>, String), ServiceError> {
        let is_of_use =
            any![Column::RefreshHash.is_not_null(), Column::CreatedAt.gt(now - CODE_LIFE)];
        let mut found = Entity::find().filter(revocable(which, now)).filter(is_of_use);
        if !page_token.is_empty() {
            let (at, id) = page_token.split_once('.').unwrap_or_default();
            let (at, id) =
                at.parse::<i64>().ok().zip(id.parse::<GrantId>().ok()).ok_or_else(|| {
                    Invalid::new("page_token", "That is not a page of this list.")
                })?;
            found = found.filter(any![
                Column::CreatedAt.lt(at),
                all![Column::CreatedAt.eq(at), Column::Id.gt(&*id)]
            ]);
        }
        let newest = found.order_by_desc(Column::CreatedAt).order_by_asc(Column::Id);
        let mut rows = newest.limit(u64::from(MAX_PAGE_SIZE) + 1).all(self.0).await?;
        let has_more = rows.len() > MAX_PAGE_SIZE as usize;
        rows.truncate(MAX_PAGE_SIZE as usize);
        let next =
            rows.last().filter(|_| has_more).map(|row| format!("{}.{}", row.created_at, row.id));
        Ok((rows.into_iter().map(read).collect::<Result<_, _>>()?, or_empty(next)))
    }

    /// Those of these ids whose grants have neither ended nor run out.
    pub async fn standing_among(&self, ids: Vec<String>, now: i64) -> Result<Vec<String>, DbErr> {
        let found = Entity::find().select_only().column(Column::Id).filter(Column::Id.is_in(ids));
        found.filter(revocable(&[], now)).into_tuple().all(self.0).await
    }

    /// Those whose tokens still work, by id.
    pub async fn live_after(
        &self,
        id: &str,
        count: u32,
        now: i64,
    ) -> Result<Vec<StoredGrant>, DbErr> {
        let live = all![Column::Id.gt(id), Column::Ended.eq(false), Column::ExpiresAt.gt(now)];
        let rows = Entity::find().filter(live).order_by_asc(Column::Id).limit(u64::from(count));
        rows.all(self.0).await?.into_iter().map(read).collect()
    }

    pub async fn sweep(&self, now: i64) -> Result<(), DbErr> {
        delete_in_batches::<Entity>(self.0, Column::Id, Column::RevocableUntil.lt(now - SSH_SKEW))
            .await
    }

    async fn one(&self, key: Expr) -> Result<Option<StoredGrant>, DbErr> {
        Entity::find().filter(key).one(self.0).await?.map(read).transpose()
    }
}

impl Grants<'_, DbTransaction> {
    /// `parties` says who signed in, and from where.
    pub async fn create(
        &self,
        request: AuthorizationRequest,
        username: &Username,
        code: &str,
        how: Authentication,
        parties: Parties,
        now: i64,
    ) -> Result<NewGrant, DbErr> {
        let (id, seal) = how.grant_seal.clone().unzip();
        let renewal = or_empty(
            request
                .authorization
                .renew_until
                .map(|end| format!(", renewable until {}", time::minute(end))),
        );
        let id = id.unwrap_or_else(|| token::random().into());
        let GrantRecord { grant, max_lifetime, code, code_hash, .. } =
            GrantRecord::new(id, request, username.clone(), &how, token::hash(code), now);
        let Grant { id, run_as, client, scope, profile, expires_at, .. } = grant;
        let (gateway, binding) = (client.to_ref(), client.binding());
        let closed_clusters = table::join(&how.closed_clusters);
        let closed = or_empty(
            non_empty(&closed_clusters)
                .map(|ids| format!(" The user is not in the group of: {ids}.")),
        );
        let tied = or_empty(binding.map(|binding| format!(" It is tied to {binding}.")));
        let (account, account_entry_id) = run_as.map(|it| (it.name, it.entry_id)).unzip();
        let as_whom = or_empty(account.as_ref().map(|name| format!(" as {name}")));
        let detail =
            format!("Grant {id}{as_whom} for {scope}{renewal}.{tied}{closed} {}", how.detail);
        let news = format!("{scope}{renewal}");
        let row = Model {
            id: id.to_string(),
            username: username.to_string(),
            folded_username: username.folded(),
            account: account.map(Into::into),
            account_entry_id,
            consumer_key: gateway.consumer_key.into(),
            gateway_name: gateway.name,
            user_address: or_empty(parties.user_address),
            method: how.method.as_ref().map(ToString::to_string),
            scope: scope.to_string(),
            closed_clusters,
            acr: or_empty(how.acr),
            entry_id: how.entry_id,
            full_name: profile.name,
            email: profile.email,
            contact: how.profile.email,
            subject: how.facts.subject,
            auth_time: how.facts.auth_time,
            password_changed: how.facts.password_changed.map(|it| it.micros),
            password_was_reset: how.facts.password_changed.is_some_and(|it| it.is_reset),
            source_network: binding
                .and_then(|binding| binding.source_network)
                .map(|network| network.to_string()),
            key_fingerprint: binding.map(|binding| binding.fingerprint.clone()),
            lifetime_seconds: max_lifetime.into(),
            code_hash,
            code_challenge: or_empty(code.challenge),
            redirect_uri: code.redirect_uri,
            nonce: or_empty(code.nonce),
            seal,
            family_hash: None,
            refresh_hash: None,
            used_refresh_tokens: None,
            ended: false,
            logged: false,
            restored: false,
            created_at: now,
            expires_at,
            revocable_until: expires_at,
        };
        let parties = Parties { grant: Some(id), ..parties };
        Ledger(self.0).append(Entry::new(now, EntryKind::Granted, parties, detail)).await?;
        insert(self.0, ActiveModel::from(row.clone())).await?;
        Ok(NewGrant { row, terms: news })
    }

    /// Other refreshes of this grant wait for the commit, and then see what this one did.
    pub async fn lock_by_refresh_token(
        &self,
        token: &TokenSecret,
    ) -> Result<Option<StoredGrant>, DbErr> {
        serialize_on(self.0, &refresh::family_hash(token)).await?;
        self.by_refresh_token(token).await
    }

    /// `newest` is the newest of `tokens`. False means that the grant has changed since it was read.
    #[must_use = "a lost race must not be reported as success"]
    pub async fn store_refresh_tokens(
        &self,
        stored: &StoredGrant,
        tokens: RefreshTokens,
        newest: &str,
    ) -> Result<bool, DbErr> {
        let as_read = match &stored.refresh_tokens {
            Some(before) if before.newest == tokens.newest => return Ok(true),
            Some(before) => Column::RefreshHash.eq(&*before.newest),
            None => Column::RefreshHash.is_null(),
        };
        let update = Entity::update_many().set(ActiveModel {
            family_hash: Set(Some(refresh::family_hash(newest))),
            refresh_hash: Set(Some(tokens.newest)),
            used_refresh_tokens: Set(Some(tokens.used.encode_to_vec())),
            restored: Set(false),
            ..ActiveModel::new()
        });
        let unchanged = all![Column::Id.eq(&*stored.grant.id), Column::Ended.eq(false), as_read];
        Ok(update.filter(unchanged).exec(self.0).await?.rows_affected == 1)
    }

    /// An exchange shows, as a refresh does, that its client has the newest token. It writes only once.
    pub async fn note_use(
        &self,
        stored: &StoredGrant,
        presented: &str,
        until: i64,
    ) -> Result<(), DbErr> {
        let Some(mut tokens) = stored.refresh_tokens.clone().filter(|it| it.is_newest(presented))
        else {
            return Ok(());
        };
        if !tokens.note_use(presented, until) && !stored.restored {
            return Ok(());
        }
        let update = Entity::update_many().set(ActiveModel {
            used_refresh_tokens: Set(Some(tokens.used.encode_to_vec())),
            restored: Set(false),
            ..ActiveModel::new()
        });
        let unchanged =
            all![Column::Id.eq(&*stored.grant.id), Column::RefreshHash.eq(tokens.newest)];
        update.filter(unchanged).exec(self.0).await.map(drop)
    }

    pub async fn store_seal(&self, id: &GrantId, seal: Vec<u8>) -> Result<(), DbErr> {
        let update = Entity::update_many().col_expr(Column::Seal, Expr::value(seal));
        update.filter(Column::Id.eq(&**id)).exec(self.0).await.map(drop)
    }

    /// Ties those of the user's grants that have no entry to this one.
    pub async fn tie(&self, username: &Username, entry_id: &str, now: i64) -> Result<(), DbErr> {
        let update = Entity::update_many().col_expr(Column::EntryId, Expr::value(entry_id));
        update
            .filter(revocable(&[Which::Named(username), Which::Entry(None)], now))
            .exec(self.0)
            .await
            .map(drop)
    }

    /// After a restore, a gateway may hold a newer refresh token than the database knows.
    pub async fn mark_restored(&self) -> Result<u64, DbErr> {
        let update = Entity::update_many().col_expr(Column::Restored, Expr::value(true));
        Ok(update.filter(Column::Ended.eq(false)).exec(self.0).await?.rows_affected)
    }
}

fn read(row: Model) -> Result<StoredGrant, DbErr> {
    row.try_into().map_err(damaged)
}
