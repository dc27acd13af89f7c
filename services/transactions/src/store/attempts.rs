//! The issuer's recorded intents: the sign-ins and renewals that it is working on.

use gatepass_database::{DbTransaction, damaged, insert};
use gatepass_model::{
    Invalid,
    ledger::{ClientRef, Parties},
};
use gatepass_proto::convert::{optional, or_empty};
use gatepass_store::Guesser;
use sea_orm::{QuerySelect, entity::prelude::*, sea_query::any};

/// Seconds for which an attempt outlives its issuer's last word. The issuer speaks every second.
const LEASE: i64 = 3;

pub struct Attempts<'a, C>(pub &'a C);

pub struct Attempt {
    pub id: String,
    /// Of a transaction's token, or of an access token.
    pub token_hash: Vec<u8>,
    /// Absent for a renewal.
    pub guesser: Option<Guesser>,
    /// What the ledger needs if the issuer never reports back.
    pub parties: Parties,
    pub started_at: i64,
}

impl<C: ConnectionTrait> Attempts<'_, C> {
    pub async fn extend(&self, ids: Vec<String>, now: i64) -> Result<(), DbErr> {
        let extend = Entity::update_many().col_expr(Column::LeaseUntil, Expr::value(now + LEASE));
        extend.filter(Column::Id.is_in(ids)).exec(self.0).await.map(drop)
    }

    pub async fn lapsed(&self, before: i64) -> Result<Vec<String>, DbErr> {
        let lapsed = Entity::find().filter(Column::LeaseUntil.lt(before));
        lapsed.select_only().column(Column::Id).into_tuple().all(self.0).await
    }

    /// The guesses that are being checked for the same name, or from the same address.
    pub async fn guesses_like(&self, guesser: &Guesser, now: i64) -> Result<Vec<Guesser>, DbErr> {
        let open = Entity::find()
            .select_only()
            .columns([Column::NameDigest, Column::AddressKey])
            .filter(any![
                Column::NameDigest.eq(&guesser.name),
                Column::AddressKey.eq(&guesser.address)
            ])
            .filter(Column::LeaseUntil.gte(now));
        Ok(open
            .into_tuple()
            .all(self.0)
            .await?
            .into_iter()
            .map(|(name, address)| Guesser { name, address })
            .collect())
    }
}

impl Attempts<'_, DbTransaction> {
    pub async fn open(
        &self,
        Attempt { id, token_hash, guesser, parties, started_at }: Attempt,
    ) -> Result<(), DbErr> {
        let (name_digest, address_key) =
            guesser.map(|guesser| (guesser.name, guesser.address)).unzip();
        let (consumer_key, gateway_name) =
            parties.gateway.map(|gateway| (gateway.consumer_key, gateway.name)).unzip();
        let row = Model {
            id,
            token_hash,
            name_digest: or_empty(name_digest),
            address_key: or_empty(address_key),
            username: or_empty(parties.username),
            consumer_key: or_empty(consumer_key),
            gateway_name: or_empty(gateway_name),
            user_address: or_empty(parties.user_address),
            gateway_address: or_empty(parties.gateway_address),
            grant_id: parties.grant.map(Into::into),
            method: parties.method.as_ref().map(ToString::to_string),
            started_at,
            lease_until: started_at + LEASE,
        };
        insert(self.0, ActiveModel::from(row)).await
    }

    /// Deletes an attempt. Only the caller that gets it back writes its result, so a repeated call
    /// writes nothing.
    pub async fn take(&self, id: &str) -> Result<Option<Attempt>, DbErr> {
        self.take_lapsed(id, i64::MAX).await
    }

    /// The same, unless its issuer still holds the lease.
    pub async fn take_lapsed(&self, id: &str, now: i64) -> Result<Option<Attempt>, DbErr> {
        let delete =
            Entity::delete_many().filter(Column::Id.eq(id)).filter(Column::LeaseUntil.lt(now));
        delete
            .exec_with_returning(self.0)
            .await?
            .pop()
            .map(TryInto::try_into)
            .transpose()
            .map_err(damaged)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "attempts")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    id: String,
    token_hash: Vec<u8>,
    name_digest: String,
    address_key: String,
    username: String,
    consumer_key: String,
    gateway_name: String,
    user_address: String,
    gateway_address: String,
    grant_id: Option<String>,
    method: Option<String>,
    started_at: i64,
    lease_until: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

impl TryFrom<Model> for Attempt {
    type Error = Invalid;

    fn try_from(row: Model) -> Result<Self, Invalid> {
        let parties = Parties {
            username: optional(&row.username)?,
            user_address: row.user_address.parse().ok(),
            method: row.method.as_deref().map(str::parse).transpose()?,
            gateway: optional(&row.consumer_key)?
                .map(|consumer_key| ClientRef { consumer_key, name: row.gateway_name }),
            gateway_address: row.gateway_address.parse().ok(),
            grant: row.grant_id.as_deref().map(str::parse).transpose()?,
            run_as: None,
        };
        let guesser = Some(Guesser { name: row.name_digest, address: row.address_key })
            .filter(|guesser| !guesser.name.is_empty());
        Ok(Self {
            id: row.id,
            token_hash: row.token_hash,
            guesser,
            parties,
            started_at: row.started_at,
        })
    }
}
