//! OAuth 2 access tokens. Each buys one credential of each kind for each cluster in its scope.

use gatepass_database::{DbTransaction, delete_in_batches, insert};
use gatepass_model::{ClusterAccess, GrantId, Scope, grant::GrantError, oauth2::TokenSecret};
use gatepass_secrets::token;
use gatepass_store::ServiceError;
use sea_orm::{
    ExprTrait, QueryOrder, QuerySelect, QueryTrait,
    entity::prelude::*,
    sea_query::{BinOper, Func},
};
use secrecy::{ExposeSecret, SecretString};

use super::{Grants, StoredGrant, containing};

/// A refresh can be repeated without end, and each repeat makes an access token.
const MAX_PER_GRANT: u64 = 200;

pub struct AccessTokens<'a, C>(pub &'a C);

/// An access token that has not expired, of a grant that has not ended.
pub struct StoredAccessToken {
    pub hash: Vec<u8>,
    pub grant: StoredGrant,
    pub scope: Scope,
    pub expires_at: i64,
}

impl<C: ConnectionTrait> AccessTokens<'_, C> {
    pub async fn live(
        &self,
        secret: &TokenSecret,
        now: i64,
    ) -> Result<StoredAccessToken, ServiceError> {
        let row = Entity::find_by_id(token::hash(&**secret)).one(self.0).await?;
        let row = row.filter(|row| now < row.expires_at).ok_or(GrantError::Unknown)?;
        let grant = Grants(self.0).by_id(&row.grant_id).await?.ok_or(GrantError::Unknown)?;
        grant.check_live(now)?;
        // The grant may have lost a cluster since the token was made.
        let scope = Scope::from_names(&row.scope).within(&grant.grant.scope);
        Ok(StoredAccessToken { hash: row.hash, grant, scope, expires_at: row.expires_at })
    }

    /// The id of the token's grant, however long ago the token expired.
    pub async fn grant_id(
        &self,
        secret: &TokenSecret,
        key: &SecretString,
    ) -> Result<Option<GrantId>, DbErr> {
        if let Some(row) = Entity::find_by_id(token::hash(&**secret)).one(self.0).await? {
            return Ok(row.grant_id.parse().ok());
        }
        let Some(hint) = secret.grant_hint() else { return Ok(None) };
        let mut near = Grants(self.0).ids_from(hint).await?.into_iter();
        Ok(near.find(|id| token::same(&make_secret(id, secret.random_part(), key), secret)))
    }

    pub async fn sweep(&self, now: i64) -> Result<(), DbErr> {
        delete_in_batches::<Entity>(self.0, Column::Hash, Column::ExpiresAt.lt(now)).await
    }
}

impl AccessTokens<'_, DbTransaction> {
    pub async fn add(
        &self,
        grant: &GrantId,
        scope: &Scope,
        expires_at: i64,
        key: &SecretString,
    ) -> Result<String, DbErr> {
        let secret = make_secret(grant, &token::id(), key).to_string();
        let row = Model {
            hash: token::hash(&secret),
            grant_id: grant.to_string(),
            scope: scope.to_string(),
            attempt_id: None,
            spent: String::new(),
            expires_at,
        };
        insert(self.0, ActiveModel::from(row)).await?;
        Ok(secret)
    }

    /// Deletes the grant's oldest tokens, if it has no room for one more.
    pub async fn make_room(&self, grant: &GrantId) -> Result<(), DbErr> {
        let own =
            Entity::find().select_only().column(Column::Hash).filter(Column::GrantId.eq(&**grant));
        let oldest =
            own.order_by_desc(Column::ExpiresAt).offset(MAX_PER_GRANT - 1).limit(MAX_PER_GRANT);
        Entity::delete_many()
            .filter(Column::Hash.in_subquery(oldest.into_query()))
            .exec(self.0)
            .await
            .map(drop)
    }

    /// Spends the token's one credential for this, for good.
    pub async fn spend(
        &self,
        token: &StoredAccessToken,
        access: &ClusterAccess,
    ) -> Result<(), ServiceError> {
        let mark = format!("[{access}]");
        let unspent = Column::Spent.not_like(containing(&mark));
        self.mark(
            token,
            unspent,
            Column::Spent,
            Expr::col(Column::Spent).binary(BinOper::Custom("||"), mark),
        )
        .await
    }

    /// Lets the token buy that credential again, since none was signed.
    pub async fn unspend(
        &self,
        token: &StoredAccessToken,
        access: &ClusterAccess,
    ) -> Result<(), DbErr> {
        let rest = Func::cust("REPLACE").args([
            Expr::col(Column::Spent),
            Expr::value(format!("[{access}]")),
            Expr::value(""),
        ]);
        let update = Entity::update_many().col_expr(Column::Spent, rest.into());
        update.filter(Column::Hash.eq(&*token.hash)).exec(self.0).await.map(drop)
    }

    /// Spends the token's one X.509 certificate, unless the attempt gives it back.
    pub async fn reserve(
        &self,
        token: &StoredAccessToken,
        attempt_id: &str,
    ) -> Result<(), ServiceError> {
        self.mark(token, Column::AttemptId.is_null(), Column::AttemptId, Expr::value(attempt_id))
            .await
    }

    pub async fn give_back(&self, hash: &[u8], attempt_id: &str) -> Result<(), DbErr> {
        let free = Entity::update_many().col_expr(Column::AttemptId, Expr::value(None::<String>));
        free.filter(Column::Hash.eq(hash))
            .filter(Column::AttemptId.eq(attempt_id))
            .exec(self.0)
            .await
            .map(drop)
    }

    async fn mark(
        &self,
        token: &StoredAccessToken,
        unspent: Expr,
        column: Column,
        value: Expr,
    ) -> Result<(), ServiceError> {
        let update =
            Entity::update_many().col_expr(column, value).filter(Column::Hash.eq(&*token.hash));
        match update.filter(unspent).exec(self.0).await?.rows_affected {
            1 => Ok(()),
            _ => Err(GrantError::Spent.into()),
        }
    }
}

fn make_secret(grant: &GrantId, random: &str, key: &SecretString) -> TokenSecret {
    TokenSecret::of_access_token(grant, random, |parts| token::derive(key.expose_secret(), parts))
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "access_tokens")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    hash: Vec<u8>,
    grant_id: String,
    scope: String,
    /// The attempt that took, or is taking, its X.509 certificate.
    attempt_id: Option<String>,
    /// The other credentials that it has bought, each as its scope's name in brackets.
    spent: String,
    expires_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
